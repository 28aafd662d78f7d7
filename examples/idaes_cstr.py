"""Design an experiment for the Arrhenius constants of a dynamic IDAES saponification reactor."""

import pyomo.environ as pyo

import pyomoed as oed

try:
    from idaes.core import FlowsheetBlock
except ImportError:
    raise SystemExit('This example needs IDAES: pip install ".[idaes]"') from None
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR


def flowsheet(*, dynamic: bool = True, index_1: bool = True) -> pyo.ConcreteModel:
    """IDAES's stock CSTR, 1.5 l in size, fed with 100 mol/m3 of each reactant. It starts at steady state."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=dynamic, time_set=[0, 1] if dynamic else [0], time_units=pyo.units.s)
    m.fs.properties = SaponificationParameterBlock()
    m.fs.reactions = SaponificationReactionParameterBlock(property_package=m.fs.properties)
    m.fs.cstr = tank = CSTR(
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        has_holdup=dynamic,
        has_heat_of_reaction=True,
    )
    feed = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}
    for species, concentration in feed.items():
        tank.inlet.conc_mol_comp[:, species].fix(concentration)
    tank.inlet.flow_vol[:].fix(1e-3)
    tank.inlet.temperature[:].fix(303.15)
    tank.inlet.pressure[:].fix(101325)
    tank.volume[:].fix(1.5e-3)
    if dynamic:
        m.fs.fix_initial_conditions("steady-state")
    if dynamic and index_1:
        # With a fixed volume, a fixed water concentration pins the water holdup, which is a state.
        # Fixing the outflow in its place says the same, with index 1.
        for t in m.fs.time:
            tank.control_volume.properties_out[t].conc_water_eqn.deactivate()
        tank.outlet.flow_vol[:].fix(1e-3)
    return m


def main() -> None:
    m = flowsheet()
    model = oed.Model(m, inputs=["fs.cstr.inlet.temperature", "fs.cstr.inlet.conc_mol_comp[NaOH]"])
    experiment = oed.Experiment(
        duration=24,
        inputs={
            "fs.cstr.inlet.temperature": oed.Steps([oed.Free(299, 319) for _ in range(3)]),
            "fs.cstr.inlet.conc_mol_comp[NaOH]": oed.Steps([oed.Free(20, 200) for _ in range(3)]),
        },
        measurements=oed.Measurement(
            "fs.cstr.outlet.conc_mol_comp[NaOH]", times=oed.Every(2), noise=oed.Noise(absolute=0.5)
        ),
    )
    parameters = [m.fs.reactions.arrhenius, m.fs.reactions.energy_activation]
    design = oed.design_experiment(model, experiment, parameters, scaled=True, starts=8)
    print(design)
    design.plot("idaes_cstr.png")
    print("The plot is in idaes_cstr.png.")


if __name__ == "__main__":
    main()

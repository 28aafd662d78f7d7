import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import pyomoed as oed

pytest.importorskip("idaes")
from pyomoed.examples.idaes_cstr import flowsheet

LYE, INLET = "fs.cstr.outlet.conc_mol_comp[NaOH]", "fs.cstr.inlet.temperature"


def by_hand(inlet, times, arrhenius=3.132e6):
    """The same reactor in two equations."""

    def rates(_, y, inlet):
        rate = arrhenius * np.exp(-43000 / (8.314462618 * y[1])) * y[0] ** 2
        return [(100 - y[0]) / 1.5 - rate, (inlet - y[1]) / 1.5 + 49000 * rate / (55388 * 75.327)]

    options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-12}
    steady = solve_ivp(rates, (0, 100), [20, 303], args=(303.15,), **options).y[:, -1]
    return solve_ivp(rates, (0, times[-1]), steady, args=(inlet,), t_eval=times, **options).y[0]


def test_a_dynamic_flowsheet_and_its_sensitivities():
    m, times = flowsheet(), [0, 2, 4, 8]
    experiment = oed.Experiment(
        inputs={m.fs.cstr.inlet.temperature: oed.Steps([303.15, 315], [0])},
        measurements=oed.Measurement(LYE, times=times),
    )
    model = oed.Model(m)
    (name,) = model.resolve_outputs(LYE)
    np.testing.assert_allclose(
        oed.simulate(model, experiment, times=times)[name], by_hand(315, times), rtol=1e-7
    )
    slopes = oed.sensitivities(model, experiment, m.fs.reactions.arrhenius, scaled=True)
    expected = (by_hand(315, times, 3.132e6 * 1.0001) - by_hand(315, times, 3.132e6 * 0.9999)) / 2e-4
    np.testing.assert_allclose(slopes.iloc[:, 0], expected, rtol=1e-5)


def test_the_stock_reactor_is_refused_with_the_equation_named():
    with pytest.raises(
        oed.ModelError, match=r"(?s)index above 1.*conc_water_eqn.*Over-constrained set.*conc_water_eqn"
    ):
        oed.Model(flowsheet(index_1=False))


def test_a_steady_flowsheet_that_is_not_square():
    m = flowsheet(dynamic=False)
    m.fs.cstr.volume.unfix()
    with pytest.raises(oed.ModelError, match=r"(?s)Too few equations.*volume.*1 degrees of freedom"):
        oed.Model(m)


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_design_on_a_steady_flowsheet(method):
    model = oed.Model(flowsheet(dynamic=False), inputs=[INLET])
    runs = [
        oed.Experiment(inputs={INLET: oed.Free(299, 319)}, measurements=oed.Measurement(LYE))
        for _ in range(2)
    ]
    design = oed.design_experiment(
        model, runs, ["fs.reactions.arrhenius", "fs.reactions.energy_activation"], method=method, starts=3
    )
    assert sorted(design.variables) == pytest.approx([299, 319]) and design.status == "optimal"


def test_arcs_and_scaling_factors():
    from idaes.core.util.scaling import set_scaling_factor
    from idaes.models.unit_models import Product
    from pyomo.network import Arc

    m = flowsheet()
    m.fs.product = Product(property_package=m.fs.properties, dynamic=False)
    m.fs.pipe = Arc(source=m.fs.cstr.outlet, destination=m.fs.product.inlet)
    with pytest.raises(oed.ModelError, match="expand_arcs"):
        oed.Model(m)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    set_scaling_factor(m.fs.cstr.control_volume.energy_holdup, 1e-4)
    model = oed.Model(m)
    (name,) = model.resolve_outputs("fs.product.inlet.conc_mol_comp[NaOH]")
    assert oed.simulate(model, times=[1])[name].item() == pytest.approx(by_hand(303.15, [1])[0])
    experiment = oed.Experiment(
        inputs={INLET: oed.Free(299, 319)}, measurements=oed.Measurement(name, times=[1])
    )
    nlp = oed.DesignProblem(model, experiment, "fs.reactions.arrhenius").to_pyomo(elements=2)
    assert nlp.scaling_factor[
        nlp.experiment[0].stage[0].x["fs.cstr.control_volume.energy_holdup[Liq]", 1]
    ] == pytest.approx(1e-4)


def tube(dynamic=False, elements=0, **options):
    """A plug flow reactor, which discretises its own length."""
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import PFR

    m = pyo.ConcreteModel()
    f = m.fs = FlowsheetBlock(dynamic=dynamic, time_set=[0, 0.1] if dynamic else [0], time_units=pyo.units.s)
    f.thermo = saponification_thermo.SaponificationParameterBlock()
    f.kinetics = saponification_reactions.SaponificationReactionParameterBlock(property_package=f.thermo)
    f.tube = PFR(property_package=f.thermo, reaction_package=f.kinetics, finite_elements=3, **options)
    if elements:
        pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=f.time, nfe=elements, ncp=3)
    inlet, volume = f.tube.inlet, f.tube.control_volume
    feed = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}
    for species, concentration in feed.items():
        inlet.conc_mol_comp[:, species].fix(concentration)
    inlet.flow_vol.fix(1), inlet.temperature.fix(303.15), inlet.pressure.fix(101325)
    f.tube.length.fix(0.5), f.tube.area.fix(0.1)
    for (t, x), state in volume.properties.items():
        if x > 0 and dynamic:
            state.conc_water_eqn.deactivate(), state.flow_vol.fix(1)
        if x > 0 and dynamic and t == 0:
            state.temperature.fix(310), state.conc_mol_comp.fix(10), state.conc_mol_comp["H2O"].fix(55388)
    return m


def value(model, output, times=None):
    return oed.simulate(model, times=times)[model.resolve_outputs(output)[0]].item()


def solve(m):
    assert pyo.check_optimal_termination(pyo.SolverFactory("pyomoed.ipopt").solve(m, options={"tol": 1e-6}))
    return m


@pytest.mark.parametrize(
    "options", [{}, {"transformation_method": "dae.collocation", "transformation_scheme": "LAGRANGE-RADAU"}]
)
@pytest.mark.parametrize("part", [lambda m: m, lambda m: m.fs])
def test_a_steady_unit_that_discretises_its_length(options, part):
    m = tube(**options)
    model = oed.Model(part(m))
    outlet = m.fs.tube.control_volume.properties[0, 1].conc_mol_comp["NaOH"]
    found = value(model, outlet)
    assert model.mesh_on_trust and solve(m) and found == pytest.approx(outlet.value, rel=1e-7)


def test_a_dynamic_unit_that_discretises_its_length():
    found = value(oed.Model(tube(True)), "fs.tube.outlet.conc_mol_comp[NaOH]", [0.1])
    plain = tube(True, 10)
    assert found == pytest.approx(solve(plain).fs.tube.outlet.conc_mol_comp[0.1, "NaOH"].value, 1e-5)


def test_a_unit_of_a_flowsheet_that_is_discretised_in_time_is_refused():
    with pytest.raises(oed.ModelError, match="_time is already discretised"):
        oed.Model(tube(True, 1).fs.tube)


def test_a_flowsheet_whose_equations_idaes_has_scaled():
    from idaes.core.util.scaling import calculate_scaling_factors, set_scaling_factor

    m = flowsheet()
    set_scaling_factor(m.fs.cstr.control_volume.volume, 1e3)
    calculate_scaling_factors(m)
    assert value(oed.Model(m), LYE, [1]) == pytest.approx(by_hand(303.15, [1])[0])

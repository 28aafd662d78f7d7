"""From a PEtab problem to its next best experiment, and back to PEtab. The data are simulated."""

from pathlib import Path

import libsbml
import pandas as pd

import pyomoed as oed

YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- {sbml_files: [enzyme.xml], condition_files: [conditions.tsv], observable_files: [observables.tsv],
   measurement_files: [measurements.tsv]}
"""


def write_model(path):
    """An enzyme turns the substrate S into the product P, which inhibits it."""
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    vessel = model.createCompartment()
    vessel.setId("vessel"), vessel.setSize(1)
    reaction = model.createReaction()
    reaction.setId("conversion"), reaction.setReversible(False)
    for name, create in (("S", reaction.createReactant), ("P", reaction.createProduct)):
        species = model.createSpecies()
        species.setId(name), species.setCompartment("vessel"), species.setInitialConcentration(0)
        create().setSpecies(name)
    for name, value in {"V_max": 1.0, "K_M": 2.0, "K_I": 1.5}.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value)
    law = "vessel * V_max * S / (K_M * (1 + P / K_I) + S)"
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    Path(path).write_text(libsbml.writeSBMLToString(document), encoding="utf-8")


def write_problem(folder):
    """A problem to begin with: two assays in which the product was measured. Returns its YAML file."""
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    write_model(folder / "enzyme.xml")
    truth, assays, runs = oed.from_sbml(folder / "enzyme.xml"), {"low": 2, "high": 6}, []
    for seed, (name, substrate) in enumerate(assays.items()):
        product = oed.Measurement("P", times=range(1, 11), noise=oed.Noise(absolute=0.05))
        run = oed.synthetic_data(
            truth, oed.Experiment(initial={"S": substrate}, measurements=product), seed=seed
        )
        runs.append(run.assign(observableId="product", simulationConditionId=name))
    tables = {
        "measurements": pd.concat(runs).rename(columns={"P": "measurement"}),
        "conditions": {"conditionId": list(assays), "S": list(assays.values())},
        "observables": {"observableId": ["product"], "observableFormula": "P", "noiseFormula": "sigma"},
        "parameters": {"parameterId": ["V_max", "K_M", "K_I", "sigma"], "parameterScale": "log10"}
        | {"lowerBound": 1e-3, "upperBound": 100, "nominalValue": 0.5, "estimate": 1},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    (folder / "problem.yaml").write_text(YAML, encoding="utf-8")
    return folder / "problem.yaml"


if __name__ == "__main__":
    problem = oed.from_petab(write_problem("enzyme"))
    fit = problem.solve(starts=10)
    print(fit, end="\n\n")
    fit.plot("enzyme_fit.png")

    # One more assay with four samples. The fit supplies the values, what is known already, and the noise.
    assay = oed.Experiment(
        duration=20,
        initial={"S": oed.Free(0.5, 10), "P": oed.Free(0, 5)},
        measurements=oed.Measurement("product", times=oed.Samples(4, among=range(1, 21))),
    )
    design = oed.design_experiment(problem.model, assay, problem.parameters, values=fit.values, prior=fit)
    print(design, end="\n\n")
    problem.write_design(design, "enzyme/second.yaml")
    print("The plot of the fit is in enzyme_fit.png.")
    print("Fill in enzyme/second_measurements.tsv, and then import enzyme/second.yaml.")

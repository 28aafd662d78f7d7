"""Plan a measurement campaign on a sequencing batch reactor: samples, manipulations, both, and cost.

After De Pauw (2005), chapters 5 and 6. The model is a reconstruction, so the numbers are not the thesis's.
"""

from dataclasses import replace

import pyomoed as oed
from pyomoed import models

model, typical, parameters = models.sbr(), models.sbr_experiment(), models.SBR_PARAMETERS
usual = {name: free.start for name, free in typical.conditions.items()}
grid = range(0, 301, 5)  # minutes


def sampled(count: int | oed.Free) -> list[oed.Measurement]:
    """The four assays, each with its own times on the grid."""
    return [replace(item, times=oed.Samples(count, among=grid)) for item in typical.measurements]


def designed(experiment: oed.Experiment) -> oed.Design:
    return oed.design_experiment(model, experiment, parameters, scaled=True)


plans = {
    "every 30 min": replace(typical, conditions=usual),
    "samples": designed(replace(typical, conditions=usual, measurements=sampled(10))),
    "manipulations": designed(typical),
    "both": designed(replace(typical, measurements=sampled(10))),
}
print(plans["both"], "\n")
print(
    oed.compare_experiments(model, plans, parameters, scaled=True).to_string(float_format="{:.4g}".format),
    "\n",
)

any_number = replace(typical, conditions=usual, measurements=sampled(oed.Free(0, 30)))
front = oed.pareto_front(model, any_number, parameters, objectives=["D", "cost"], scaled=True, points=16)
print(front)
oed.write_report([plans["both"], front], "sbr_campaign.html", title="A measurement campaign on an SBR")
print("The report is in sbr_campaign.html.")

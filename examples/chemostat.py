"""Design twenty input steps and the inoculum of a chemostat, with a limit on the effluent."""

from dataclasses import replace

import pyomoed as oed
from pyomoed import models

model, experiment = models.chemostat(), models.chemostat_experiment()
parameters = ["mu_max", "K_S", "Y", "K_d"]

free = oed.design_experiment(model, experiment, parameters, scaled=True)
print(free)

capped = replace(experiment, limits=[oed.Limit("S", upper=10)])
limited = oed.design_experiment(model, capped, parameters, scaled=True, start=free, starts=6)
efficiency = 10 ** ((limited.value - free.value) / len(parameters))
print(f"\nKeeping S below 10 g/l leaves {efficiency:.0%} of the D-efficiency.")
limited.plot("chemostat.png")
print("The plot is in chemostat.png.")

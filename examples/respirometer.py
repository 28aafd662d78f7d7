"""Find what a respirogram can tell of a sludge, and design a second dose. The data are simulated."""

import pyomoed as oed
from pyomoed import models

model, parameters = models.respirometer(), ["mu_max", "K_S"]
TRUTH = {"mu_max": 2.9e-4, "K_S": 1.3}
probe = oed.Measurement("OUR", times=oed.Every(1 / 6), noise=oed.Noise(absolute=0.02))

# 1. The oxygen uptake cannot separate the growth rate from the biomass, so that must be measured apart.
print(oed.structural_identifiability(model, "OUR", [*parameters, "X"]), end="\n\n")

# 2. A first test has one dose. Its single inflection point speaks for one Monod substrate.
first = oed.Experiment(duration=40, initial={"S": 23}, measurements=probe)
record = oed.synthetic_data(model, first, values=TRUTH, seed=1)
print(oed.inflection_points(record, "OUR"), end="\n\n")
fit = oed.estimate(model, oed.Dataset(record, first), parameters)

# 3. The next test may have a second dose of up to 8 mg/l. The design chooses its size and its time for K_S.
dose = oed.Pulse("S", amount=oed.Free(0, 8, start=0), time=oed.Free(0, 40))
blanks = oed.Experiment(duration=40, initial={"S": 23}, pulses=dose, measurements=probe)
design = oed.design_experiment(
    model, blanks, parameters, criterion=oed.Ds("K_S"), values=fit.values, starts=8
)
print(design)

second = design.rounded.experiment
record = oed.synthetic_data(model, second, values=TRUTH, seed=2)
oed.estimate(model, oed.Dataset(record, second), parameters, values=fit.values).plot("respirometer.png")
print("The plot is in respirometer.png.")

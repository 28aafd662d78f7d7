"""Which of a digester model's 13 parameters do six measurements determine? The data are simulated."""

import pyomoed as oed
from pyomoed import models

model, experiment, parameters = models.am2(), models.am2_experiment(), models.AM2_PARAMETERS
outputs = ["S1", "S2", "pH", "C", "QC", "QM"]

# Perfect measurements, but nobody knows how much biomass there is at the start.
print(oed.structural_identifiability(model, outputs, parameters, unknown_initial=["X1", "X2"]), end="\n\n")

# The planned samples with their noise, from a known initial state.
practical = oed.practical_identifiability(model, experiment, parameters)
print(practical, end="\n\n")
practical.plot("identifiability.png")

# Select and fit in turn, from poor starting values.
data = oed.Dataset(oed.synthetic_data(model, experiment, seed=1), experiment)
calibrated = oed.select_and_estimate(model, data, parameters, values=models.AM2_INITIAL_ESTIMATE)
print(calibrated)
calibrated.plot("selection.png")
print("The plots are in identifiability.png and selection.png.")

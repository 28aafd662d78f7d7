"""Design the feed of a fed-batch culture: when to start it, and how fast."""

import pyomoed as oed
from pyomoed import models

rate = oed.Free(0, 4, start=2.4, name="feed rate")  # l/h
onset = oed.Free(0, 10, start=6, name="feed start")  # h
experiment = oed.Experiment(
    duration=10,
    inputs={"Q": oed.Steps([0, rate], switches=[onset])},
    measurements=[
        oed.Measurement("X", times=oed.Every(0.5), noise=oed.Noise(relative=0.02)),
        oed.Measurement("S", times=oed.Every(0.5), noise=oed.Noise(relative=0.05), detection_limit=1e-3),
    ],
)

design = oed.design_experiment(models.fed_batch(), experiment, ["mu_max", "K_S", "Y"], criterion="D")
print(design)
design.plot("fed_batch.png")
print("The plot is in fed_batch.png.")

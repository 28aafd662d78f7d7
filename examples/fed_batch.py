"""The demo: the same eight samples of a culture, first in a plain batch and then with a designed feed.

The data are simulated, at parameter values that the design does not know.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pyomoed as oed
from pyomoed import models

model, parameters = models.fed_batch(), ["mu_max", "K_S", "Y"]
TRUTH = pd.Series({"mu_max": 0.40, "K_S": 0.07, "Y": 0.53})  # the model has 0.39, 0.06 and 0.54
assays = oed.Measurement(["X", "S"], times=range(1, 9), noise=oed.Noise(absolute=0.01, relative=0.03))

# The guess is a batch on 6 g/l of sugar. The design may start with less, and may feed in four steps.
guess = oed.Experiment(duration=8, initial={"S": 6}, measurements=assays)
blanks = oed.Experiment(
    duration=8,
    initial={"S": oed.Free(0.5, 6, start=6)},
    inputs={"Q": oed.Steps([oed.Free(0, 4, start=0) for _ in range(4)])},
    measurements=assays,
)
doubts = oed.Expected({"mu_max": (0.35, 0.43), "K_S": (0.03, 0.09), "Y": (0.49, 0.59)}, samples=20)
design = oed.design_experiment(model, blanks, parameters, robust=doubts, starts=4)
print(design)

# Run both experiments in a simulated laboratory, and fit their data.
runs = {"The guess": guess, "The design": design.rounded.experiment}
tables = {name: oed.synthetic_data(model, run, values=TRUTH, seed=1) for name, run in runs.items()}
data = {name: oed.Dataset(tables[name], runs[name]) for name in runs}
fits = {name: oed.estimate(model, data[name], parameters, bounds={"K_S": (0.001, None)}) for name in runs}
intervals = {name: oed.profile_likelihood(fit, "K_S").intervals.loc["K_S"] for name, fit in fits.items()}
print(f"\nK_S from the simulated data, with its 95 % interval. Its true value is {TRUTH['K_S']} g/l.")
print(pd.DataFrame(intervals).T.round(3))

figure, (*panels, bars) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for row, (panel, name) in enumerate(zip(panels, runs)):
    curves = oed.simulate(model, runs[name], times=np.linspace(0, 8, 200), values=TRUTH)
    panel.fill_between(curves.index, curves["Q"], color="0.9", label="feed (l/h)")
    for output, meaning, colour in (("S", "sugar", "C1"), ("X", "biomass", "C2")):
        panel.plot(curves[output], color=colour, label=f"{meaning} (g/l)")
        panel.plot("time", output, "o", data=tables[name], color=colour, label="")
    panel.set(title=name, xlabel="time (h)", ylim=(-0.2, 6.3))
    estimate, lower, upper = intervals[name]
    bars.errorbar(row, estimate, [[estimate - lower], [upper - estimate]], fmt="o", color="C0", capsize=6)
panels[1].legend(frameon=False, loc="upper left")
bars.axhline(TRUTH["K_S"], color="0.4", linestyle="--", linewidth=1, label="true value")
bars.set(title="What their data say of $K_S$", ylabel="95 % interval (g/l)", xlim=(-0.5, 1.5), ylim=(0, None))
bars.set_xticks([0, 1], runs)
bars.legend(frameon=False)

figure.savefig("fed_batch.png", dpi=130)
design.save_schedule("fed_batch.xlsx")
oed.write_report(
    {"The design": design, "The fit to its simulated data": fits["The design"]}, "fed_batch.html"
)
print("\nThe plot is in fed_batch.png, the run sheet in fed_batch.xlsx, and the report in fed_batch.html.")

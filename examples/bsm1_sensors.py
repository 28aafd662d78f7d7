"""Choose which sensors to put where in the benchmark wastewater plant BSM1, within a budget."""

import pyomoed as oed
from pyomoed import models

# Standard deviations in g/m3, and made-up prices in thousands of euros.
SENSORS = {"S_O": (0.25, 2), "S_NO": (0.5, 7), "S_NH": (0.5, 9)}

candidates = [
    oed.Measurement(
        f"tank{tank}.{name}",
        times=oed.Every(1 / 96),
        noise=oed.Noise(absolute=error),
        fixed_cost=price,
        optional=True,
    )
    for tank in range(1, 6)
    for name, (error, price) in SENSORS.items()
]
# From steady state, a day with a morning peak of ammonium and a spell of weak aeration.
experiment = oed.Experiment(
    duration=1,
    steady_state=True,
    inputs={
        "influent[S_NH]": oed.Steps([31.56, 55, 31.56], switches=[0.1, 0.35]),
        "tank4.KLa": oed.Steps([240, 80, 240], switches=[0.55, 0.75]),
    },
    measurements=candidates,
)
parameters = ["mu_H", "K_OH", "eta_g", "mu_A", "K_NH", "K_OA"]
print(oed.design_experiment(models.bsm1(), experiment, parameters, scaled=True, budget=25))

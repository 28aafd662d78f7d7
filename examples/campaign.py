"""Calibrate a nitrification model unattended, after De Pauw (2005), chapter 7. The laboratory is simulated."""

import tempfile

import pyomoed as oed
from pyomoed import models

model = models.one_step_nitrification()
guess = {"Y_NH4": 0.15, "mu_max": 1e-3, "K_NH4": 2.0, "tau": 1.0, "X_H": 1800}

# With a lasting folder, the same script resumes the campaign wherever it was stopped.
with tempfile.TemporaryDirectory() as folder:
    campaign = oed.Campaign(
        model,
        models.one_step_nitrification_experiment(),  # 5 mg of ammonium N in two doses
        list(guess),
        folder=folder,
        values=guess,
        strategy=oed.Sequential("D", options={"starts": 4}),
        stop=oed.Stop(interval=0.2, rounds=12),
    )
    result = campaign.run(oed.SimulatedLaboratory(model, seed=1))

print(result)
result.plot("campaign.png")
print("The plot is in campaign.png.")

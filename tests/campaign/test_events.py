"""Campaigns whose experiments have pulses at crossings and lags."""

import pytest
import tank

import pyomoed as oed


@pytest.mark.parametrize(
    "strategy", [oed.Sequential(options=tank.QUICK), oed.Online()], ids=["sequential", "online"]
)
def test_the_true_values_are_found(tmp_path, strategy):
    pulses = [
        oed.Pulse("x", amount=0.3, time=oed.When("x", above=0.2)),
        oed.Pulse("x", amount=0.2 * tank.MODEL.block.gain, time=0.9 + tank.MODEL.block.k),
    ]
    campaign = tank.campaign(
        tmp_path, experiment=tank.blanks(pulses=pulses), strategy=strategy, values={"k": 0.75, "gain": 1.4}
    )
    fit = campaign.run(tank.Counting()).fit
    for name, value in tank.TRUE.items():
        assert abs(fit.values[name] - value) < 4 * fit.standard_errors[name] < 0.5 * value

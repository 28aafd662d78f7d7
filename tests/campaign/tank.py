"""Small campaigns on dx/dt = gain * u - k x, whose solution is known."""

import numpy as np
from blocks import fed

import pyomoed as oed

MODEL, TRUE, NAMES = fed(), {"k": 0.8, "gain": 1.5}, ["k", "gain"]
NOISE = oed.Noise(absolute=0.05)
QUICK = {"starts": 2}


def blanks(steps=3, upper=2.0, **more):
    more.setdefault("measurements", oed.Measurement("x", times=range(1, 7), noise=NOISE, cost=1))
    levels = oed.Steps([oed.Free(0, upper, start=upper / 4) for _ in range(steps)])
    return oed.Experiment(duration=6, inputs={"u": levels}, **more)


def campaign(folder, model=MODEL, experiment=None, parameters=NAMES, **options):
    options.setdefault("strategy", oed.Sequential(options=QUICK))
    options.setdefault("stop", oed.Stop(rounds=2))
    return oed.Campaign(model, experiment or blanks(), parameters, folder=folder, **options)


class Counting(oed.SimulatedLaboratory):
    def __init__(self, model=MODEL, values=TRUE, seed=0):
        super().__init__(model, values=values, seed=seed)
        self.requests = []

    def run(self, request):
        self.requests.append(request)
        return super().run(request)


def exact(levels, times, k, gain, duration=6.0):
    """x under equal steps, as a sum of step responses. It also takes complex parameters."""
    begins = np.arange(len(levels)) * duration / len(levels)
    since = np.maximum(np.asarray(times, dtype=float)[:, None] - begins, 0)
    return gain / k * (1 - np.exp(-k * since)) @ np.diff(levels, prepend=0)


def information(levels, k, gain, times=range(1, 7)):
    shifted = [(k + 1e-30j, gain), (k, gain + 1e-30j)]
    rows = np.column_stack([exact(levels, times, *p).imag * 1e30 for p in shifted]) / NOISE.absolute
    return rows.T @ rows

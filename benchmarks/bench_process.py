"""Optimising the protein process of Park and Ramirez (1988), and the cost of a row of the Kalman filter."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from timing import fresh, table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from blocks import protein

import pyomoed as oed
from pyomoed import models

SEARCHES: dict[str, dict[str, Any]] = {
    "Default search": {},
    "One start": {"starts": 1},
    "Simultaneous, one start": {"method": "simultaneous", "starts": 1},
    "Our GA": {"method": "ga"},
}


def optimised(options: dict[str, Any]) -> float:
    feed = oed.Experiment(duration=15, inputs={"u": oed.Steps([oed.Free(0, 2) for _ in range(30)])})
    return oed.design_experiment(protein(), feed, criterion=oed.Maximise("x1 * x5"), **options).value


def per_row(rows: int, options: dict[str, Any]) -> float:
    """Milliseconds, for a simulated log of the chemostat."""
    model, times = models.chemostat(), np.arange(1, rows + 1) / 10
    probes = oed.Measurement(["X", "S"], times=times, noise=oed.Noise(absolute=0.05))
    inputs = {"D": oed.Steps(np.resize([0.2, 0.05], rows // 100)), "S_in": 20}
    run = oed.Experiment(duration=times[-1], initial={"X": 1}, inputs=inputs, measurements=probes)
    log = oed.Dataset(oed.synthetic_data(model, run, values={"mu_max": 0.35, "Y": 0.5}), run)
    began = time.perf_counter()
    oed.estimate_recursively(model, log, ["mu_max", "Y"], **options)
    return 1000 * (time.perf_counter() - began) / rows


if __name__ == "__main__":
    runs = {name: fresh(optimised, options, repeats=3) for name, options in SEARCHES.items()}
    table(
        "Search | Protein | Time (s)",
        ([name, f"{run.result:.4f}", run.seconds] for name, run in runs.items()),
    )
    table(
        "Rows | With refits (ms a row) | With wander (ms a row)",
        (
            [rows, *(fresh(per_row, rows, own).result for own in ({}, {"wander": {"Y": 1e-3}}))]
            for rows in (300, 3000, 30000)
        ),
    )

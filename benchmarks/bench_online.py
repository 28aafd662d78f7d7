"""On-line design against Kim (2019): his table 3.1, and the combined scheme of his chapter 5. All data are simulated.

Run as `python benchmarks/bench_online.py`. It prints Markdown tables.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import pyomoed as oed
from pyomoed import models

TRUE = pd.Series({"mu_max": 0.31, "K_S": 0.18, "Y": 0.55, "K_d": 0.05})
KIM_ERRORS = {4: 0.0099, 3: 0.0100, 2: 0.0118, 1: 0.1310}  # table 3.1, first row

RANGES = {  # table 5.1; at K_S1 = 0 the model is 0/0
    "mu_m": (0.01, 0.044),
    "q_0": (0, 0.1),
    "l_0": (0, 0.1),
    "K_S2": (0.0001, 0.008),
    "K_I": (1, 100),
    "rho_m": (0.0355, 0.142),
    "K_S1": (1e-5, 0.003),
    "q_m": (0, 1),
    "pi_m": (0.107, 0.428),
    "K_pi": (5.413, 541.3),
    "v_m": (0.008, 0.318),
    "K_v": (0.495, 49.47),
    "Y_XS": (0.05, 2),
    "Y_LS": (0.05, 2),
}


def show(title: str, rows: list[dict[str, Any]]) -> None:
    def line(cells: Iterable[Any]) -> str:
        return "| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |"

    body = [line(row.values()) for row in rows]
    print(f"\n### {title}\n", line(rows[0]), line(["---"] * len(rows[0])), *body, sep="\n", flush=True)


def subset_sizes(repeats: int) -> None:
    """Each repeat has its own noise, and a first guess between half and double the true values."""
    model, names, rows = models.chemostat(), list(TRUE.index), []
    for size in (4, 3, 2, 1):
        runs = []
        for seed in range(repeats):
            guess = TRUE * 2 ** np.random.default_rng(seed).uniform(-1, 1, len(TRUE))
            with tempfile.TemporaryDirectory() as folder:
                result = oed.Campaign(
                    model,
                    models.chemostat_experiment(),
                    names,
                    folder=folder,
                    strategy=oed.Online(subset=size),
                    stop=oed.Stop(rounds=1),
                    values=guess,
                ).run(oed.SimulatedLaboratory(model, seed=seed), progress=False)
            at_truth = oed.fisher_information(model, result.datasets[0].experiment, names, scaled=True)
            variances = (at_truth.standard_errors * TRUE) ** 2
            runs.append(
                {
                    "squared error": ((result.fit.values - TRUE) ** 2).sum(),
                    **variances.add_prefix("variance of "),
                    "log10 det F": at_truth.criterion("D"),
                    "s per step": result.rounds[0].steps["seconds"].mean(),
                }
            )
        rows.append({"subset": size, "Kim's squared error": KIM_ERRORS[size], **pd.DataFrame(runs).mean()})
    show(
        f"Subset sizes on chemostat: means of {repeats} runs, with F (scaled) and variances at the true values",
        rows,
    )


def later_batch() -> oed.Experiment:
    """Four equal steps of each input, for the anti-correlation batches."""
    first = models.microalgae_experiment()
    inputs = {
        name: oed.Steps([steps.values[k] for k in (0, 1, 13, 14)]) for name, steps in first.inputs.items()
    }
    return oed.Experiment(duration=first.duration, inputs=inputs, measurements=first.measurements)


def combined_scheme(rounds: int, starts: int, time_limit: float | None) -> None:
    model, names = models.microalgae(), list(models.MICROALGAE_PARAMETERS)
    true = pd.Series({name: model.block.component(name).value for name in names})
    targets = pd.Series(
        {name: 0.01 * (upper - lower) for name, (lower, upper) in RANGES.items()}
    )  # equation 5.2
    options = {"starts": starts, "time_limit": time_limit}
    then = oed.AntiCorrelation(correlation=0.7, variance=dict(targets), gamma=1, options=options)
    strategy, rows, met = oed.Combined(oed.Online(subset=5), then, share=10 / 14), [], 0
    with tempfile.TemporaryDirectory() as folder:
        for number in range(1, rounds + 1):
            began = time.perf_counter()
            result = oed.Campaign(
                model,
                later_batch() if met >= 10 else models.microalgae_experiment(),
                names,
                folder=folder,
                strategy=strategy,
                stop=oed.Stop(rounds=number),
                values=models.MICROALGAE_INITIAL_ESTIMATE,
                fit_options={"bounds": RANGES},
            ).run(oed.SimulatedLaboratory(model), progress=False)
            last, information = result.rounds[-1], result.fit.information
            now = int((information.standard_errors**2 <= targets).sum())
            met, steps = max(met, now), last.steps
            pairs = (
                None if information.singular else int((np.triu(information.correlation.abs(), 1) > 0.7).sum())
            )
            rows.append(
                {
                    "batch": number,
                    "strategy": last.strategy,
                    "design": result.history["design"].iloc[-1],
                    "variances met, of 14": now,
                    "correlations over 0.7, of 91": "singular" if pairs is None else pairs,
                    "median error, %": 100 * (result.fit.values / true - 1).abs().median(),
                    "chi-square / freedom": result.fit.objective / result.fit.degrees_of_freedom,
                    "slowest step, s": "" if steps is None else steps["seconds"].max(),
                    "steps kept": "" if steps is None else int(steps["status"].str.startswith("kept").sum()),
                    "fit, s": result.fit.seconds,
                    "in all, s": time.perf_counter() - began,
                }
            )
    show("The combined scheme on microalgae, from Kim's initial estimate (his slowest step: 938 s)", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--repeats", type=int, default=8, help="for each subset size; Kim has 100, and 0 skips them"
    )
    parser.add_argument("--batches", type=int, default=4, help="of microalgae; Kim has 4, and 0 skips them")
    parser.add_argument("--starts", type=int, default=1, help="of each anti-correlation design")
    parser.add_argument("--time-limit", type=float, default=20, help="seconds for each search; 0 for none")
    arguments = parser.parse_args()
    if arguments.repeats:
        subset_sizes(arguments.repeats)
    if arguments.batches:
        combined_scheme(arguments.batches, arguments.starts, arguments.time_limit or None)


if __name__ == "__main__":
    main()

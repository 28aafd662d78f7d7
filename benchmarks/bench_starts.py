"""Boehm's model from its optimum and from 100 starts, with bounds of 1e-5 to 1e5 on a log scale."""

import os
import sys
from pathlib import Path
from typing import Any

from timing import fresh, table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import boehm

STARTS, SEEDS = 100, (0, 1, 2)


def searched(**options: Any) -> list[Any]:
    fit = boehm.fit(Path(os.environ["PYOMOED_REFERENCE_DATA"]), **options)
    deviances = fit.searches["deviance"]
    best, failed = (deviances < deviances.min() + 0.1).sum(), (fit.searches["end"] == "failed").sum()
    return [f"{fit.objective:.2f}", str(best), str(failed)]


if __name__ == "__main__":
    if not os.environ.get("PYOMOED_REFERENCE_DATA"):
        print("Boehm's data need PYOMOED_REFERENCE_DATA.")
        sys.exit()
    searches = {"The published optimum": {"starts": 1}}
    searches |= {
        f"{STARTS} starts, seed {seed}": {"guess": 1, "starts": STARTS, "seed": seed} for seed in SEEDS
    }
    runs = ((name, fresh(searched, **options)) for name, options in searches.items())
    table(
        "From | Chi-square | Starts within 0.1 of the best | Starts that failed | Time (s)",
        ([name, *run.result, run.seconds] for name, run in runs),
    )

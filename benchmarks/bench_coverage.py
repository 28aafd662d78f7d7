"""How often intervals and bands hold the truth, and how often tests reject a true model, for every pair of options.

The data are simulated. `bench_coverage.py 200 huber` takes 200 sets of data, and only the rows with that option.
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from timing import table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from coverage_study import KINDS, rates

import pyomoed as oed

RUNS, ALLOWED = 500, 0.02
NOMINAL = {"interval": 0.95, "band": 0.95, "value": 0.95, "F": 0.05, "chi-square": 0.05}


def row(options: tuple[str, ...], runs: int) -> list[str]:
    """A rate can leave its range by chance, so such a row gets four times as many sets of data."""
    try:
        found = rates(options, runs)
    except oed.ExperimentError:
        return [", ".join(options), "refused", *[""] * 5]
    if any(abs(rate - NOMINAL[key]) > ALLOWED + 1e-9 for key, rate in found.items()):
        found = rates(options, runs := 4 * runs)
    shown = [f"{100 * found[key]:.1f}" if key in found else "" for key in NOMINAL]
    return [", ".join(options) or "none", *shown, str(runs)]


if __name__ == "__main__":
    runs, wanted = int(sys.argv[1]) if sys.argv[1:] else RUNS, set(sys.argv[2:])
    singles = [(name,) for names in KINDS.values() for name in names]
    pairs = [
        pair
        for one, other in itertools.combinations(KINDS.values(), 2)
        for pair in itertools.product(one, other)
    ]
    chosen = [options for options in [(), *singles, *pairs] if wanted <= set(options)]
    with ProcessPoolExecutor(2) as pool:
        table(
            "Options | Intervals | Bands | Bands with noise | F test | Chi-square test | Sets of data",
            pool.map(row, chosen, itertools.repeat(runs)),
        )

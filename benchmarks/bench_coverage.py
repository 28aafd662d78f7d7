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

RUNS = 1000


def row(options: tuple[str, ...], runs: int) -> list[str]:
    try:
        found = rates(options, runs)
    except oed.ExperimentError:
        return [", ".join(options), "refused", *[""] * 4]
    shown = [
        f"{100 * found[key]:.1f}" if key in found else ""
        for key in ("interval", "band", "value", "F", "chi-square")
    ]
    return [", ".join(options) or "none", *shown]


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
            "Options | Intervals | Bands | Bands with noise | F test | Chi-square test",
            pool.map(row, chosen, itertools.repeat(runs)),
        )

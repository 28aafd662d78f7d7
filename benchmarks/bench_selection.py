"""Time the subset selection once the sensitivities are known, and print a Markdown table."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pyomoed as oed
from pyomoed import models

METHODS = ["collinearity", "modE", "correlation", "principal_components", "orthogonal"]
CASES: list[dict[str, Any]] = [
    *({"method": method} for method in METHODS),
    *({"method": method, "size": 6} for method in METHODS[:3]),
]


def synthetic(count: int = 90, samples: int = 400, seed: int = 0) -> pd.DataFrame:
    """Simulated sensitivities: mixtures of shapes that fade, with importances spread over three decades."""
    random = np.random.default_rng(seed)
    shapes = np.linalg.qr(random.standard_normal((samples, count)))[0] * 0.85 ** np.arange(count)
    columns = shapes @ random.standard_normal((count, count)) * 10 ** random.uniform(0, 3, count)
    return pd.DataFrame(columns, columns=[f"p{i}" for i in range(count)])


def problems() -> Iterator[tuple[str, Any]]:
    yield "SBR", oed.fisher_information(models.sbr(), models.sbr_experiment(), models.SBR_KINETIC_PARAMETERS)
    yield "synthetic", synthetic()


def main() -> None:
    print(
        "| Problem | Parameters | Method | Size asked | Selected | D | Proven best | Subsets examined | Time (s) |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    for name, source in problems():
        for options in CASES:
            began = time.perf_counter()
            found = oed.select_parameters(source, **options)
            cells = [
                name,
                len(found.table),
                found.method,
                options.get("size", "any"),
                len(found.selected),
                f"{found.ranking['D'][0]:.2f}",
                "yes" if found.proven else "no",
                f"{found.examined:,}",
                f"{time.perf_counter() - began:.2f}",
            ]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()

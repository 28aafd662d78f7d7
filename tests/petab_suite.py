"""Runs the PEtab test suite and the benchmark problems. As a script it runs all of them, and prints how they end."""

import os
import sys
import tempfile
import time
import zipfile
from collections import Counter
from pathlib import Path

import pandas as pd
import yaml

import pyomoed as oed

# The published value is doubtful. This one is by libroadrunner 2.12, at a relative tolerance of 1e-9.
_CORRECTED = {"Chen_MSB2009": 130591.753}
# The references have their integrator's error. For Crauste it is 1.2e-3, by SciPy's LSODA and Radau at tight tolerances.
_ABSOLUTE, _RELATIVE = 2e-3, 1e-8


def cases(data, folder):
    """The folders of the test suite's cases, once they are unpacked."""
    with zipfile.ZipFile(data / "petab_test_suite" / "cases.zip") as archive:
        archive.extractall(folder)
    return sorted(Path(folder).glob("v*/[0-9]*"))


def is_right(case):
    solution = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())
    found = oed.from_petab(case / f"_{case.name}.yaml").negative_log_likelihood()
    return abs(found + solution["llh"]) <= solution["tol_llh"]


def references(data):
    """The negative log-likelihood of each benchmark problem at its nominal values, or NaN if none is published."""
    return (
        pd.read_csv(data / "petab_benchmarks" / "reference.csv", index_col=0).iloc[:, 0].to_dict()
        | _CORRECTED
    )


def benchmark(data, name):
    return oed.from_petab(data / "petab_benchmarks" / name / f"{name}.yaml")


def main():
    data = Path(os.environ["PYOMOED_REFERENCE_DATA"])
    with tempfile.TemporaryDirectory() as folder:
        counts = Counter(
            (case.parent.name, "right" if is_right(case) else "wrong") for case in cases(data, folder)
        )
    for (version, verdict), count in counts.items():
        print(f"Cases of {version}: {count} {verdict}")
    wrong = sum(verdict == "wrong" for _, verdict in counts)
    for name, expected in references(data).items():
        began = time.perf_counter()
        found = benchmark(data, name).negative_log_likelihood()
        wrong += abs(found - expected) > _ABSOLUTE + _RELATIVE * abs(expected)
        print(
            f"{name}: {found:.4f}, against {expected:.4f}, in {time.perf_counter() - began:.1f} s", flush=True
        )
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())

"""Timing in a fresh process with an empty cache, so that model building and compilation count and imports do not."""

import contextlib
import importlib
import logging
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

_LAZY_IMPORTS = [
    "scipy.stats",
    "scipy.optimize",
    "scipy.integrate",
    "cyipopt",
    "tqdm",
    "pymoo.algorithms.moo.nsga2",
]


class Timed(NamedTuple):
    result: Any
    seconds: float
    megabytes: float  # the peak of the process, with its imports


def _run(work: Callable[[], Any]) -> Timed:
    for name in _LAZY_IMPORTS:
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
    multiprocessing.set_start_method(None, force=True)  # the platform's own, for the work's worker processes
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", RuntimeWarning)  # from peers that did not converge
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        os.environ["PYOMOED_CACHE"] = cache
        began = time.perf_counter()
        result = work()
        seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Timed(result, seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))


def fresh(function: Callable[..., Any], *arguments: Any, repeats: int = 1, **options: Any) -> Timed:
    """The run of median time."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs.append(pool.submit(_run, partial(function, *arguments, **options)).result())
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


def seconds_per_call(work: Callable[[], Any], for_seconds: float = 1.0) -> float:
    """The median over at least `for_seconds`."""
    times: list[float] = []
    while sum(times) < for_seconds:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"| {header} |\n|" + "---|" * (header.count("|") + 1))
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
    print()

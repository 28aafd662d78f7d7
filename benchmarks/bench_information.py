"""One Fisher information matrix of a plant model, beside SciPy with central differences.

SciPy is given the model's rates and exact Jacobian as CasADi functions, which are faster than any NumPy version.
Each side runs at the loosest tolerance that gets every entry right to `WANTED`, relative to sqrt(Fii Fjj).
"""

import os
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from timing import fresh, seconds_per_call, table

import pyomoed as oed
from pyomoed import models
from pyomoed.experiment.binding import bind
from pyomoed.experiment.experiment import at_start

WANTED = 1e-3
BSM1_PARAMETERS = ["mu_H", "K_S", "K_OH", "b_H", "eta_g", "mu_A", "K_NH", "K_OA"]
Problem = tuple[oed.Model, oed.Experiment, list[str]]


def influent() -> Path | None:
    folder = os.environ.get("PYOMOED_REFERENCE_DATA")
    return Path(folder) / "bsm1" / "dryinfluent.csv" if folder else None


def problem(name: str) -> Problem:
    if name == "SBR":
        return models.sbr(), at_start(models.sbr_experiment()), list(models.SBR_PARAMETERS)
    return (
        models.bsm1(),
        models.bsm1_experiment(pd.read_csv(influent(), header=None), duration=3),
        BSM1_PARAMETERS,
    )


def buffered(inputs: list[ca.SX], output: ca.SX) -> Callable[..., np.ndarray]:
    function = ca.Function("f", inputs, [ca.densify(output)])
    buffer, evaluate = function.buffer()
    arrays, result = [np.zeros(item.numel()) for item in inputs], np.zeros(output.numel())
    for i, array in enumerate(arrays):
        buffer.set_arg(i, array.data)
    buffer.set_res(0, result.data)

    def call(*values: Any, _keep: Any = (function, buffer)) -> np.ndarray:
        for array, value in zip(arrays, values):
            array[:] = value
        evaluate()
        return result.copy()

    return call


class Differences:
    """For models without algebraic equations, whose inputs are constants or ramps on one grid."""

    def __init__(self, model: oed.Model, experiment: oed.Experiment, parameters: list[str]) -> None:
        dae, symbols, bound = model.dae, model.dae.symbols, bind(model, experiment)
        self.theta = np.array([bound.conditions.get(name, dae.values[name]) for name in dae.parameters])
        self.columns = [dae.parameters.index(name) for name in parameters]
        self.start = oed.simulate(model, experiment, times=[0])[list(dae.states)].to_numpy()[0]
        profiles = [bound.inputs[name] for name in dae.inputs]
        self.grid = np.array(
            next((p.times for p in profiles if isinstance(p, oed.Ramps)), [0, bound.duration])
        )
        self.inputs = np.array(
            [np.broadcast_to(getattr(p, "values", p), self.grid.shape) for p in profiles]
        ).T
        self.slopes = np.diff(self.inputs, axis=0) / np.diff(self.grid)[:, None]
        breaks = ca.Function("b", [symbols.parameters], [dae.breakpoints])(self.theta).full().ravel()
        self.edges, self.times = (
            np.unique([0, *breaks, bound.duration]),
            oed.synthetic_data(model, experiment)["time"].to_numpy(),
        )
        self.deviations = np.array([item.noise.absolute for item in bound.measurements])
        outputs = ca.vcat([dae.outputs[item.output] for item in bound.measurements])
        rates, outputs = dae.as_written(dae.rates), dae.as_written(outputs)
        arguments = [symbols.time, symbols.states, symbols.inputs, symbols.parameters, symbols.clock]
        self.rates, self.outputs = buffered(arguments, rates), buffered(arguments, outputs)
        self.jacobian = buffered(arguments, ca.jacobian(rates, symbols.states).T)

    def feed(self, t: float) -> np.ndarray:
        row = min(int(np.searchsorted(self.grid, t, "right")) - 1, len(self.slopes) - 1)
        return self.inputs[row] + (t - self.grid[row]) * self.slopes[row]

    def run(self, theta: np.ndarray, method: str, tolerance: float) -> np.ndarray:
        y, rows = self.start, []
        for begin, end in pairwise(self.edges):
            path = solve_ivp(
                lambda t, y, clock: self.rates(t, y, self.feed(t), theta, clock),
                (begin, end),
                y,
                method,
                np.union1d(
                    inside := self.times[(self.times <= end) & ((self.times > begin) | (begin == 0))], [end]
                ),
                jac=lambda t, y, clock: self.jacobian(t, y, self.feed(t), theta, clock).reshape(len(y), -1),
                args=((begin + end) / 2,),
                rtol=tolerance,
                atol=tolerance * 1e-2,
            )
            rows += [
                self.outputs(t, y, self.feed(t), theta, (begin + end) / 2) for t, y in zip(inside, path.y.T)
            ]
            y = path.y[:, -1]
        return (np.array(rows) / self.deviations).ravel()

    def __call__(self, method: str, tolerance: float) -> np.ndarray:
        steps = np.diag(self.theta * min(tolerance ** (1 / 3), 0.01))[self.columns]
        rows = np.array(
            [
                (
                    self.run(self.theta + step, method, tolerance)
                    - self.run(self.theta - step, method, tolerance)
                )
                / (2 * step.sum())
                for step in steps
            ]
        )
        return rows @ rows.T


def exact(built: Problem, tolerance: float) -> np.ndarray:
    return oed.fisher_information(*built, tolerance=tolerance).matrix.to_numpy()


def reference(name: str) -> np.ndarray:
    return exact(problem(name), 1e-8)


def loosest(name: str, method: str, truth: np.ndarray) -> tuple[float, float, float]:
    """The tolerance that will do, the error there, and the time of one matrix."""
    built = problem(name)
    peer = None if method == "pyomoed" else Differences(*built)
    for tolerance in 10.0 ** -np.arange(3 if peer is None else 4, 10):

        def work(tolerance: float = tolerance) -> np.ndarray:
            return exact(built, tolerance) if peer is None else peer(method, tolerance)

        began = time.perf_counter()
        error = np.abs((work() - truth) / np.sqrt(np.outer(*[np.diag(truth)] * 2))).max()
        seconds = time.perf_counter() - began
        if error <= WANTED:
            break
    return tolerance, error, seconds_per_call(work, 5) if seconds < 5 else seconds


def rows() -> Iterator[list[Any]]:
    methods = ["BDF", "LSODA"]
    for name in ("SBR", "BSM1, 3 days"):
        if name != "SBR" and influent() is None:
            yield [name, "needs PYOMOED_REFERENCE_DATA", *[""] * 6]
            continue
        truth = fresh(reference, name).result
        runs = {method: fresh(loosest, name, method, truth) for method in ["pyomoed", *methods]}
        for method, run in runs.items():
            tolerance, error, seconds = run.result
            ratio = "" if method == "pyomoed" else seconds / runs["pyomoed"].result[2]
            yield [name, method, f"{tolerance:.0e}", f"{error:.0e}", seconds, run.megabytes, ratio]


if __name__ == "__main__":
    table("Model | Method | Tolerance | Error | Time (s) | Memory (MB) | Times faster", rows())

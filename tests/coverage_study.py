"""Fits to many sets of simulated data, which count how often each statement of uncertainty is true.

A decays to B in two batches of 12 samples each: A = a exp(-k t) + d t and B = c a (1 - exp(-k t)). The true drift d is
0, and the F test asks for it. The errors are drawn here, without the package's error model.
"""

import warnings
import zlib
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.special import ndtr

import pyomoed as oed

KINDS = {
    "noise": ["relative", "mixed", "log-normal", "per point", "unstated"],
    "variance": ["common", "each", "parts"],
    "loss": ["huber", "absolute"],
    "censoring": ["censored"],
    "correlation": ["correlated", "autocorrelated"],
    "prior": ["prior"],
    "per_experiment": ["per_experiment"],
    "log": ["log"],
}
TRUE = {"a": 10.0, "k": 0.4, "c": 0.5}
SECOND_START = 12.0  # the second batch's own a, under per_experiment
TIMES, AHEAD = np.linspace(0.5, 6, 12), np.array([0.75, 2.25, 5.0])
LIMIT, CORRELATION, AUTOCORRELATION, PRIOR = 1.5, 0.7, 0.6, 0.005


@cache
def model(dynamic):
    m = pyo.ConcreteModel()
    for name, value in (TRUE | {"d": 0.0}).items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    if not dynamic:
        m.u = pyo.Var()
        m.A = pyo.Expression(expr=m.a * pyo.exp(-m.k * m.u) + m.d * m.u)
        m.B = pyo.Expression(expr=m.c * m.a * (1 - pyo.exp(-m.k * m.u)))
        return oed.Model(m, inputs=["u"])
    m.t = ContinuousSet(bounds=(0, 6))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    m.A = pyo.Expression(m.t, rule=lambda m, t: m.a * m.x[t] + m.d * t)
    m.B = pyo.Expression(m.t, rule=lambda m, t: m.c * m.a * (1 - m.x[t]))
    return oed.Model(m)


def truth(a, times):
    left = np.exp(-TRUE["k"] * times)
    return np.column_stack([a * left, TRUE["c"] * a * (1 - left)])


class Study:
    """One combination of options. Where a variance is estimated, the true noise differs from the stated one."""

    def __init__(self, options):
        self.options = options = set(options)
        self.dynamic = "autocorrelated" in options
        self.starts = [TRUE["a"], SECOND_START if "per_experiment" in options else TRUE["a"]]
        self.factors = np.array(
            [1.5, 0.5] if options & {"each", "parts"} else [1.5, 1.5] if "common" in options else [1, 1]
        )
        self.parts = (
            (0.0, 0.04)
            if options & {"relative", "log-normal"}
            else (0.1, 0.03)
            if "mixed" in options
            else (0.15, 0)
        )
        self.noise = (
            oed.Noise(log=0.04)
            if "log-normal" in options
            else oed.Noise(absolute=self.parts[0], relative=self.parts[1])
        )
        self.noise = None if options & {"unstated", "per point"} else self.noise
        self.keywords = {
            "variance": next(iter(options & set(KINDS["variance"])), "auto"),
            "loss": next(iter(options & set(KINDS["loss"])), "squares"),
            "per_experiment": ["a"] * ("per_experiment" in options),
            "log": list(TRUE) * ("log" in options),
        }

    def deviations(self, true):
        """On the scale of the errors, which is the logarithm for log-normal noise."""
        size = 0.04 if "log-normal" in self.options else np.hypot(self.parts[0], self.parts[1] * true)
        return size * self.factors * np.ones(true.shape)

    def experiment(self, times, **settings):
        measurement = oed.Measurement(
            ["A", "B"],
            times=times if self.dynamic else None,
            noise=self.noise,
            correlation=CORRELATION if "correlated" in self.options else None,
            detection_limit=[LIMIT, None] if "censored" in self.options else None,
        )
        return oed.Experiment(measurements=measurement, **settings)

    def dataset(self, name, a, random):
        true, errors = truth(a, TIMES), random.standard_normal((len(TIMES), 2))
        if "correlated" in self.options:
            errors[:, 1] = CORRELATION * errors[:, 0] + np.sqrt(1 - CORRELATION**2) * errors[:, 1]
        for i in range(1, len(TIMES) * self.dynamic):
            errors[i] = AUTOCORRELATION * errors[i - 1] + np.sqrt(1 - AUTOCORRELATION**2) * errors[i]
        sizes, columns = self.deviations(true), {"time" if self.dynamic else "u": TIMES}
        if "per point" in self.options:
            sizes = sizes * np.resize([0.5, 1, 2], len(TIMES))[:, None]
            columns |= dict(zip(["A_sd", "B_sd"], (sizes / self.factors).T))
        measured = true * np.exp(sizes * errors) if "log-normal" in self.options else true + sizes * errors
        table = pd.DataFrame(columns | dict(zip("AB", measured.T)))
        return oed.Dataset(
            table, self.experiment(TIMES), name=name, autocorrelation=AUTOCORRELATION * self.dynamic
        )

    def outcome(self, random):
        """For one set of data: the share of each kind of statement that is true, and whether each test rejects."""
        data = [self.dataset(name, a, random) for name, a in zip("PQ", self.starts)]
        prior = {"k": (random.normal(TRUE["k"], PRIOR), PRIOR)} if "prior" in self.options else None
        fit = oed.estimate(model(self.dynamic), data, list(TRUE), prior=prior, **self.keywords)
        true = pd.Series(TRUE | dict(zip(["a@P", "a@Q"], self.starts))).reindex(fit.values.index).dropna()
        intervals = fit.intervals().loc[true.index]
        found = {"interval": ((intervals["lower"] < true) & (true < intervals["upper"])).mean()}
        expected = truth(self.starts[0], AHEAD)
        lower, upper = self.band(fit, noise=False)
        found["band"] = ((lower < expected) & (expected < upper)).mean()
        if "per point" not in self.options:
            scale = np.log if "log-normal" in self.options else np.array
            lower, upper = (
                ndtr((scale(end) - scale(expected)) / self.deviations(expected))
                for end in self.band(fit, noise=True)
            )
            found["value"] = (upper - lower).mean()
        if fit.loss == "squares":
            larger = oed.estimate(
                model(self.dynamic), data, [*TRUE, "d"], prior=prior, values=fit.values, **self.keywords
            )
            found["F"] = oed.f_test(fit, larger).p_value < 0.05
        if not self.options & {"unstated", *KINDS["variance"]}:
            found["chi-square"] = fit.chi_square_test().p_value < 0.05
        return found

    def band(self, fit, noise):
        runs = (
            [self.experiment(AHEAD)]
            if self.dynamic
            else [self.experiment(None, inputs={"u": u}) for u in AHEAD]
        )
        times = AHEAD if self.dynamic else None
        bands = oed.prediction_bands(
            model(self.dynamic), runs, fit, times=times, noise=noise, dataset="P"
        ).table
        return (bands[end].to_numpy().reshape(2, -1).T for end in ("lower", "upper"))


def rates(options, runs):
    """The mean outcome of so many sets of data. Each combination has its own random numbers."""
    study, random = Study(options), np.random.default_rng(zlib.crc32(" ".join(sorted(options)).encode()))
    with warnings.catch_warnings(action="error", category=oed.PyomoedWarning):
        return pd.DataFrame([study.outcome(random) for _ in range(runs)]).astype(float).mean().to_dict()

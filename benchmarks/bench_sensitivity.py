"""Sobol's indices of `am2`, beside SALib around SciPy's LSODA. All 13 parameters range over 20 % either way."""

import math
import sys
from itertools import pairwise

import numpy as np
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling
from scipy.integrate import odeint, solve_ivp
from timing import fresh, table

import pyomoed as oed
from pyomoed import models

SAMPLES, TOLERANCE = 1024, 1e-6
NAMES, OUTPUTS = list(models.AM2_PARAMETERS), ["S1", "S2", "pH", "C", "QC", "QM"]
FEEDS = [(0.25, 5, 80), (0.35, 5, 70), (0.15, 12, 100), (0.4, 8, 60), (0.2, 4, 110), (0.35, 10, 80)]
START, TIMES = [0.16991, 0.645097, 1.42, 3.4543, 50, 52.603543], np.arange(301) / 10


def ranges() -> dict[str, tuple[float, float]]:
    block = models.am2().block
    return {name: (0.8 * block.component(name).value, 1.2 * block.component(name).value) for name in NAMES}


def ours(every: int) -> np.ndarray:
    found = oed.global_sensitivity(
        models.am2(), models.am2_experiment(), ranges(), times=TIMES[every::every], samples=SAMPLES
    )
    return np.asarray(found.total.loc[OUTPUTS])


def rates(_: float, x: np.ndarray, p: list[float], feed: tuple[float, ...]) -> list[float]:
    k1, k2, k3, k4, k5, k6, mu1max, mu2max, KS1, KS2, KI2, alpha, kLa = p
    (X1, X2, S1, S2, Z, C), (D, S1in, S2in) = x.tolist(), feed
    r1, r2 = mu1max * S1 / (KS1 + S1) * X1, mu2max * S2 / (KS2 + S2 + S2 * S2 / KI2) * X2
    dissolved = C + S2 - Z
    phi = dissolved + 16 + k6 * r2 / kLa
    qC = kLa * (dissolved - (phi - math.sqrt(phi * phi - 64 * dissolved)) / 2)
    substrates = D * (S1in - S1) - k1 * r1, D * (S2in - S2) + k2 * r1 - k3 * r2
    return [
        r1 - alpha * D * X1,
        r2 - alpha * D * X2,
        *substrates,
        D * (50 - Z),
        k4 * r1 + k5 * r2 - qC - D * C,
    ]


def simulated(p: list[float], times: np.ndarray, interface: str) -> np.ndarray:
    """The outputs in turn, each at all times."""
    x, parts, tolerances = START, [], {"rtol": TOLERANCE, "atol": TOLERANCE / 100}
    for (begin, end), feed in zip(pairwise(range(0, 31, 5)), FEEDS):
        own = times[(begin < times) & (times <= end)]
        if interface == "odeint":
            parts.append(odeint(rates, x, [begin, *own], (p, feed), tfirst=True, **tolerances)[1:])
        else:
            parts.append(solve_ivp(rates, (begin, end), x, "LSODA", own, args=(p, feed), **tolerances).y.T)
        x = parts[-1][-1]
    (_, X2, S1, S2, Z, C), (k6, _, mu2max, _, KS2, KI2, _, kLa) = np.vstack(parts).T, p[5:]
    qM, dissolved = k6 * mu2max * S2 / (KS2 + S2 + S2**2 / KI2) * X2, C + S2 - Z
    phi, linear = dissolved + 16 + qM / kLa, 1.5e-5 * (Z - S2) - 6.5e-7 * (C - Z)
    qC = kLa * (dissolved - (phi - np.sqrt(phi**2 - 64 * dissolved)) / 2)
    protons = (np.sqrt(linear**2 + 4 * 1.5e-5 * 6.5e-7 * Z * dissolved) - linear) / (2 * Z)
    return np.concatenate([S1, S2, -np.log10(protons), C, qC * 948 * 0.024, qM * 948 * 0.024])


def peer(every: int, interface: str) -> np.ndarray:
    problem = {"num_vars": len(NAMES), "names": NAMES, "bounds": list(map(list, ranges().values()))}
    sets = sampling.sample(problem, SAMPLES, calc_second_order=False, seed=np.random.default_rng(0))
    outputs = np.array([simulated(p, TIMES[every::every], interface) for p in sets.tolist()])
    return np.array([analysis.analyze(problem, own, calc_second_order=False)["ST"] for own in outputs.T])


def rows(every: int, interfaces: list[str]) -> list[list]:
    own = fresh(ours, every, repeats=3)
    others = [(interface, fresh(peer, every, interface)) for interface in interfaces]
    return [
        [
            f"{len(own.result):,}",
            own.seconds,
            f"`{interface}`",
            other.seconds,
            f"{np.abs(own.result - other.result).max():.0e}",
            other.seconds / own.seconds,
        ]
        for interface, other in others
    ]


if __name__ == "__main__":
    interfaces = sys.argv[1:] or ["solve_ivp", "odeint"]
    table(
        "Values of a run | Time (s) | LSODA through | Its time (s) | Total indices differ by | Times faster",
        (row for every in (1, 10) for row in rows(every, interfaces)),
    )

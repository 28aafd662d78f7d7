"""The reference problems by SciPy alone, with complex-step Jacobians. Nothing here uses pyomoed or CasADi."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def trajectory(rates, x0, theta, times, switches=()):
    """States and sensitivities at `times`. `rates(x, theta, piece)` takes the index of the input piece."""
    theta, n = np.array(theta, dtype=float), len(x0)
    times = np.asarray(times, dtype=float)

    def augmented(_, y, piece):
        x, slopes = y[:n], y[n:].reshape(len(theta), n)
        steps = [
            np.array(rates(x + 1e-40j * s, theta + 1e-40j * e, piece))
            for s, e in zip(slopes, np.eye(len(theta)))
        ]
        return np.concatenate([steps[0].real, *(1e40 * step.imag for step in steps)])

    y, found = np.concatenate([x0, np.zeros(n * len(theta))]), np.empty((len(times), n * (1 + len(theta))))
    edges = np.clip([0, *switches, times.max()], 0, times.max())
    for piece, (begin, end) in enumerate(pairwise(edges)):
        if end > begin:
            solution = solve_ivp(
                augmented, (begin, end), y, "LSODA", args=(piece,), rtol=1e-10, atol=1e-13, dense_output=True
            )
            inside = (times >= begin) & (times <= end)
            if inside.any():
                found[inside] = solution.sol(times[inside]).T
            y = solution.y[:, -1]
    return found[:, :n], found[:, n:].reshape(len(times), len(theta), n).transpose(0, 2, 1)


def _gram(*rows):
    stacked = np.concatenate(rows)
    return stacked.T @ stacked


def fed_batch_rows(rate, onset, times, theta=(0.39, 0.06, 0.54, 0.037)):
    """Weighted sensitivities of X and of S to all four parameters."""

    def rates(x, p, piece):
        mu, dilution = p[0] * x[1] / (p[1] + x[1]), piece * rate / x[2]
        return [(mu - p[3] - dilution) * x[0], -mu * x[0] / p[2] + dilution * (3 - x[1]), piece * rate]

    x, s = trajectory(rates, [0.5, 6, 15], theta, times, [onset])
    return s[:, 0] / (0.02 * x[:, :1]), s[:, 1] * (x[:, 1:2] >= 1e-3) / (0.05 * np.maximum(x[:, 1:2], 1e-3))


def fed_batch(rate, onset):
    return _gram(*fed_batch_rows(rate, onset, np.arange(21) / 2))[:3, :3]


def chemostat_path(x0, dilution, feed, times, theta=(0.31, 0.18, 0.55, 0.05)):
    def rates(x, p, k):
        mu = p[0] * x[1] / (p[1] + x[1])
        return [(mu - dilution[k] - p[3]) * x[0], -mu * x[0] / p[2] + dilution[k] * (feed[k] - x[1])]

    return trajectory(rates, [x0, 0], theta, times, np.linspace(0, 40, len(dilution) + 1)[1:-1])


def chemostat(x0, dilution, feed, theta=(0.31, 0.18, 0.55, 0.05)):
    """Scaled."""
    s = chemostat_path(x0, dilution, feed, np.arange(4, 41, 4), theta)[1] * theta
    return _gram(s[:, 0] / 0.1**0.5, s[:, 1] / 0.03**0.5)


def reactor(ca0, temperatures):
    """Scaled."""
    theta = np.array([84.79, 371.72, 7.78, 15.05])

    def rates(x, p, k):
        k1, k2 = p[:2] * np.exp(-1000 * p[2:] / (8.314 * temperatures[k]))
        return [-k1 * x[0], k1 * x[0] - k2 * x[1], k2 * x[1]]

    s = trajectory(rates, [ca0, 0, 0], theta, np.arange(9) / 8, np.arange(1, 8) / 8)[1]
    return _gram(s.reshape(-1, 4) * theta / 0.01)


def respirometer(s0):
    mu, half = 2.62e-4, 1.0
    x, s = trajectory(
        lambda x, p, _: [-p[0] * 4000 / 0.64 * x[0] / (p[1] + x[0])], [s0], [mu, half], np.arange(241) / 6
    )
    x, factor = x[:, 0], 0.36 * 4000 / 0.64
    direct = np.column_stack([x / (half + x), -mu * x / (half + x) ** 2])
    return _gram(factor * (direct + (mu * half / (half + x) ** 2)[:, None] * s[:, 0]))


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1] / np.log(10)


def distance(found, expected):
    """The largest difference between entries, each divided by sqrt(Fii Fjj)."""
    size = np.sqrt(np.diag(expected))
    return np.abs((np.asarray(found) - expected) / np.outer(size, size)).max()

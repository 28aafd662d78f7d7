"""What the samples of one experiment add to the NLP: their outputs, and their sensitivities divided by their noise.

A sensor that logs often has many samples in one element. Their information is the sum of a smooth function, so a few
weighted times stand for them all, as in Gauss quadrature. The NLP then grows with its mesh, and not with the samples.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.design.evaluation.evaluator import Arrangement
from pyomoed.design.evaluation.limits import DETECTION_MARGIN
from pyomoed.information.weights import Weights
from pyomoed.model.symbols import column
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.simulation.transcription.equations import set_size
from pyomoed.simulation.transcription.transcription import SymbolicPoint, Transcription


def add_samples(part: Transcription, measurements: list[Weights], held: Arrangement) -> list[list[Any]]:
    """Each sample's outputs, and variables for its sensitivities divided by its noise.

    Returns those variables for each measured value, followed by the number of samples that it stands for.
    """
    block, names = part.block, part.layout.parameters[: part.system.directions]
    block.sample, block.sample_time = pyo.Expression(pyo.Any), pyo.Expression(pyo.Any)
    block.weighted, block.weighted_definition = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
    block.detection = pyo.Constraint(pyo.Any)
    found = []
    for m, (weights, slots) in enumerate(zip(measurements, part.layout.samples)):
        if not (taken := np.flatnonzero(held.taken[m]).tolist()):
            continue
        counted = _counted(part, slots, taken, may_merge=not weights.has_limits)
        labels, points, shares = zip(*counted)
        if part.equations.written or weights.has_limits:
            _sample_values(part, m, weights, taken, held.detected[m])
        starts = part.starts(weights.names, points)
        exact = (weights.deviations(starts[:, 0]) == 0).any(axis=1, keepdims=True)
        useful = held.detected[m][list(labels)] * (starts[:, 1:].any(axis=1) | ~exact)
        numbers = weights.rows(starts, useful)[0]
        for i, point, share, used, first in zip(labels, points, shares, useful, numbers):
            found += [(weights, m, i, point, share, used, first[used > 0])] * bool(used.any())
    sizes = np.abs(np.concatenate([np.zeros((1, len(names))), *(entry[-1] for entry in found)])).max(axis=0)
    sizes, rows, emitters = np.where(sizes > 0, sizes, 1.0), [], {}
    for weights, m, i, point, share, used, first in found:
        keys = [(m, weights.names[o], i, name) for o in np.flatnonzero(used) for name in names]
        variables, each = [block.weighted[key] for key in keys], np.tile(sizes, len(first))
        for variable, value, size in zip(variables, first.ravel().tolist(), each.tolist()):
            variable.set_value(value, skip_validation=True)
            set_size(variable, size)
        outputs, arguments = part.call(weights.names, point)
        if (form := (m, outputs, used.tobytes())) not in emitters:
            emitters[form] = _whitening(weights, outputs, used)
        places = ((block.weighted_definition, key) for key in keys)
        part.equations.require(block, emitters[form], [*arguments, variables], places, each)
        rows += [[*variables[k : k + len(names)], share] for k in range(0, len(variables), len(names))]
    return rows


def _sample_values(
    part: Transcription, m: int, weights: Weights, taken: list[int], detected: np.ndarray
) -> None:
    """Name the outputs at the samples of measurement m, and keep each on its side of its detection limit."""
    block, slots = part.block, part.layout.samples[m]
    points = [part.point(slots[i], tangents=False) for i in taken]
    for i, point, start in zip(taken, points, part.starts(weights.names, points)[:, 0]):
        block.sample_time[m, i] = point.time[0, 0]
        for o, value in enumerate(part.outputs(weights.names, point, tangents=False)[0]):
            key = m, weights.names[o], i
            block.sample[key] = value
            if math.isfinite(limit := weights.limits[o]) and pyo.is_potentially_variable(value):
                scale = abs(limit) or weights.noise[o, 0] or 1.0
                margin = float(DETECTION_MARGIN * scale * (start[o] != limit))
                block.detection[key] = value >= limit + margin if detected[i, o] else value <= limit - margin
                set_size(block.detection[key], max(scale, abs(start[o])))


def _counted(
    part: Transcription, slots: np.ndarray, taken: list[int], may_merge: bool
) -> list[tuple[int, SymbolicPoint, float]]:
    """The points whose information is added up: each with the index of a sample, and how many samples it stands for."""
    times, groups = part.first_numbers[0, slots], defaultdict(list)
    ends = cache(part.element_ends)
    for i in taken:
        phase = part.interpolated.get(slots[i]) if may_merge else None
        groups[None if phase is None else (phase, ends(phase)[1:-1].searchsorted(times[i]))].append(i)
    found = []
    for key, members in groups.items():
        if key is None or len(np.unique(times[members])) <= part.mesh.order:
            found += [(i, part.point(slots[i]), 1.0) for i in members]
        else:
            rule = zip(members, *gauss_rule(times[members], part.mesh.order))
            found += [(i, part.within(key[0], time), float(share)) for i, time, share in rule]
    return found


def gauss_rule(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` times with weights, which give the sum over `times` of any polynomial of a degree below 2 `count`.

    They follow from the recurrence of the polynomials that are orthogonal on `times` (Golub and Welsch, 1969).
    """
    middle, half = (times.max() + times.min()) / 2, np.ptp(times) / 2
    scaled = (times - middle) / half
    basis = np.linalg.qr(np.polynomial.legendre.legvander(scaled, count - 1))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (scaled[:, None] * basis))
    return middle + half * nodes, len(times) * vectors[0] ** 2


def _whitening(weights: Weights, outputs: Emitter, used: np.ndarray) -> Emitter:
    """The residuals of the variables for the weighted sensitivities of one sample, for the outputs that are `used`."""
    rows = weights.symbolic_rows(outputs.outputs[0], ca.SX(ca.DM(used)))[np.flatnonzero(used).tolist(), :].T
    variables = ca.SX.sym("weighted", *rows.shape)
    return Emitter([*outputs.inputs, variables], [variables - rows])


@cache
def products(count: int) -> Emitter:
    """What one row w adds to the lower triangle of C w w' C, given w with its count, and the diagonal of C."""
    row, factors = ca.SX.sym("row", count + 1), ca.SX.sym("factor", count)
    products = (
        row[count] * factors[i] * factors[j] * row[i] * row[j] for i in range(count) for j in range(i + 1)
    )
    return Emitter([row, factors], [column(products)])

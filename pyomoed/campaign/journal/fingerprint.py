"""A numerical fingerprint of a model, which shows whether it has changed when a campaign is resumed.

The equations are compared by their values at fixed points. So a model may be rewritten or reordered, and its
libraries upgraded, as long as it computes the same.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.variables import span
from pyomoed.model.model import Model
from pyomoed.model.symbols import column

_SIZES = (
    1.0,
    1.0,
    1.0,
    0.01,
    0.1,
    10.0,
    100.0,
    1e3,
    -1.0,
)  # so that a change in one branch of a rule shows too

Fingerprint = dict[str, list[float]]


def _factors_from_name(name: str) -> np.ndarray:
    """Arbitrary numbers between 0.5 and 1.5 that depend on the name alone."""
    digest = hashlib.sha256(name.encode()).digest()
    return 0.5 + np.frombuffer(digest, "<u2")[: len(_SIZES)] / 65536


def fingerprint(model: Model, estimated: Iterable[str], values: Mapping[str, float]) -> Fingerprint:
    """Numbers for each part of the model, by its name. The starting values of `estimated` are left out."""
    dae, symbols, free = model.dae, model.dae.symbols, set(estimated)
    parts: dict[str, Any] = {f"the equation of {name}": dae.rates[i] for i, name in enumerate(dae.states)}
    parts |= {f"the equation {name}": dae.residuals[i] for i, name in enumerate(dae.equations)}
    parts |= {f"the initial condition {name}": value for name, value in dae.initial_equations.items()}
    parts |= {f"the output {name}": value for name, value in dae.outputs.items()}
    parts |= {f"switching time {i}": time for i, time in enumerate(ca.vertsplit(dae.breakpoints))}
    sizes = np.array(_SIZES)

    def points(names: Iterable[str], scale: Any = sizes) -> np.ndarray:
        return np.array([_factors_from_name(name) * scale for name in names]).reshape(-1, len(sizes))

    time = (dae.start or 0.0) + points([" time"], np.abs(sizes))
    known = {**dae.values, **values}
    typical = np.array(
        [1.0 if name in free else np.nan_to_num(known[name]) or 1.0 for name in dae.parameters]
    )
    arguments = [
        *(time, time, points(dae.states), points(dae.algebraics), points(dae.inputs)),
        *(points(dae.parameters, 1.0) * typical[:, None], points(dae.constants)),
        *(np.full((symbols.widths.numel(), len(sizes)), 1e-300), np.ones((1, len(sizes)))),
    ]
    function = ca.Function("fingerprint", list(symbols), [column(parts.values())]).map(len(sizes))
    found = dict(zip(parts, np.array(function(*arguments)).tolist()))
    constants = {name: known[name] for name in (*dae.parameters, *dae.inputs) if name not in free}
    initial = {f"{name}(0)": value for name, value in dae.initial_values.items()}
    initial |= {name: value for name, value in values.items() if name.endswith("(0)")}
    constants |= {name: value for name, value in initial.items() if name not in free}
    numbers = {f"the value of {name}": [float(value)] for name, value in constants.items()}
    for name, profile in Experiment(inputs=model.default_inputs).inputs.items():
        times = getattr(profile, "switches", None) or getattr(profile, "times", None) or ()
        levels = getattr(profile, "values", [profile])
        numbers[f"the default of {name}"] = [span(value)[0] for value in (*levels, *times)]
    return {**numbers, "the start time": [dae.start or 0.0], **found}


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The parts that differ. An added or removed output is none, since it changes nothing that was done."""

    def same(name: str) -> bool:
        if name not in old or name not in new:
            return name.startswith("the output ")
        first, second = np.array(old[name], dtype=float), np.array(new[name], dtype=float)
        return first.shape == second.shape and np.allclose(
            first, second, rtol=1e-9, atol=1e-300, equal_nan=True
        )

    changed = [name for name in {**old, **new} if not same(name)]
    # A changed value shows in every equation that uses it.
    return [name for name in changed if name.startswith("the value of ")] or changed

"""The options that every design method is given, and the result that it returns."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from pyomoed.design.evaluation.verification import Verified
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.errors import ExperimentError, listing, whole
from pyomoed.simulation.transcription.meshes import check_scheme
from pyomoed.solvers.control import Deadline, seed_or_fresh

History = list[tuple[float, float]]  # (seconds, best loss so far)


@dataclass(frozen=True, eq=False)
class Options:
    """The checked options of a search. `design_experiment` explains them."""

    deadline: Deadline
    seed: int = 0
    starts: int | None = None
    start: DesignPoint | None = None
    executor: Any = None
    progress: bool | None = None
    elements: int | None = None
    order: int | None = None
    scheme: str = "radau"
    genetic: Any = None


def checked_options(
    *, seed: int | None = 0, time_limit: float | None = None, scheme: str = "radau", **others: Any
) -> Options:
    if unknown := set(others) - ({item.name for item in fields(Options)} - {"deadline"}):
        raise ExperimentError(f"There is no option {listing(sorted(unknown))}.")
    if others.get("genetic") is not None and not hasattr(others["genetic"], "crossover"):
        raise ExperimentError("genetic takes oed.Genetic(population=..., generations=...).")
    for name in ("starts", "elements", "order"):
        if others.get(name) is not None:
            others[name] = whole(others[name], name)
    deadline, seed = Deadline(time_limit), seed_or_fresh(seed)
    return Options(deadline, seed, scheme=check_scheme(scheme, others.get("order")), **others)


@dataclass(eq=False)
class MethodResult:
    """The best design of a search, verified, with an account of the search."""

    point: DesignPoint
    verified: Verified
    status: str
    error: float = 0.0  # between the losses by collocation and by integration
    solver: str = ""
    starts: int = 1
    evaluations: int = 0
    elements: int = 0
    refinements: int = 0
    history: History = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    efficiency_bound: float | None = None
    relaxation: Any = None
    starts_at_best: int | None = None  # how many of the starts reached the best value, where that was counted

"""What a method is told, and what it hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomoed.design.space import Point
from pyomoed.design.verification import Verified
from pyomoed.solvers.control import Deadline


@dataclass(frozen=True, eq=False)
class Options:
    deadline: Deadline
    seed: int = 0
    starts: int | None = None
    start: Point | None = None
    executor: Any = None
    progress: bool | None = None
    elements: int | None = None
    order: int | None = None
    scheme: str = "radau"
    tuning: dict[str, Any] = field(default_factory=dict)  # a method's own settings


@dataclass(eq=False)
class Outcome:
    point: Point
    verified: Verified
    status: str
    error: float = 0.0  # between the losses by collocation and by integration
    solver: str = ""
    starts: int = 1
    evaluations: int = 0
    elements: int = 0
    refinements: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)  # (seconds, best loss so far)
    notes: list[str] = field(default_factory=list)
    efficiency_bound: float | None = None
    relaxation: Any = None

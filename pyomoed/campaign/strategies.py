"""The ways in which a campaign chooses its next experiment."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomoed.design.problem import DesignProblem
from pyomoed.design.robust.goals import Robust
from pyomoed.errors import ExperimentError, finite, suggestion, whole
from pyomoed.experiment.experiment import named
from pyomoed.experiment.variables import assign
from pyomoed.information.criteria import CRITERIA, criterion_named
from pyomoed.storage.codec import storable


def checked_options(
    options: Any, what: str, functions: Sequence[Any], taken: Sequence[str]
) -> dict[str, Any]:
    """A copy of `options`, which must be keywords of `functions` and none of those `taken` by the campaign.

    They are passed on much later, so they are checked now, before any experiment has been spent.
    """
    if options is not None and not isinstance(options, Mapping):
        raise ExperimentError(f"{what} must be a dict of keywords, not {type(options).__name__}.")
    keywords = [
        name
        for function in functions
        for name, item in inspect.signature(function).parameters.items()
        if item.default is not item.empty and name not in taken
    ]
    for name in options or ():
        if name in taken:
            raise ExperimentError(f"{what} cannot hold {name}, which the campaign sets itself.")
        if name not in keywords:
            raise ExperimentError(f"{what} has no keyword {name!r}. {suggestion(str(name), keywords)}")
    return dict(options or {})


def checked_share(value: Any, what: str) -> float:
    """The value as a float, which must lie strictly between 0 and 1."""
    if not 0 < finite(value, what) < 1:
        raise ExperimentError(f"{what} must lie between 0 and 1, not {value}.")
    return float(value)


@dataclass(frozen=True, kw_only=True)
class _Offline:
    """`robust` is an `Expected` or `Maximin`, or a function that makes one from the latest `Fit`.

    `options` are further keywords of `design_experiment`, such as `starts`.
    """

    robust: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (self.robust is None or callable(self.robust) or isinstance(self.robust, Robust)):
            raise ExperimentError(
                "robust takes Expected(...) or Maximin(...), or a function from a Fit to one."
            )
        taken = ("criterion", "values", "prior", "constraints", "robust", "seed")
        functions = (DesignProblem, DesignProblem.solve)
        assign(self, options=checked_options(self.options, "options", functions, taken))


@dataclass(frozen=True)
class Sequential(_Offline):
    """Each experiment is optimal for `criterion`, with all earlier ones as prior information."""

    criterion: Any = "D"

    def __post_init__(self) -> None:
        super().__post_init__()
        criterion_named(self.criterion)


@dataclass(frozen=True, kw_only=True)
class AntiCorrelation(_Offline):
    """Kim's successive complementary design. After a D-optimal experiment, each aims at what is still unmet.

    It minimises sum w_i V_ii / target_i + `gamma` * sum w_ij C_ij**2, with weights that are 0 for the variances and
    correlations which meet their targets, and keeps those correlations under `correlation`. The target variance is
    `variance` (one number, or a dict by parameter), or else that of a relative standard error of `precision`.
    """

    correlation: float = 0.5
    precision: float = 0.1
    variance: float | Mapping[str, float] | None = None
    gamma: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_share(self.correlation, "correlation")
        finite(self.precision, "precision", above=0)
        finite(self.gamma, "gamma", at_least=0)
        if hasattr(self.variance, "items"):
            each = named(self.variance, "variance", lambda v, n: finite(v, f"The variance of {n}", above=0))
            assign(self, variance=each)
        elif self.variance is not None:
            finite(self.variance, "variance", above=0)


@dataclass(frozen=True, kw_only=True)
class PAC(_Offline):
    """Minimises the largest correlation so far, and keeps all others under `correlation` (Kim, equation 2.21)."""

    correlation: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_share(self.correlation, "correlation")


@storable()
@dataclass(frozen=True, kw_only=True)
class Online:
    """Kim's design within one run. At each switch of the free inputs it estimates again and plans `horizon` steps.

    The plan is optimal for the `subset` parameters that matter most over the horizon; by default for all. The
    estimates stay as they are through the first `hold` steps. A step that fails, or takes longer than `time_limit`
    seconds, keeps the last inputs.
    """

    subset: int | None = None
    horizon: int = 3
    hold: int = 0
    criterion: str = "D"
    time_limit: float | None = None

    def __post_init__(self) -> None:
        assign(
            self,
            subset=None if self.subset is None else whole(self.subset, "subset"),
            horizon=whole(self.horizon, "horizon"),
            hold=whole(self.hold, "hold", at_least=0),
            time_limit=None if self.time_limit is None else finite(self.time_limit, "time_limit", above=0),
        )
        if not isinstance(self.criterion, str):
            raise ExperimentError(f"On-line design takes a criterion by name: {', '.join(CRITERIA)}.")
        criterion_named(self.criterion)


@dataclass(frozen=True)
class Combined:
    """Kim's combined scheme: `online` runs until `share` of the variances meet the targets of `then`, which goes on."""

    online: Online = field(default_factory=Online)
    then: AntiCorrelation = field(default_factory=AntiCorrelation)
    share: float = field(default=0.7, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.online, Online) or not isinstance(self.then, AntiCorrelation):
            raise ExperimentError("Combined takes an Online and then an AntiCorrelation.")
        if not 0 < finite(self.share, "share") <= 1:
            raise ExperimentError(f"share must be above 0 and at most 1, not {self.share}.")


Strategy = Sequential | AntiCorrelation | PAC | Online | Combined

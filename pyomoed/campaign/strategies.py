"""The ways in which a campaign chooses its next experiment."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomoed.design.problem import DesignProblem
from pyomoed.design.robust.goals import Robust
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, finite, suggestion, whole
from pyomoed.estimation.fit import Fit
from pyomoed.experiment.experiment import named
from pyomoed.experiment.variables import assign
from pyomoed.information.criteria import CRITERIA, criterion_named
from pyomoed.storage.codec import storable
from pyomoed.typing import DesignCriterion, Values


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
    """What the strategies share that design a whole round in advance. `Sequential` explains the fields."""

    robust: Robust | Callable[[Fit], Robust] | None = None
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
    """Each experiment is optimal for `criterion`, with all earlier ones as prior information.

    Parameters
    ----------
    criterion : DesignCriterion
        The criterion, as for `design_experiment`.
    robust : Expected, Maximin or callable, optional
        Makes the designs robust against uncertain parameters. A function makes an `Expected` or `Maximin` from the
        latest `Fit`, and is used once every parameter has an error bar.
    options : dict
        Further keywords of `design_experiment`, such as `starts`.

    Raises
    ------
    ExperimentError
        `robust` or one of the `options` is not what a design takes.
    """

    criterion: DesignCriterion = "D"

    def __post_init__(self) -> None:
        super().__post_init__()
        criterion_named(self.criterion)


@explained_as_in(Sequential)
@dataclass(frozen=True, kw_only=True)
class AntiCorrelation(_Offline):
    """Successive complementary design (Kim 2019). After a D-optimal experiment, each aims at the unmet targets.

    With V the covariance and C the correlations after the new experiment, it minimises

        sum of w_i V_ii / target_i  +  gamma * sum of w_ij C_ij**2

    The weights w are 0 for the variances and correlations that meet their targets.

    Parameters
    ----------
    correlation : float
        The target for each correlation, without its sign. Those that meet it are kept under it.
    precision : float
        The target for each relative standard error, which sets the target variance where `variance` gives none.
    variance : float or Values, optional
        The target variance: one number, or a dict by parameter.
    gamma : float
        The weight of the correlations against the variances.

    Raises
    ------
    ExperimentError
        A number is outside its range.
    """

    correlation: float = 0.5
    precision: float = 0.1
    variance: float | Values | None = None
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


@explained_as_in(Sequential)
@dataclass(frozen=True, kw_only=True)
class PAC(_Offline):
    """Minimises the largest correlation so far, and keeps the others under a ceiling (Kim 2019, equation 2.21).

    Parameters
    ----------
    correlation : float
        The ceiling for the other correlations, without their sign.

    Raises
    ------
    ExperimentError
        A number is outside its range.
    """

    correlation: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_share(self.correlation, "correlation")


@storable()
@dataclass(frozen=True, kw_only=True)
class Online:
    """Design within one run (Kim 2019). At each switch of the free inputs, it estimates again and plans ahead.

    A step that fails keeps the last inputs.

    Parameters
    ----------
    subset : int, optional
        The plan is optimal for this many parameters, those that matter most over the horizon. By default for all.
    horizon : int
        How many steps are planned ahead. Only the first of them is applied.
    hold : int
        The estimates stay as they are through this many steps at the start.
    criterion : str
        The name of the criterion: "D", "A", "modA", "E" or "modE".
    time_limit : float, optional
        A step that takes longer than this many seconds keeps the last inputs.

    Raises
    ------
    ExperimentError
        The criterion is not given by name, or a number is outside its range.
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
    """The combined scheme of Kim (2019): on-line runs first, and anti-correlation designs afterwards.

    Parameters
    ----------
    online : Online
        The strategy of the first rounds.
    then : AntiCorrelation
        The strategy that takes over, and stays.
    share : float
        It takes over once this share of the variances meet its targets.

    Raises
    ------
    ExperimentError
        The two strategies are of the wrong kinds, or `share` is outside its range.
    """

    online: Online = field(default_factory=Online)
    then: AntiCorrelation = field(default_factory=AntiCorrelation)
    share: float = field(default=0.7, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.online, Online) or not isinstance(self.then, AntiCorrelation):
            raise ExperimentError("Combined takes an Online and then an AntiCorrelation.")
        if not 0 < finite(self.share, "share") <= 1:
            raise ExperimentError(f"share must be above 0 and at most 1, not {self.share}.")


Strategy = Sequential | AntiCorrelation | PAC | Online | Combined

"""The targets and budgets of a campaign, and the decision to stop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyomoed.campaign.journal.records import Round, precision
from pyomoed.campaign.strategies import checked_share
from pyomoed.errors import finite, whole
from pyomoed.estimation.fit import check_level

# So that a total which meets its budget or target exactly is not refused for a rounding error.
ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Stop:
    """A campaign ends when all targets that are given are met, when it stalls, or when a budget is spent.

    No experiment is begun that would exceed a budget.

    Parameters
    ----------
    interval : float, optional
        The target for each confidence interval: 0.2 is plus or minus 20 % of the estimate.
    correlation : float, optional
        The target for each correlation, without its sign.
    gain : float, optional
        The campaign has stalled when a round lowers no unmet target's figure by this share. Without targets, the
        widest interval counts. 0 asks for any improvement.
    rounds : int
        The budget for the number of rounds.
    cost : float, optional
        The budget for the cost of all samples.
    duration : float, optional
        The budget for the time of all experiments, on the model's clock.
    level : float
        The confidence level of the intervals.
    probability : float
        Rivals are discriminated until one is this probable.

    Raises
    ------
    ExperimentError
        A number is outside its range.
    """

    interval: float | None = None
    correlation: float | None = None
    gain: float | None = None
    rounds: int = 10
    cost: float | None = None
    duration: float | None = None
    level: float = 0.95
    probability: float = 0.99

    def __post_init__(self) -> None:
        whole(self.rounds, "rounds")
        check_level(self.level)
        checked_share(self.probability, "probability")
        for name in ("interval", "cost", "duration"):
            if getattr(self, name) is not None:
                finite(getattr(self, name), name, above=0)
        if self.correlation is not None:
            checked_share(self.correlation, "correlation")
        if self.gain not in (None, 0):
            checked_share(self.gain, "gain")


class Verdict(NamedTuple):
    """Why a campaign stops: the `reason` and `message` of its result."""

    reason: str
    message: str


def verdict(stop: Stop, rounds: Sequence[Round]) -> Verdict | None:
    """Why the campaign stops after these finished rounds, or None. They include the round 0 of earlier data."""
    fitted = [item for item in rounds if item.fit is not None]
    decided = [item.fit for item in fitted if item.fit is not None and is_decided(stop, item)]
    standing = ""
    if fitted and not is_decided(stop, fitted[-1]):
        standing = " The rivals are not yet told apart."
    elif decided:
        now = precision(decided[-1], stop.level)
        targets = {name: getattr(stop, name) for name in now if getattr(stop, name) is not None}
        # A parameter without an error bar has no correlation to speak of.
        unmet = [name for name, target in targets.items() if now[name] > target or decided[-1].diagnoses]
        standing = (
            f" The widest {100 * stop.level:g} % interval is {100 * now['interval']:.3g} %, "
            f"and the largest correlation {now['correlation']:.3g}."
        )
        if targets and not unmet:
            reason = " and ".join(targets)
            return Verdict(reason, f"the target for the {reason} is met.{standing}")
        if stop.gain is not None and len(decided) > 1 and fitted[-1] is rounds[-1]:
            before = precision(decided[-2], stop.level)
            gained = any(now[name] < (1 - stop.gain) * before[name] for name in unmet or ["interval"])
            if not gained and math.isfinite(before["interval"]):
                return Verdict("no gain", f"the last round brought no further gain.{standing}")
    if sum(item.number > 0 for item in rounds) >= stop.rounds:
        return Verdict("budget", f"the budget of rounds is spent.{standing}")
    return None


def is_decided(stop: Stop, item: Round) -> bool:
    """Whether one model is left after this round."""
    return item.probabilities is None or item.probabilities.max() >= stop.probability


def overspending(stop: Stop, rounds: Sequence[Round], cost: float, duration: float) -> Verdict | None:
    """The verdict if a further round of this cost and duration would exceed a budget, and otherwise None."""
    for name, more in (("cost", cost), ("duration", duration)):
        total, budget = more + sum(getattr(item, name) for item in rounds), getattr(stop, name)
        if budget is not None and total > budget * (1 + ROUNDING):
            message = f"another round would bring the {name} to {total:g}, over the budget of {budget:g}."
            return Verdict("budget", message)
    return None

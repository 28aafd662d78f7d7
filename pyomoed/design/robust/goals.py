"""The robust goals: how the losses of a design in several scenarios combine into one.

With l_s the loss in scenario s of n, which is on a logarithmic scale:

    Expected   log(mean of exp(p l_s)) / p, or the mean of l_s for p = 0
    Maximin    the largest l_s
    CVaR       the minimum over t of  t + sum of max(l_s - t, 0) / k,  with k = max(1, tail * n)

The power p makes the mean one of the criterion, its reciprocal or its logarithm. For "D" these are the ED, EID and API
designs (De Pauw, 2005, equations 8.3, 8.5 and 8.6). Maximin is from Pronzato and Walter (1988), and the formula for
CVaR from Rockafellar and Uryasev (2000). With `efficiency`, each scenario's own best loss is first taken from l_s.

The loss of a process output is linear in it. `Expected` then takes its plain mean, and `efficiency` the share by which
it falls short of the scenario's own best.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyomoed.design.formulation.goal import InformationGoal, Scenario, ValuesAndLosses
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, finite, whole
from pyomoed.information.criteria import AlgebraicForm, D
from pyomoed.typing import Uncertainty


@dataclass(frozen=True, eq=False)
class Robust:
    """The arguments that all robust goals share.

    Parameters
    ----------
    uncertainty : dict, DataFrame, Fit, or its bootstrap or posterior
        What the scenarios are drawn from: `{name: (lower, upper)}`, scipy.stats distributions by name, a table
        of samples, or a `Fit` or its bootstrap or posterior.
    samples : int
        The number of scenarios to draw.
    sampler : str
        How they are drawn: "lhs" for a Latin hypercube, or "sobol".
    limits : bool
        Whether an experiment's limits must hold in every scenario. If not, they hold at the nominal values
        only.
    """

    uncertainty: Uncertainty
    _: KW_ONLY
    samples: int = 50
    sampler: str = "lhs"
    limits: bool = False

    def __post_init__(self) -> None:
        if whole(self.samples, "samples") > 100_000:
            raise ExperimentError("At most 100,000 scenarios can be drawn.")


@explained_as_in(Robust)
@dataclass(frozen=True, eq=False, kw_only=True)
class Expected(Robust):
    """The best design on average.

    Parameters
    ----------
    average : str
        What is averaged. By default it is the "criterion" itself: for "D" that is log det (API). It may instead
        be "value" (for "D" the determinant: ED), "inverse" (its reciprocal: EID) or "log".

    Raises
    ------
    ExperimentError
        An option is outside its range, or more than 100,000 scenarios are asked for.
    """

    average: str = "criterion"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.average not in ("criterion", "value", "inverse", "log"):
            raise ExperimentError(
                f"average must be 'criterion', 'value', 'inverse' or 'log', not {self.average!r}."
            )


@explained_as_in(Robust)
@dataclass(frozen=True, eq=False, kw_only=True)
class Maximin(Robust):
    """The best design in the worst case.

    Parameters
    ----------
    efficiency : bool
        Whether each scenario is judged against its own optimum, which takes a search for each.

    Raises
    ------
    ExperimentError
        An option is outside its range, or more than 100,000 scenarios are asked for.
    """

    efficiency: bool = False


@explained_as_in(Maximin)
@dataclass(frozen=True, eq=False, kw_only=True)
class CVaR(Robust):
    """The best design on average over the worst scenarios, on a logarithmic scale (conditional value at risk).

    Parameters
    ----------
    tail : float
        The share of the scenarios that count as the worst, above 0 and up to 1.

    Raises
    ------
    ExperimentError
        An option is outside its range, or more than 100,000 scenarios are asked for.
    """

    tail: float = 0.2
    efficiency: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < finite(self.tail, "tail") <= 1:
            raise ExperimentError(f"tail is a share of the scenarios, above 0 and up to 1, not {self.tail}.")


def _soft_mean(losses: np.ndarray, power: float) -> np.ndarray:
    """log(mean(exp(power * losses))) / power over the last axis, without overflow."""
    if power == 0:
        return losses.mean(axis=-1)
    scaled = power * losses
    top = scaled.max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        total = top[..., 0] + np.log(np.exp(scaled - top).mean(axis=-1))
    return np.where(np.isfinite(top[..., 0]), total, top[..., 0]) / power


class RobustGoal(InformationGoal):
    """A criterion over several scenarios.

    Scenario 0 is the nominal one, which only keeps the limits. `references` are the other scenarios' own best losses.
    """

    def __init__(
        self,
        nominal: InformationGoal,
        robust: Robust,
        scenarios: list[Scenario],
        scales: np.ndarray,
        references: np.ndarray | None,
    ) -> None:
        super().__init__(nominal.criterion, scenarios, nominal.prior, scales, nominal.scaled, nominal.batch)
        self.limit_scenarios = list(range(len(scenarios))) if robust.limits else [0]
        self._references = references
        self._per_loss = 1.0 if references is None else self.criterion.shortfall_per_loss(references)
        count, criterion = len(scenarios) - 1, self.criterion
        self._power: float | None = None
        # The number of scenarios in the tail.
        self._tail = 1.0 if isinstance(robust, Maximin) else max(1.0, getattr(robust, "tail", 1.0) * count)
        subject = criterion.meaning if references is None else f"{criterion.name}-efficiency"
        if isinstance(robust, Expected) and self.is_of_output:
            if robust.average not in ("criterion", "value"):
                raise ExperimentError(
                    f"An output is averaged as it is, so it takes no average={robust.average!r}."
                )
            self._power, self.meaning = 0.0, f"mean {subject}"
        elif isinstance(robust, Expected):
            is_log = isinstance(criterion, D)
            average = ("log" if is_log else "value") if robust.average == "criterion" else robust.average
            # A loss is the logarithm of the criterion, or of its reciprocal, and for D per parameter.
            size = -math.log(10) / criterion.loss_of(1.0, self.count) if is_log else 1.0
            size = -size if criterion.maximise else size
            self._power = {"log": 0.0, "value": size, "inverse": -size}[average]
            mean = {"log": "geometric mean", "value": "mean", "inverse": "harmonic mean"}[average]
            self.meaning = f"{mean} {subject}"
            if is_log:
                self.meaning = f"mean {subject}" if average == "log" else f"log10 of the {mean} determinant"
            self.is_convex = self.is_convex and self._power >= 0
        else:
            in_tail = f"{subject} in the worst {self._tail / count:.0%} of scenarios"
            self.meaning = f"worst {subject}" if isinstance(robust, Maximin) else in_tail
            self.is_convex = False

    def _relative(self, losses: Any) -> Any:
        return (
            losses[..., 1:]
            if self._references is None
            else (losses[..., 1:] - self._references) * self._per_loss
        )

    def value_of(self, loss: Any) -> Any:
        return super().value_of(loss) if self._references is None else self.criterion.efficiency_of(loss)

    def loss_of(self, value: Any) -> Any:
        if self._references is None:
            return super().loss_of(value)
        if not self.is_of_output:
            return -np.log(value)
        return 1 - value if self.criterion.maximise else 1 / value - 1

    def efficiency(self, loss: Any, best: Any) -> Any:
        if self._references is None or not self.is_of_output:
            return super().efficiency(loss, best)
        return np.maximum(self.value_of(loss) / self.value_of(best), 0.0)

    def _tail_shares(self, count: int) -> np.ndarray:
        """The weight of each loss in the tail's mean, from the worst loss to the best."""
        return np.clip(self._tail - np.arange(count), 0, 1) / self._tail

    def combine(self, values: np.ndarray) -> ValuesAndLosses:
        losses = self._relative(self.criterion.loss_of(values, self.count))
        if self._power is not None:
            loss = _soft_mean(losses, self._power)
        else:
            shares = self._tail_shares(losses.shape[-1])
            loss = -np.sort(-losses, axis=-1)[..., shares > 0] @ shares[shares > 0]
        return self.value_of(loss), loss

    def combine_smoothly(self, losses: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        own = self._relative(losses)
        if self._power is not None or self._tail == 1:
            power = sharpness if self._power is None else self._power
            loss = float(_soft_mean(own, power))
            return loss, np.append(0.0, self._per_loss * np.exp(power * (own - loss)) / len(own))
        if self._tail >= len(own):
            return float(own.mean()), np.append(0.0, np.full(len(own), self._per_loss / len(own)))
        from scipy.optimize import brentq
        from scipy.special import expit

        # Rockafellar and Uryasev's formula, with a softened excess over the threshold.
        ends = own.min() - 40 / sharpness, own.max() + 40 / sharpness
        level = brentq(lambda t: expit(sharpness * (own - t)).sum() - self._tail, *ends, xtol=1e-14)
        excess = sharpness * (own - level)
        loss = level + float(np.logaddexp(0, excess).sum()) / sharpness / self._tail
        return loss, np.append(0.0, self._per_loss * expit(excess) / self._tail)

    def combine_algebraically(self, losses: list[Any], form: AlgebraicForm) -> Any:
        own = self._relative(np.array(losses, dtype=object))
        now = np.array([form.value(loss) for loss in own])
        if self._power == 0:
            return own.sum() / len(own)
        if self._power is not None:
            centre = float(_soft_mean(now, self._power))
            mean = sum(form.exp(self._power * (loss - centre)) for loss in own) / len(own)
            return centre + form.log(mean) / self._power
        level = form.variable("threshold", float(np.sort(now)[-math.ceil(self._tail)]), None)
        excesses: list[Any] = [0.0] * len(own)
        if self._tail != 1:
            starts = [max(loss - form.value(level), 0) + 1e-3 for loss in now]
            excesses = [form.variable(f"excess_{c + 1}", start, 0) for c, start in enumerate(starts)]
        for c, (loss, excess) in enumerate(zip(own, excesses)):
            form.require(f"worst_case_{c + 1}", loss <= level + excess)
        return level + sum(excesses) / self._tail

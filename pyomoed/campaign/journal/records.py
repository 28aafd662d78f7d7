"""The records that a campaign stores: its identity, plans, on-line moves, finished rounds and result."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.campaign.strategies import Online
from pyomoed.design.result import Design
from pyomoed.errors import DataError
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.experiment.carry_over import is_noise_part
from pyomoed.experiment.experiment import Experiment, several
from pyomoed.experiment.measurements import MOST_SAMPLES, Every, Samples
from pyomoed.experiment.variables import Relation, span
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable

_UNLISTED_SAMPLES = 100_000  # that a plan may state beyond those that its run sheet has room for


@storable("Charter")
@dataclass(frozen=True, eq=False, kw_only=True)
class CampaignIdentity:
    """What must stay the same throughout a campaign. `parameters` and `models` are by the rival's name, or by ""."""

    id: str
    parameters: dict[str, list[str]]
    models: dict[str, dict[str, list[float]]]
    datasets: tuple[Dataset, ...]

    def check_loaded(self) -> None:
        several(self.datasets, Dataset, "datasets")
        if not all(map(_is_fingerprint, self.models.values())) or set(self.models) != set(self.parameters):
            raise DataError("It is damaged: the fingerprints of its models are not lists of numbers by name.")


def _is_fingerprint(parts: Any) -> bool:
    return isinstance(parts, dict) and all(
        isinstance(name, str) and isinstance(numbers, list) and all(map(_fits_a_float, numbers))
        for name, numbers in parts.items()
    )


def _fits_a_float(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) <= sys.float_info.max)


def _check_size(
    blanks: Sequence[Experiment], variables: int, sent: Sequence[Experiment], most_samples: int
) -> None:
    """A plan states sample times by a count or an interval, and resuming it spells them all out."""
    free = [
        item.times
        for experiment in several(blanks, Experiment, "A plan")
        for item in experiment.measurements
        if isinstance(item.times, Samples) and item.times.among is None
    ]
    if sum(span(samples.count)[1] for samples in set(free)) > variables:
        raise DataError(f"Its plan leaves more sample times free than its {variables:,} design variables.")
    regular = [
        span(experiment.duration or 0.0)[1] / span(item.times.interval)[0]
        for experiment in several(sent, Experiment, "A plan")
        for item in experiment.measurements
        if isinstance(item.times, Every)
    ]
    if sum(regular) + sum(span(samples.count)[1] for samples in free) > most_samples:
        raise DataError(f"Its plan states more than {most_samples:,} samples, which is the limit for it.")


@storable()
@dataclass(frozen=True, eq=False, kw_only=True)
class OfflinePlan:
    """A round that was designed in advance, with the blanks and constraints that its design must keep to."""

    strategy: str
    design: Design
    experiments: tuple[Experiment, ...]
    constraints: tuple[Relation, ...]
    notes: tuple[str, ...] = ()
    rival: str | None = None  # whose model reads the design

    def check_loaded(self) -> None:
        design = self.design
        # The sheet names the output of each sample, which takes a character at the least.
        listed = sum(len(name) for name in design.sheet.get("name", ()) if isinstance(name, str))
        _check_size(self.experiments, len(design.variables), design.experiments, _UNLISTED_SAMPLES + listed)


@storable()
@dataclass(frozen=True, eq=False, kw_only=True)
class OnlinePlan:
    """A round that is designed as it runs, from the `values` and `information` at its start."""

    settings: Online
    experiment: Experiment
    constraints: tuple[Relation, ...]
    values: dict[str, float]
    information: pd.DataFrame
    bounds: tuple[tuple[float, float], ...]
    guess: tuple[float, ...]
    seed: int

    def check_loaded(self) -> None:
        """The data of the run will be one `Dataset`, which takes no more samples than this."""
        _check_size([self.experiment], len(self.guess), [self.experiment], MOST_SAMPLES)


@storable()
@dataclass(frozen=True, eq=False, kw_only=True)
class Move:
    """One on-line decision. `variables` holds the values applied so far, and those planned for later steps."""

    variables: pd.Series
    estimates: pd.Series
    subset: tuple[str, ...]
    status: str
    seconds: float


@storable()
@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    """One finished round of design, experiment and fit.

    `fit` is to all data so far, and is None if this round brought no data. An on-line round has `steps` in place of a
    `design`. With rivals, `rival` names the most probable one, to which `fit` belongs; `probabilities` and `fits`
    cover all rivals until one has won.
    """

    number: int
    strategy: str
    datasets: tuple[Dataset, ...]
    fit: Fit | None
    cost: float
    duration: float
    design: Design | None = None
    steps: pd.DataFrame | None = None
    rival: str | None = None
    probabilities: pd.Series | None = None
    fits: dict[str, Fit] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def intervals(fit: Fit, level: float) -> pd.Series:
    """The half-width of each confidence interval as a share of its estimate. It is infinite without an error bar."""
    shares = ((fit.intervals(level)["upper"] - fit.values) / fit.values.abs()).fillna(np.inf)
    return shares[[name for name in shares.index if not is_noise_part(name)]]


def precision(fit: Fit, level: float) -> dict[str, float]:
    """The two figures for which a campaign has targets: the widest interval and the largest correlation."""
    largest = np.abs(np.triu(fit.correlation.to_numpy(), 1)).max()
    return {"interval": float(intervals(fit, level).max()), "correlation": float(largest)}


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CampaignResult(Result):
    """A campaign so far.

    Attributes
    ----------
    rounds : tuple of Round
        The finished rounds.
    reason : str or None
        Why it stopped: "interval", "correlation", "interval and correlation", "no gain" or "budget". It is None while the
        campaign goes on.
    message : str
        The same in a sentence.
    initial : Round or None
        Round 0, which fits the data from before the campaign.
    interval, correlation, level
        The targets of its `Stop`.
    """

    rounds: tuple[Round, ...]
    reason: str | None
    message: str
    seed: int
    initial: Round | None = None
    interval: float | None = None
    correlation: float | None = None
    level: float = 0.95

    def _all(self) -> list[Round]:
        return [item for item in (self.initial, *self.rounds) if item]

    @property
    def fit(self) -> Fit | None:
        """The latest fit."""
        return next((item.fit for item in reversed(self._all()) if item.fit is not None), None)

    @property
    def datasets(self) -> list[Dataset]:
        """All data, each with its experiment. Those from before the campaign come first."""
        return [dataset for item in self._all() for dataset in item.datasets]

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round. `interval` is the widest half-width, as a share of its estimate."""
        rows = []
        for item in self._all():
            row: dict[str, Any] = {"round": item.number, "strategy": item.strategy}
            row["design"] = f"{item.design.criterion}: {item.design.status}" if item.design else ""
            row |= {"interval": np.nan, "correlation": np.nan}
            if item.fit is not None:
                row |= precision(item.fit, self.level)
            if item.probabilities is not None:
                row |= {"rival": item.rival, "probability": item.probabilities.max()}
            rows.append(row | {"cost": item.cost, "duration": item.duration})
        return pd.DataFrame(rows, columns=None if rows else ["round"]).set_index("round")

    def sections(self) -> list[Section]:
        count = len(self.rounds)
        found: list[Section] = [f"Campaign of {count} round{'s' * (count != 1)}: {self.message}"]
        if self._all():
            history = self.history
            idle = [name for name in ("cost", "duration", "design") if not history[name].astype(bool).any()]
            unit = self.fit and self.fit.units.get("time")
            table = history.drop(columns=idle).rename(
                columns={"duration": f"duration ({unit})"} if unit else {}
            )
            found.append(Table("Rounds", table.reset_index(), index=False))
        if self.fit is not None:
            found += self.fit.sections()
        return found + [f"Round {item.number}: {note}" for item in self._all() for note in item.notes]

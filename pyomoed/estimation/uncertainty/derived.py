"""Derived quantities: formulas of a fit's parameters, and of what the model predicts with them.

A quantity g has the standard error sqrt(d' C d), where d is its gradient by the parameters and C their covariance.
Its profile is the least objective S among all parameters that give g a certain value. That needs no constraint. The
minimum of

    S(p) + ((g(p) - z) / s)^2

is the best fit for its own value of g, whatever z and s are (Kreutz, Raue and Timmer 2012). So z is moved outward
step by step, and s is kept small beside the step.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import casadi as ca
import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, finite, listing, quoted, suggestion
from pyomoed.estimation.fit import ON_BOUND, Fit, check_fit, check_level, noise_uncertainty
from pyomoed.estimation.objective.objective import FitObjective, Linearisation, Target
from pyomoed.estimation.objective.prediction import Predicted
from pyomoed.estimation.uncertainty.prediction_error import has_scatter, linear_deviation
from pyomoed.estimation.uncertainty.profiles import (
    FARTHEST,
    Profiler,
    Profiles,
    Ray,
    Traced,
    profile_likelihood,
    radii,
    verdict_on,
)
from pyomoed.estimation.uncertainty.samples import central_values, sources_of
from pyomoed.experiment.binding import bind
from pyomoed.experiment.experiment import Experiment, at_start
from pyomoed.experiment.terms import Term, computed, leaves_of, term
from pyomoed.model.derived_outputs import SymbolicFormula, is_time, single_output
from pyomoed.model.model import Model, as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.system import System
from pyomoed.solvers.executors import run_all
from pyomoed.storage.codec import storable
from pyomoed.typing import Combination, Executor
from pyomoed.units.conversion import units_of

_TIME = "the time"
_STEPS = 120  # of a profile, to either side
# A quantity that follows a step by a smaller share, at no cost, has reached the end of its range.
_STALLED = 1e-3
_ON_EDGE = 1e-3  # a step whose root of the increase is this near to the radius needs no other beside it


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DerivedQuantities(Result):
    """Formulas of a fit's parameters and predictions, with their uncertainty.

    `linear` has the intervals that follow from the `standard_errors`. `profiles` has the curves and the intervals of the
    profile likelihood, if they were computed. A quantity that the data leave open has an infinite standard error.
    """

    values: pd.Series
    standard_errors: pd.Series
    linear: pd.DataFrame
    level: float
    profiles: Profiles | None = None
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    @property
    def intervals(self) -> pd.DataFrame:
        """`lower` and `upper` for each quantity: from its profile, or else the linear ones."""
        return self.linear if self.profiles is None else self.profiles.intervals[["lower", "upper"]]

    def sections(self) -> list[Section]:
        table = pd.DataFrame({"value": self.values, "std. error": self.standard_errors})
        table[[f"{100 * self.level:g} % from", "to"]] = self.intervals
        kind = "linear intervals" if self.profiles is None else "intervals from their profiles"
        verdicts = self.profiles.verdicts if self.profiles else {}
        return [
            "Derived quantities",
            Table(f"Values, with {kind}", table, most=100, units=self.units),
            *(f"{name} {verdict}." for name, verdict in verdicts.items() if verdict != "is identifiable"),
            *self.notes,
        ]


def _own_name(model: Model, name: str) -> str:
    if name.endswith("(0)") and name[:-3] in model.states:
        return name
    return _TIME if is_time(model, name) else single_output(model, name)


class _Run:
    """Some of a model's quantities at one time of one experiment, as functions of a fit's values."""

    def __init__(self, fit: Fit, model: Model, run: Experiment, values: dict[str, float], at: float) -> None:
        self.model, self._run, self.at = model, run, at
        sources = sources_of(list(fit.values.index), values, [run])
        if has_scatter(sources):
            names = listing(name for name, own in sources.items() if len(own) > 1)
            raise ExperimentError(
                f"Each dataset has its own {names}. Say whose holds with dataset=. For a new batch, use prediction_bands."
            )
        self._positions = [fit.position(own[0]) for own in sources.values()]
        self._parameterised = ParameterisedModel(model, list(sources), values, required=False)
        self._offsets = fit.values.to_numpy()[self._positions] - self._parameterised.arguments

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_system"}

    @cached_property
    def _system(self) -> System:
        return self._parameterised.system(self._parameterised.layout(self._run))

    def jets(self, names: list[str], values: np.ndarray) -> np.ndarray:
        """A row for each name: its value, and its gradient by all the fit's values."""
        integration = Integration(self._system, values[self._positions] - self._offsets)
        outputs = [name for name in names if name in self.model.dae.measurable]
        jets = dict(zip((f"{name}(0)" for name in self.model.states), integration.initial_state.states.T))
        jets[_TIME] = np.append(self.at, np.zeros(len(self._positions)))
        if outputs:
            jets |= dict(
                zip(outputs, integration.outputs(outputs, integration.points(np.array([self.at])))[0].T)
            )
        own, found = np.array([jets[name] for name in names]), np.zeros((len(names), 1 + len(values)))
        found[:, 0], found[:, [1 + i for i in self._positions]] = own[:, 0], own[:, 1:]
        return found


class _Formula:
    """One quantity. Its names are the fit's values and constants, or else come from a run."""

    def __init__(self, source: Any, fit: Fit) -> None:
        self._estimated = list(fit.values.index)
        if isinstance(source, str):
            own = [*self._estimated, *fit.constants]
            formula = SymbolicFormula(source, "The quantity", fit.model, own)
            self.text, self.names = source.strip(), formula.names
        elif isinstance(read := term(source, "A quantity"), Term):
            self.text = str(source)
            self.names = list(dict.fromkeys(leaf for leaf in leaves_of(read) if isinstance(leaf, str)))
        else:
            raise ExperimentError(f"A quantity is text or a Pyomo expression, not {quoted(str(source))}.")
        symbols = ca.SX.sym("name", len(self.names))
        known = dict(zip(self.names, ca.vertsplit(symbols)))
        value = ca.SX(formula(known) if isinstance(source, str) else computed(read, float, known))
        self._function = ca.Function(
            "quantity", [symbols], [ca.densify(ca.vertcat(value, ca.gradient(value, symbols)))]
        )
        self._constants = {name: value for name, value in fit.constants.items() if name in self.names}
        self.others = [name for name in self.names if name not in (*self._estimated, *self._constants)]
        self._run: _Run | None = None

    def read_from(self, run: _Run) -> None:
        """Take from a run all that the model knows, since the experiment may set a parameter itself."""
        self.others = [name for name in self.names if name in self.others or run.model.resolve_names(name)]
        self._run, self._read = run, [_own_name(run.model, name) for name in self.others]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The value, followed by its gradient by the fit's values."""
        jets = dict(zip(self._estimated, np.column_stack([values, np.eye(len(values))])))
        jets |= {name: np.append(value, np.zeros(len(values))) for name, value in self._constants.items()}
        if self._run is not None and self.others:
            jets |= dict(zip(self.others, self._run.jets(self._read, values)))
        own = np.reshape([jets[name] for name in self.names], (len(self.names), 1 + len(values)))
        found = np.array(self._function(own[:, 0])).ravel()
        if not (np.isfinite(found).all() and np.isfinite(own).all()):
            raise SimulationError(f"{self.text} or its derivative is not finite.")
        return np.append(found[0], found[1:] @ own[:, 1:])


class _QuantityProfiler(Profiler):
    """A ray's first part is the position of a formula here, and its direction is in that quantity's unit."""

    def __init__(self, fit: Fit, level: float, formulas: list[_Formula], own_radii: np.ndarray) -> None:
        super().__init__(fit, level, 1)
        self._formulas, self._rescaling = formulas, (self.radius / own_radii) ** 2

    def _pulled(
        self, formula: _Formula, start: np.ndarray, wanted: float, slack: float
    ) -> Linearisation | None:
        """The best fit with the quantity drawn towards the `wanted` value."""
        plain, pulled = self.objective, copy(self)

        def at(values: np.ndarray, target: Target, predicted: Predicted | None = None) -> Linearisation:
            local, jet = plain.at(values, target, predicted), formula(values) / slack
            miss = float(jet[0] - wanted / slack)
            return local._replace(
                objective=local.objective + miss**2,
                norm=math.hypot(local.norm, miss),
                b=np.append(local.b, miss),
                A=np.vstack([local.A, jet[1:]]),
            )

        pulled.objective = cast(FitObjective, _WithTerm(plain, at))
        if (found := pulled.best(start, [])) is None:
            return None
        return found._replace(objective=found.objective - found.b[-1] ** 2)

    def _trace(self, ray: Ray) -> Traced:
        (number,), (unit,), beyond = ray
        formula, radius = self._formulas[number], self.radius
        self.objective.restart()
        first, centre = self.objective.at(self.values, self.target), formula(self.values)[0]
        path, predictions, step = [(0.0, 0.0, self.values)], [first.predicted.values], radius / 4

        def tried(start: np.ndarray, reach: float, slack: float) -> tuple[float, float, Linearisation] | None:
            if (found := self._pulled(formula, start, centre + reach * unit, slack * abs(unit))) is None:
                return None
            increase = (found.objective - first.objective) * self._rescaling[number]
            return (formula(found.values)[0] - centre) / unit, increase, found

        how_far = "as far as was tried"
        for _ in range(_STEPS):
            distance, height, values = path[-1]
            if height > (beyond * radius) ** 2 or distance > FARTHEST * max(1.0, abs(centre / unit)):
                how_far *= bool(height <= radius**2)
                break
            found, is_shortest = (
                tried(values, distance + step, step / (3 * radius)),
                step < 1e-6 * (distance + 1),
            )
            rise = math.inf if found is None else math.sqrt(max(found[1], 0)) - math.sqrt(max(height, 0))
            if rise > radius / 2 and not is_shortest:
                step /= 3
                continue
            if found is None or found[0] - distance < _STALLED * step:
                how_far = (
                    "as far as the model can be simulated" if found is None else "up to the end of its range"
                )
                break
            path.append((*found[:2], found[2].values))
            predictions.append(found[2].predicted.values)
            step = min(step, 2 * (found[0] - distance)) * min(4.0, radius / 4 / max(rise, 1e-9))
        # One more step on the edge itself makes the interval's end exact.
        if (edge := self.crossing(path)) is not None:
            k = int(np.searchsorted([own[0] for own in path], edge))
            gap = path[k][0] - path[k - 1][0]
            found = tried(path[k - 1][2], edge, gap / (30 * radius))
            if found is not None and path[k - 1][0] + _ON_EDGE * gap < found[0] < path[k][0] - _ON_EDGE * gap:
                path.insert(k, (*found[:2], found[2].values))
                predictions.insert(k, found[2].predicted.values)
        return Traced(path, how_far, first.objective, predictions)


class _WithTerm:
    """An objective whose `at` is replaced. All else, such as its count of evaluations, is the objective's own."""

    def __init__(self, objective: FitObjective, at: Any) -> None:
        self._objective, self.at = objective, at

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)


def _run_of(
    fit: Fit, needed: list[str], experiment: Experiment | None, dataset: str | None, at: float | None
) -> _Run:
    """Where the quantities come from that are neither estimates nor constants."""
    data = {part.name: part for part in fit.solved.objective.data}
    if dataset is not None and dataset not in data:
        advice = (
            suggestion(str(dataset), data)
            if any(data)
            else "Its only dataset has no name, so leave out dataset=."
        )
        raise ExperimentError(f"The fit has no dataset {dataset!r}. {advice}")
    if dataset is not None and len(fit.variation):
        raise ExperimentError(
            "With variation, derived quantities are those of the typical batch. For one of the fitted batches, use "
            "prediction_bands(dataset=...)."
        )
    part = data[dataset] if dataset is not None else next(iter(data.values()))
    model = part.model if dataset is not None or fit.model is None else fit.model
    read = [_own_name(model, name) for name in needed]
    is_predicted, start = not set(read) <= set(model.parameters), model.dae.start
    if at is not None and start is None:
        raise ExperimentError("The model is static, so it has no times. Leave out at=.")
    if experiment is not None:
        run = bind(model, at_start(experiment) if isinstance(experiment, Experiment) else experiment, at)
    elif start is None and is_predicted and part.inputs:
        raise ExperimentError(
            f"{listing(read)} depends on the inputs. Give them as experiment=Experiment(inputs=...)."
        )
    elif dataset is None and (len(data) > 1 or len(fit.variation)):
        raise ExperimentError(
            f"{listing(read)} differs between experiments. Give experiment=, or the name of a dataset=."
        )
    else:
        run = part.experiment
        run = (
            run
            if at is None or start is None
            else replace(run, duration=max(cast(float, run.duration), at - start))
        )
    end = (start or 0.0) + cast(float, run.duration or 0.0)
    if at is not None and not (start or 0.0) <= at <= end + 1e-9 * (end - (start or 0.0)):
        raise ExperimentError(f"at={at:g} is outside the experiment, which runs from {start:g} to {end:g}.")
    identity = part.identity if dataset is not None or experiment is None else None
    return _Run(fit, model, run, central_values(model, fit, identity), end if at is None else min(at, end))


def _profiles(
    fit: Fit,
    formulas: dict[str, _Formula],
    jets: np.ndarray,
    own_radii: np.ndarray,
    errors: np.ndarray,
    level: float,
    executor: Executor | None,
    progress: bool | None,
) -> Profiles:
    profiler = _QuantityProfiler(fit, level, list(formulas.values()), own_radii)
    # The unit of distance is the standard error, unless that is 0 or far larger than the quantity.
    sizes = np.maximum(np.abs(jets[:, 0]), np.abs(jets[:, 1:] * fit.values.to_numpy()).max(axis=1))
    sizes = np.where(sizes > 0, sizes / 2, np.where((errors > 0) & np.isfinite(errors), errors, 1.0))
    units = np.where(errors > 0, np.minimum(errors, sizes), sizes / 100)
    rays = [([k], np.array([sign * unit]), 1.25) for k, unit in enumerate(units) for sign in (-1, 1)]
    walks = run_all(Profiler.walk, profiler, rays, executor, progress, "profile")
    curves, intervals, verdicts = {}, {}, {}
    for name, centre, unit, down, up in zip(formulas, jets[:, 0], units, walks[::2], walks[1::2]):
        steps = [(-distance, *rest) for distance, *rest in down[0][:0:-1]] + up[0]
        distances, increases, values = map(np.array, zip(*steps))
        curve = pd.DataFrame(values, columns=fit.values.index)
        curve[name], curve["increase"] = centre + unit * distances, increases
        intervals[name], remarks = [centre], []
        for (walk, how_far), sign, side in ((down, -1, "below"), (up, 1, "above")):
            if (distance := profiler.crossing(walk)) is None:
                distance = walk[-1][0] if "range" in how_far else math.inf
                remarks.append(f"the data do not limit it from {side}, {how_far}")
            intervals[name].append(centre + sign * unit * distance)
        curves[name], verdicts[name] = (
            curve,
            verdict_on(name, curve, remarks) if len(curve) > 1 else "does not depend on the estimates",
        )
    return Profiles(
        curves, pd.DataFrame(intervals, ["estimate", "lower", "upper"]).T, verdicts, profiler.radius**2, level
    )


@explained_as_in(profile_likelihood)
def derived_quantities(
    fit: Fit,
    quantities: Combination | Iterable[Combination] | Mapping[str, Combination],
    *,
    experiment: Experiment | None = None,
    dataset: str | None = None,
    at: float | None = None,
    level: float = 0.95,
    profile: bool | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> DerivedQuantities:
    """The value, standard error and profile interval of formulas of a fit's parameters and predictions.

    Parameters
    ----------
    fit : Fit
        A result of `estimate`. One that was loaded from a file serves formulas of its parameters, without profiles.
    quantities : str, Pyomo expression, or list or dict of these
        Formulas such as "Vm / K" or "mu_max * X / Y", in the names of the estimates, the model's other parameters and
        its outputs, initial values such as "X(0)", and the time "t". The keys of a dict name them.
    experiment : Experiment, optional
        The experiment in which outputs are predicted. By default it is that of the fit's only dataset.
    dataset : str, optional
        The name of the fit's dataset whose experiment holds, and whose values of the `per_experiment` parameters.
    at : float, optional
        The time at which outputs are predicted. By default it is the end of the experiment.
    profile : bool, optional
        Whether to compute the profiles, which takes some fifty fits for each quantity. By default they are computed
        for a least-squares fit that holds its data.

    Returns
    -------
    DerivedQuantities
        The values with their standard errors, intervals and profiles.

    Raises
    ------
    ModelError
        A formula cannot be read, or names something that the model lacks.
    ExperimentError
        An output needs an experiment or a dataset, and none is given.
    SimulationError
        A quantity or its derivative is not finite at the estimates.

    Examples
    --------
    The data are simulated.

    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> assays = oed.Measurement(["X", "S"], times=range(1, 9), noise=oed.Noise(absolute=0.02))
    >>> model, run = models.fed_batch(), oed.Experiment(inputs={"Q": 2}, measurements=assays)
    >>> table = oed.synthetic_data(model, run, values={"mu_max": 0.42})
    >>> fit = oed.estimate(model, oed.Dataset(table, run), ["mu_max", "Y"])
    >>> oed.derived_quantities(fit, {"doubling time": "log(2) / mu_max"}).values.round(2).to_dict()
    {'doubling time': 1.65}
    """
    check_fit(fit)
    level, at = check_level(level), None if at is None else finite(at, "at")
    if isinstance(quantities, Mapping):
        formulas = {str(name): _Formula(source, fit) for name, source in quantities.items()}
    else:
        single = hasattr(quantities, "is_expression_type")
        listed = [_Formula(source, fit) for source in ([quantities] if single else as_list(quantities))]
        formulas = {own.text: own for own in listed}
    if not formulas:
        raise ExperimentError('Give at least one quantity, such as "Vm / K".')
    if taken := [
        name for name, own in formulas.items() if name in ("increase", *fit.values.index) and own.text != name
    ]:
        raise ExperimentError(
            f"A quantity cannot be named {taken[0]}, since its profile has a column of that name."
        )
    needed, notes = list(dict.fromkeys(name for own in formulas.values() for name in own.others)), []
    for name in needed if fit.model is None else ():
        known = [*fit.values.index, *fit.constants]
        raise ExperimentError(
            f"{name} is no parameter of this fit, which does not hold its model. {suggestion(name, known)}"
        )
    if needed or experiment is not None or dataset is not None:
        run = _run_of(fit, needed, experiment, dataset, at)
        for own in formulas.values():
            own.read_from(run)
        if not run.model.dae.static and any(
            name not in run.model.parameters and name[-3:] != "(0)" for name in needed
        ):
            notes.append(f"Outputs are predicted at t = {run.at:g}.")
    jets, names = np.array([own(fit.values.to_numpy()) for own in formulas.values()]), list(formulas)
    spread = noise_uncertainty(fit).spread(jets[:, 1:], linear_deviation(fit, jets[:, 1:]))
    # A quantity that depends only on estimates on their bounds has no error bar, just as those have none.
    is_open = (spread.deviation == 0) & jets[:, 1:].any(axis=1)
    centre, (errors, reach) = jets[:, 0], np.where(is_open, np.inf, [spread.deviation, spread.reach(level)])

    acting = fit.values.index[jets[:, 1:].any(axis=0)]
    if held := [name for name in acting if fit.diagnoses.get(name) in ON_BOUND]:
        notes.append(
            f"{listing(held)} is on a bound, and the standard errors take it as known. Only a profile does not."
        )
    if len(fit.variation):
        notes.append("These are the values of the typical batch, without the variation between batches.")
    can_profile = (
        fit.loss == "squares"
        and fit._solved is not None
        and (fit.degrees_of_freedom > 0 or fit.variances.empty)
    )
    profiles = None
    if can_profile if profile is None else profile:
        profiles = _profiles(
            fit, formulas, jets, radii(fit, spread, level), spread.deviation, level, executor, progress
        )
    units = {
        name: unit for name, own in formulas.items() for unit in units_of([own.text], fit.units).values()
    }
    return DerivedQuantities(
        values=pd.Series(centre, names, name="value"),
        standard_errors=pd.Series(errors, names),
        linear=pd.DataFrame({"lower": centre - reach, "upper": centre + reach}, names),
        level=level,
        profiles=profiles and replace(profiles, units=units),
        notes=tuple(notes),
        units=units,
    )

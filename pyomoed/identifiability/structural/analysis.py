"""The function `structural_identifiability`, its result, and the choice between its two methods.

Parameters are locally identifiable if the Jacobian of the outputs' Taylor coefficients by the parameters has full
rank (Pohjanpalo 1978). A vector in the null space of that Jacobian is a change of the parameters that the outputs do
not show. Where there is no series, or it takes too long, simulated sensitivities take the place of the Jacobian.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, SimulationError, SolverError, finite, listing
from pyomoed.identifiability.structural.combinations import CombinationSearch, sums_in
from pyomoed.identifiability.structural.echelon import EXTRA_DIGITS, Undecided, in_doubt, nonzero
from pyomoed.identifiability.structural.numerical_rank import THRESHOLD, numerical_rank
from pyomoed.identifiability.structural.problem import StructuralProblem
from pyomoed.identifiability.structural.proposals import proposed_combinations
from pyomoed.identifiability.structural.series import precision
from pyomoed.identifiability.structural.taylor import Jacobian, NotAnalytic, Taylor
from pyomoed.information.fisher import MESH_ON_TRUST
from pyomoed.model.model import Model
from pyomoed.model.symbols import column
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.control import Deadline, Stopped, seed_or_fresh
from pyomoed.storage.codec import storable
from pyomoed.typing import Combination, Names, Values

# The correct digits to begin with. In a stiff model, each further parameter shows only some digits further down in
# the coefficients.
_DIGITS, _DIGITS_PER_PARAMETER = 40, 3
_SPARE_DIGITS = 20  # of those, so many can be hidden (see `depth`) while a pivot still has enough to settle
_MARGIN = 1.5  # on the hidden digits, since they differ from one random point to the next
_MOST_DIGITS = 1500  # with more, the elementary functions alone take longer than a simulation
_SWITCHES = "The model switches. Branches that were not reached could raise the rank."
_NEGLIGIBLE = (
    "Some terms are too small for the series to show, as a steep switch is long before its time. They could raise "
    "the rank."
)
_ROUNDED = (
    "The verdict hangs on the last digits of the model's constants. What cancels to within their rounding was taken "
    "as 0. To be sure, make such constants mutable Params, and write the formulas between them into the model."
)


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StructuralIdentifiability(Result):
    """The result of `structural_identifiability`.

    `rank` is the number of independent combinations of the `parameters` that the `outputs` determine locally.
    `tied` are the groups that can change together unseen, and `idle` the parameters without influence. Fixing those
    in `to_fix` is one way to make the rest identifiable. `combinations` are identifiable functions of the tied
    parameters, and `proposed` has the verdict on the user's own. `method` is "taylor" or "numerical". Unless
    `conclusive`, the verdict rests on a threshold, on some of the model's branches or terms, or on the rounding of its
    constants, as `notes` explain.
    """

    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    rank: int
    identifiable: tuple[str, ...]
    tied: tuple[tuple[str, ...], ...]
    idle: tuple[str, ...]
    to_fix: tuple[str, ...]
    combinations: tuple[str, ...] = ()
    proposed: dict[str, bool] = field(default_factory=dict)
    method: str
    conclusive: bool
    seed: int
    notes: tuple[str, ...] = ()

    def table(self) -> pd.DataFrame:
        """The verdict on each parameter.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the text column "verdict".
        """
        verdicts = dict.fromkeys(self.identifiable, "identifiable") | dict.fromkeys(self.idle, "no influence")
        for group in self.tied:
            verdicts |= {name: f"tied to {listing(n for n in group if n != name)}" for name in group}
        return pd.DataFrame({"verdict": [verdicts[name] for name in self.parameters]}, self.parameters)

    def sections(self) -> list[Section]:
        size, kind = len(self.parameters), "Structural" if self.method == "taylor" else "Numerical"
        found: list[Section] = [f"{kind} rank {self.rank} of {size} from {listing(self.outputs)}"]
        if self.rank == size:
            found.append("Every parameter is locally identifiable.")
        elif self.identifiable:
            found.append(f"Identifiable: {listing(self.identifiable, 100)}.")
        found += [f"{listing(group, 100)} cannot be told apart." for group in self.tied]
        unnamed = self.rank - len(self.identifiable) - len(self.combinations)
        if self.combinations and not unnamed:
            found.append(f"Of these, only {', '.join(self.combinations)} can be determined.")
        elif self.combinations:
            found.append(f"Of these, {', '.join(self.combinations)} can be determined, and {unnamed} more.")
        elif unnamed:
            found.append(f"They leave {unnamed} identifiable combination{'s' * (unnamed > 1)}.")
        if self.idle:
            found.append(f"Without influence on the outputs: {listing(self.idle, 100)}.")
        if self.to_fix:
            found.append(f"{len(self.to_fix)} must be fixed, for example {listing(self.to_fix, 100)}.")
        if self.proposed:
            verdicts = ["identifiable" if good else "not identifiable" for good in self.proposed.values()]
            table = pd.DataFrame({"verdict": verdicts}, list(self.proposed))
            found.append(Table("Proposed combinations", table))
        return [*found, *self.notes]


def structural_identifiability(
    model: Model,
    outputs: Names,
    parameters: Names,
    *,
    unknown_initial: bool | Names = False,
    inputs: Values | None = None,
    values: Values | None = None,
    combinations: Combination | Iterable[Combination] = (),
    duration: float | None = None,
    seed: int | None = 0,
    time_limit: float | None = 60.0,
) -> StructuralIdentifiability:
    """Find which parameters continuous records of the outputs, without noise, would determine locally.

    The answer is the rank of the Jacobian of the outputs' Taylor coefficients at random parameter values. It is
    computed at two high precisions, and a pivot counts if it is the same at both, and does not come from the rounding
    of the model's constants. If the rank is not full, digits are added until they reach below the smallest term.

    Parameters
    ----------
    model : Model
        The model to analyse.
    outputs : name or list of names
        What is measured.
    parameters : name or list of names
        The unknown parameters. All others count as known.
    unknown_initial : bool, name or list of names
        The states whose initial values are unknown too, or True for all. `"X(0)"` among the parameters does the same.
    inputs : dict, optional
        `{name: number}` for inputs that are held constant. The others may be any smooth, known signal.
    values : dict, optional
        Values of the known parameters and initial states. For unknown ones, they say where the random points lie.
    combinations : str, Pyomo expression, or a list of these
        Functions of the parameters to test, such as `"(1 - Y)*K"`.
    duration : float, optional
        The length of the simulation for a numerical rank. The default is the length of the block's time set.
    seed : int or None
        The seed for the random points. None draws a fresh one.
    time_limit : float or None
        In seconds. After half of it the series gives way to the rank of simulated sensitivities, as it does where the
        outputs have no series. That simulation gets the other half, and at least 10 s.

    Returns
    -------
    StructuralIdentifiability
        The rank, the verdict on each parameter, and the identifiable combinations.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        No output or no parameter is named.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> oed.structural_identifiability(models.respirometer(), "OUR", ["mu_max", "K_S", "X"]).identifiable
    ('K_S',)
    """
    half = None if time_limit is None else finite(time_limit, "time_limit", at_least=0) / 2
    early, seed = Deadline(half), seed_or_fresh(seed)
    problem = StructuralProblem(model, outputs, parameters, unknown_initial, inputs, values, duration)
    analysis = _Analysis(problem, proposed_combinations(problem, combinations), seed, early)
    if model.dae.events:
        return analysis.by_simulation(
            "The series at the start does not tell what the model's events do", half
        )
    try:
        result = analysis.by_series()
    except Stopped:
        reached = analysis.taylor.rank_reached
        reason = "The Taylor series was not finished within the time limit"
        return analysis.by_simulation(reason + (f" (its rank had reached {reached})" * bool(reached)), half)
    except NotAnalytic as cause:
        return analysis.by_simulation(f"There is no Taylor series, because {cause}", half)
    if not {_SWITCHES, _NEGLIGIBLE} & set(result.notes):
        return result
    try:
        simulated = analysis.by_simulation(
            "The series at the start does not tell all that happens later", half
        )
    except (SimulationError, SolverError) as error:
        return replace(result, notes=(*result.notes, f"A simulation to check this failed. {error}"))
    if simulated.rank > result.rank:
        return simulated
    return replace(result, notes=(*result.notes, "A simulation found no higher rank."))


class _Analysis:
    """The two methods for one problem, which draw from one sequence of random numbers."""

    def __init__(
        self, problem: StructuralProblem, proposed: dict[str, ca.SX], seed: int, deadline: Deadline
    ) -> None:
        self._problem, self._proposed, self._seed = problem, proposed, seed
        self._random, self._sums = np.random.default_rng(seed), sums_in(problem)
        self._least_digits = _DIGITS + _DIGITS_PER_PARAMETER * len(problem.parameters)
        self.taylor = Taylor(problem, column([*self._sums.values(), *proposed.values()]), deadline)

    def by_series(self) -> StructuralIdentifiability:
        """The result from the Taylor series, with more digits as long as a pivot stays undecided."""
        accuracy = self._least_digits
        for _ in range(3):
            try:
                first, accuracy = self._deep_enough(accuracy)
                with precision(2 * (accuracy + EXTRA_DIGITS)):
                    return self._by_series(first, accuracy)
            except Undecided:
                accuracy *= 2
        raise NotAnalytic("its coefficients do not settle as digits are added")

    def _shows_all(self, jacobian: Jacobian, accuracy: int) -> bool:
        return jacobian.hidden <= accuracy - self._least_digits + _SPARE_DIGITS

    def _deep_enough(self, accuracy: int) -> tuple[Jacobian, int]:
        """The Jacobian and its accuracy, which is raised until no term is hidden, as far as that can be afforded."""
        found = self._jacobian(accuracy)
        while not self._shows_all(found, accuracy):
            wanted = self._least_digits + _MARGIN * found.hidden
            if wanted > _MOST_DIGITS:
                break
            try:
                found, accuracy = self._jacobian(math.ceil(wanted)), math.ceil(wanted)
            except Stopped:
                break
        return found, accuracy

    def _jacobian(self, accuracy: int, enough: int | None = None) -> Jacobian:
        """The Jacobian at a new random point.

        If that fails, a point nearer the nominal one is as generic, and less likely to leave the equations' domain.
        """
        seed = int(self._random.integers(2**62))
        with precision(2 * (accuracy + EXTRA_DIGITS)):
            try:
                return self.taylor.jacobian(accuracy, 0.1, seed, enough)
            except NotAnalytic:
                return self.taylor.jacobian(accuracy, 0.001, seed, enough)

    def _by_series(self, first: Jacobian, accuracy: int) -> StructuralIdentifiability:
        problem, echelon = self._problem, first.echelon
        names, null_space = problem.parameters, echelon.null_space()
        ties = np.array([nonzero(vector) for vector in null_space]).reshape(-1, len(names))
        rounded = echelon.doubtful_rank if null_space else echelon.doubtful_pivot
        rounded |= any(in_doubt(entry[:, None]) for vector in null_space for entry in vector.T)
        verdicts: dict[str, bool | None] = dict.fromkeys(self._proposed)
        for i, text in enumerate(self._proposed, len(self._sums)):
            gradient = first.gradients[:, i]
            if all(value.is_finite() for value in gradient.flat):
                verdicts[text] = echelon.spans(gradient)
                rounded |= in_doubt(echelon.reduced(gradient))
        doubts = [_SWITCHES] * bool(null_space and first.switches) + [_ROUNDED] * rounded
        doubts += [_NEGLIGIBLE] * (not self._shows_all(first, accuracy))
        source = f"{first.order + 1} {'Taylor coefficients' if problem.dae.states else 'runs'}"
        notes = [
            f"Decided from {source} at random values, with {accuracy} digits or more (seed {self._seed})."
        ]
        result = self._result(
            ties, echelon.free, verdicts, notes + doubts, method="taylor", conclusive=not doubts
        )
        if not result.tied:
            return result
        search = CombinationSearch(names, list(self._sums), first)
        search.add(first)
        try:
            while search.add(self._jacobian(accuracy, echelon.rank)):
                pass
        except (Stopped, NotAnalytic) as cause:
            note = f"The search for combinations ended, because {str(cause) or 'the time was up'}."
            return replace(result, notes=(*result.notes, note))
        found = search.independent([names.index(name) for name in result.identifiable])
        return replace(result, combinations=tuple(found))

    def by_simulation(self, reason: str, seconds: float | None) -> StructuralIdentifiability:
        """The result from simulated sensitivities. `reason` tells the user why the series did not serve."""
        try:
            found = numerical_rank(self._problem, self._random, seconds)
        except SimulationError as error:
            raise SimulationError(
                f"{reason}, and the simulation for a numerical rank failed. {error} Give other values, "
                "a shorter duration or constant inputs."
            ) from None
        verdicts = {text: found.determines(self._problem, item) for text, item in self._proposed.items()}
        sizes = [*found.singular_values, 0.0]
        edge = f"the smallest kept is {sizes[found.rank - 1]:.0e}" if found.rank else "none is kept"
        edge += f" and the largest dropped {sizes[found.rank]:.0e}" * bool(found.null.size)
        notes = [
            f"{reason}. This is the numerical rank of simulated sensitivities, and no proof: singular values "
            f"under {THRESHOLD:g} count as 0, and {edge}. No combinations were sought."
        ]
        if not found.complete:
            notes.append("The time was up before the simulation ended, so the true rank may well be higher.")
        return self._result(found.ties, found.free, verdicts, notes, method="numerical", conclusive=False)

    def _result(
        self, ties: np.ndarray, free: list[int], verdicts: dict[str, Any], notes: list[str], **facts: Any
    ) -> StructuralIdentifiability:
        """The result, from a matrix `ties` in which each row marks parameters that can change together."""
        from scipy.sparse.csgraph import connected_components

        if undefined := [text for text, verdict in verdicts.items() if verdict is None]:
            raise ExperimentError(
                f"The combination '{undefined[0]}' is not defined near the parameters' values."
            )
        names, loose = np.array(self._problem.parameters), ties.any(axis=0)
        labels = connected_components(ties.T.astype(int) @ ties.astype(int), directed=False)[1]
        groups = [tuple(names[labels == label].tolist()) for label in dict.fromkeys(labels[loose])]
        return StructuralIdentifiability(
            parameters=tuple(names.tolist()),
            outputs=tuple(self._problem.outputs),
            rank=len(names) - len(free),
            identifiable=tuple(names[~loose].tolist()),
            tied=tuple(group for group in groups if len(group) > 1),
            idle=tuple(group[0] for group in groups if len(group) == 1),
            to_fix=tuple(names[free].tolist()),
            proposed=verdicts,
            seed=self._seed,
            notes=(*notes, *[MESH_ON_TRUST] * self._problem.model.mesh_on_trust),
            **facts,
        )

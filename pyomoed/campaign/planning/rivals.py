"""The rounds that tell rival models apart, before one of them is calibrated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyomoed.campaign.errors import warnings_as_notes
from pyomoed.campaign.journal.records import OfflinePlan, Round
from pyomoed.campaign.planning.candidate import CandidateModel
from pyomoed.campaign.planning.planner import Planner
from pyomoed.campaign.strategies import Combined, Sequential, Strategy
from pyomoed.discrimination.problem import design_discrimination
from pyomoed.discrimination.rivals import ParameterisedRival, Rival, fit_rivals, named_rivals
from pyomoed.errors import ExperimentError, SolverError
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.experiment.experiment import Experiment


def rival_candidates(rivals: Any, options: Mapping[str, Any], selection: Any) -> list[CandidateModel]:
    named = named_rivals(rivals)
    if "bounds" in options:
        raise ExperimentError("Each Rival has its own bounds, so fit_options takes none.")
    if any(rival.translate for rival in named):
        raise ExperimentError(
            "A campaign cannot use translate: the winner must design in the laboratory's terms."
        )
    parameterised_models = [ParameterisedRival(rival, named) for rival in named]
    return [
        CandidateModel(
            r.model, s.parameters, s.values, r.name, {**options, "bounds": r.bounds}, selection, r, s.own
        )
        for r, s in zip(named, parameterised_models)
    ]


def _rivals(candidates: Sequence[CandidateModel]) -> list[Rival]:
    """The rivals at their newest values."""
    return [replace(candidate.rival, values=candidate.values) for candidate in candidates]


def fit_and_rank(
    candidates: Sequence[CandidateModel], datasets: Sequence[Dataset], seed: int
) -> dict[str, Any]:
    """Fit every rival, and return the fields of a `Round` that hold the fits and probabilities."""
    options = {key: value for key, value in candidates[0].options.items() if key != "bounds"}
    ranking = fit_rivals(_rivals(candidates), datasets, seed=seed, **options)
    if any(fit.status == "interrupted" for fit in ranking.fits.values()):
        raise KeyboardInterrupt
    fits, probabilities = ranking.fits, ranking.probabilities
    leader = probabilities.idxmax()
    return {"fit": fits[leader], "rival": leader, "probabilities": probabilities, "fits": fits}


def reference_candidate(
    candidates: Sequence[CandidateModel], experiments: Sequence[Experiment]
) -> CandidateModel:
    """The candidate whose model writes the run sheet and reads the data.

    It is the only one left or, among several, the first that knows everything that the experiments set.
    """
    for candidate in candidates:
        if len(candidates) == 1 or all(candidate.own(item) == item for item in experiments):
            return candidate
    raise ExperimentError("One rival must know every input, condition and state that the experiment sets.")


def discriminating_plan(
    candidates: Sequence[CandidateModel], planner: Planner, latest: Round | None, strategy: Strategy
) -> OfflinePlan:
    """A round by Box and Hill's criterion, with the strategy's own options for the search.

    `planner` is that of the reference candidate.
    """
    rivals = _rivals(candidates)
    if latest is not None and latest.probabilities is not None:
        rivals = [
            replace(r, prior=latest.fits[str(r.name)], probability=float(latest.probabilities[r.name]))
            for r in rivals
        ]
    options = getattr(strategy.then if isinstance(strategy, Combined) else strategy, "options", {})
    search = {key: value for key, value in options.items() if key != "scaled"}
    try:
        with warnings_as_notes() as notes:
            design = design_discrimination(
                rivals, planner.experiments, constraints=planner.constraints, seed=planner.seed, **search
            )
    except SolverError as error:
        # Nested models agree at their first guesses, and only data can move them apart.
        plan = planner.offline(Sequential(options=options))
        return replace(plan, notes=(f"{error} So the round is D-optimal for {plan.rival}.", *plan.notes))
    return planner.finished("discrimination", design, notes)

"""The rounds that tell rival models apart, before one of them is calibrated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyomoed.campaign.journal.records import OfflinePlan, Round
from pyomoed.campaign.planning.knowledge import Subject, noting
from pyomoed.campaign.planning.planner import Planner
from pyomoed.campaign.strategies import Combined, Sequential, Strategy
from pyomoed.discrimination.problem import design_discrimination
from pyomoed.discrimination.rivals import ParameterisedRival, Rival, fit_rivals, named_rivals
from pyomoed.errors import ExperimentError, SolverError
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.experiment.experiment import Experiment


def rival_subjects(rivals: Any, options: Mapping[str, Any], selection: Any) -> list[Subject]:
    named = named_rivals(rivals)
    if "bounds" in options:
        raise ExperimentError("Each Rival has its own bounds, so fit_options takes none.")
    if any(rival.translate for rival in named):
        raise ExperimentError(
            "A campaign cannot use translate: the winner must design in the laboratory's terms."
        )
    parameterised_models = [ParameterisedRival(rival, named) for rival in named]
    return [
        Subject(r.model, s.parameters, s.values, r.name, {**options, "bounds": r.bounds}, selection, r, s.own)
        for r, s in zip(named, parameterised_models)
    ]


def _rival(subject: Subject) -> Rival:
    return replace(subject.rival, values=subject.values)


def compared(subjects: Sequence[Subject], datasets: Sequence[Dataset], seed: int) -> dict[str, Any]:
    """The fields of a `Round`."""
    options = {key: value for key, value in subjects[0].options.items() if key != "bounds"}
    ranking = fit_rivals(list(map(_rival, subjects)), datasets, seed=seed, **options)
    if any(fit.status == "interrupted" for fit in ranking.fits.values()):
        raise KeyboardInterrupt
    leader = ranking.probabilities.idxmax()
    return {
        "fit": ranking.fits[leader],
        "rival": leader,
        "probabilities": ranking.probabilities,
        "fits": ranking.fits,
    }


def reader(subjects: Sequence[Subject], experiments: Sequence[Experiment]) -> Subject:
    """The winner; or while there are several, one that knows all that the experiments do, and writes the run sheet."""
    for subject in subjects:
        if len(subjects) == 1 or all(subject.own(item) == item for item in experiments):
            return subject
    raise ExperimentError("One rival must know every input, condition and state that the experiment sets.")


def discriminating_plan(
    subjects: Sequence[Subject], planner: Planner, latest: Round | None, strategy: Strategy
) -> OfflinePlan:
    """By Box and Hill's criterion, with the strategy's own options for the search. `planner` is the reader's."""
    rivals = list(map(_rival, subjects))
    if latest is not None and latest.probabilities is not None:
        rivals = [
            replace(r, prior=latest.fits[str(r.name)], probability=float(latest.probabilities[r.name]))
            for r in rivals
        ]
    options = getattr(strategy.then if isinstance(strategy, Combined) else strategy, "options", {})
    search = {key: value for key, value in options.items() if key != "scaled"}
    try:
        with noting() as notes:
            design = design_discrimination(
                rivals, planner.experiments, constraints=planner.constraints, seed=planner.seed, **search
            )
    except SolverError as error:
        # Nested models agree at their first guesses, and only data can move them apart.
        plan = planner.offline(Sequential(options=options))
        return replace(plan, notes=(f"{error} So the round is D-optimal for {plan.rival}.", *plan.notes))
    return planner.finished("discrimination", design, notes)

"""The loop of a campaign: design, run, fit to all data so far, and decide whether to go on."""

from __future__ import annotations

import contextlib
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.campaign.arguments import candidate_models, check_candidate
from pyomoed.campaign.errors import CampaignError, warnings_as_notes
from pyomoed.campaign.journal.audit import Edit, add_checksums, edits
from pyomoed.campaign.journal.fingerprint import changes, fingerprint
from pyomoed.campaign.journal.journal import Journal
from pyomoed.campaign.journal.records import CampaignIdentity, CampaignResult, OfflinePlan, OnlinePlan, Round
from pyomoed.campaign.laboratories.laboratory import Laboratory, Request
from pyomoed.campaign.planning.candidate import CandidateModel
from pyomoed.campaign.planning.planner import Planner
from pyomoed.campaign.planning.rivals import discriminating_plan, fit_and_rank, reference_candidate
from pyomoed.campaign.planning.stopping import Stop, Verdict, is_decided, overspending, verdict
from pyomoed.campaign.rounds import OfflineRound, OnlineRound, OpenRound
from pyomoed.campaign.strategies import Sequential, Strategy
from pyomoed.data.table import read_table
from pyomoed.design.formulation.relations import checked_constraints
from pyomoed.discrimination.rivals import Rival
from pyomoed.errors import DataError, ExperimentError, PyomoedError, listing, warn
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import observations_of
from pyomoed.experiment.experiment import several
from pyomoed.information.fisher import experiment_list
from pyomoed.model.model import Model
from pyomoed.solvers.control import progress_bar, seed_or_fresh
from pyomoed.typing import Datasets, DesignConstraints, Experiments, FilePath, Names, Values


class Campaign:
    """Rounds of design, experiment and fit, kept in `folder`. The same call in another process resumes them.

    The blanks, strategy, stop and options may change when a campaign is resumed; a round that was handed out is
    finished as it was designed. The model, parameters, fixed values and earlier data may not change.

    Parameters
    ----------
    model : Model or list of Rival
        The model to calibrate. Rivals are discriminated first, and bring their own parameters and values.
    experiments : Experiment or list of Experiment
        The blanks to fill in each round. A list makes a round of several experiments. Every measurement must state
        its noise.
    parameters : Names, optional
        The parameters to estimate. Leave it out with rivals.
    folder : FilePath
        The folder of the journal, in which everything is written as it happens.
    strategy : Sequential, AntiCorrelation, PAC, Online or Combined, optional
        How each experiment is chosen. The default is `Sequential()`.
    stop : Stop, optional
        The targets and budgets. The default is ten rounds.
    values : Values, optional
        The first guess, and values for parameters that stay fixed.
    datasets : Dataset or list of Dataset
        Data from before the campaign. They are fitted first, as round 0.
    constraints : DesignConstraints
        Comparisons among the design variables, such as `a + b <= 5`.
    select : bool or dict
        True, or keywords of `select_parameters`, to choose the parameters anew in each round.
    fit_options : dict, optional
        Further keywords of `estimate`, such as `bounds`, `log` and `prior`.
    seed : int or None
        The seed of the searches and fits. None draws one, which the result names.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        A measurement states no noise, or the strategy does not suit the blanks.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> model, blanks = models.respirometer(), oed.Experiment(
    ...     duration=40,
    ...     initial={"S": oed.Free(5, 50)},
    ...     measurements=oed.Measurement("OUR", times=oed.Every(1), noise=oed.Noise(absolute=0.01)),
    ... )
    >>> strategy, stop = oed.Sequential(options={"starts": 1}), oed.Stop(interval=0.2)
    >>> campaign = oed.Campaign(model, blanks, ["mu_max", "K_S"], folder="journal", strategy=strategy, stop=stop)
    >>> campaign.run(oed.SimulatedLaboratory(model)).reason
    'interval'
    """

    def __init__(
        self,
        model: Model | Sequence[Rival],
        experiments: Experiments,
        parameters: Names | None = None,
        *,
        folder: FilePath,
        strategy: Strategy | None = None,
        stop: Stop | None = None,
        values: Values | None = None,
        datasets: Datasets = (),
        constraints: DesignConstraints = (),
        select: bool | Mapping[str, Any] = False,
        fit_options: Mapping[str, Any] | None = None,
        seed: int | None = 0,
    ) -> None:
        self._candidates = candidate_models(model, parameters, values, select, fit_options)
        self._experiments, self._constraints = experiment_list(experiments), checked_constraints(constraints)
        if any(not isinstance(own.repeats, int) or own.repeats != 1 for own in self._experiments):
            raise ExperimentError(
                "A campaign sends each batch by itself. List an experiment twice in place of repeats=2."
            )
        self._strategy = Sequential() if strategy is None else strategy
        self._stop = Stop() if stop is None else stop
        if not isinstance(self._stop, Stop):
            raise ExperimentError(f"stop must be a Stop, such as Stop(interval=0.2), not {stop!r}.")
        self._seed = seed_or_fresh(seed)
        self._earlier = several(datasets, Dataset, "datasets")
        if any(dataset.model is not None for dataset in self._earlier):
            raise ExperimentError("A campaign cannot keep a dataset that has a model of its own.")
        for candidate in self._candidates:
            check_candidate(candidate, self._experiments, self._constraints, self._strategy)
            if self._earlier:
                observations_of(candidate.model, candidate.own_data(self._earlier))
        reference_candidate(self._candidates, self._experiments)
        self._journal = Journal(folder)
        self._identity = CampaignIdentity(
            id=secrets.token_hex(4),
            parameters={c.name or "": sorted(c.parameters) for c in self._candidates},
            models={c.name or "": fingerprint(c.model, c.parameters, c.values) for c in self._candidates},
            datasets=self._earlier,
        )
        self._rounds: list[Round] = []
        self._current: OpenRound | None = None
        self._read_journal()

    def run(self, laboratory: Laboratory, *, progress: bool | None = None) -> CampaignResult:
        """Go on until the campaign stops. After any error or crash, calling it again goes on from there.

        Parameters
        ----------
        laboratory : Laboratory
            Carries out each request and returns its data.
        progress : bool, optional
            Whether to show a progress bar. By default there is one on a terminal and in a notebook.

        Returns
        -------
        CampaignResult
            All rounds, and the reason for stopping.

        Raises
        ------
        CampaignError
            Another process drives the campaign, or the journal belongs to another model.
        DataError
            A file of the journal is damaged or was edited.
        LaboratoryError
            The laboratory gave no result.
        """
        if not callable(getattr(laboratory, "run", None)):
            raise ExperimentError(f"A laboratory has a method run(request), and {laboratory!r} has none.")
        with self._locked(), progress_bar(progress, None, "request") as bar:
            while current := self._advance():
                request = current.send()
                current.receive(request, laboratory.run(request))
                bar.update()
            return self._result()

    def ask(self) -> Request | None:
        """Find out what to run next.

        Returns
        -------
        Request or None
            The same request until its data are handed in, and None once the campaign has stopped.

        Raises
        ------
        CampaignError
            Another process drives the campaign, or the journal belongs to another model.
        DataError
            A file of the journal is damaged or was edited.
        """
        with self._locked():
            current = self._advance()
            return None if current is None else current.send()

    def tell(self, id: str, data: pd.DataFrame | FilePath) -> CampaignResult:
        """Hand in the data of a request, and fit if that completes the round.

        Parameters
        ----------
        id : str
            The id of the request that `ask` gave.
        data : DataFrame or FilePath
            The samples, as a table or as a file that `read_table` reads, such as the filled run sheet.

        Returns
        -------
        CampaignResult
            The rounds that are finished.

        Raises
        ------
        CampaignError
            The campaign is not waiting for this id.
        DataError
            The data do not suit the request.
        """
        with self._locked():
            current = self._waiting()
            request = current.send()
            if id != request.id:
                raise CampaignError(
                    f"The campaign is waiting for the data of {request.id}, not of {id!r:.120}."
                )
            current.receive(request, read_table(data) if isinstance(data, (str, os.PathLike)) else data)
            if current.complete:
                self._close(current)
            return self._result()

    def abandon(self) -> CampaignResult:
        """Give up the request that is out, and end its round with the data that it has. The round counts as spent.

        Returns
        -------
        CampaignResult
            The rounds that are finished, this one included.

        Raises
        ------
        CampaignError
            No request is out, or another process drives the campaign.
        DataError
            A file of the journal is damaged or was edited.
        """
        with self._locked():
            current = self._waiting()
            current.journal.discard_unfinished_data()
            current.journal.write(current.sent, "abandoned.json")
            self._close(current)
            return self._result()

    def accept_edits(self) -> CampaignResult:
        """Take over the corrections that were made in the journal's data files.

        The finished rounds from the first corrected one on are fitted again. Their designs stay as they were run.

        Returns
        -------
        CampaignResult
            The rounds that are finished.

        Raises
        ------
        CampaignError
            Another process drives the campaign, or the journal belongs to another model.
        DataError
            An edited file cannot serve as data.
        """
        with self._locked(check=False):
            found = self._edits()
            tables = [self._as_planned(edit.round).correction(edit.name) for edit in found]
            if finished := [edit.round for edit in found if edit.round < self._number]:
                # Written first, so that after a crash the next call makes up for the fits.
                self._journal.write(min(*finished, self._first_stale()), "refit.json")
            for edit, table in zip(found, tables):
                self._journal.of_round(edit.round).record_values(table, edit.name)
            self._refit()
            return self._result()

    def restore_data(self) -> list[Path]:
        """Put the recorded values back into the journal's data files that were edited, damaged or deleted.

        What such a file held is kept beside it, under a name such as `data-001 (2).csv`.

        Returns
        -------
        list of Path
            The files that were restored.

        Raises
        ------
        CampaignError
            Another process drives the campaign, or the journal belongs to another model.
        DataError
            A file cannot be replaced, or its recorded values are damaged.
        """
        with self._locked(check=False):
            restored = []
            for edit in self._edits():
                (journal := self._journal.of_round(edit.round)).restore_data(edit.name)
                restored.append(journal.folder / edit.name)
            return restored

    def result(self) -> CampaignResult:
        """Read how far the campaign is. This may be called while another process drives the campaign.

        Returns
        -------
        CampaignResult
            The rounds that are finished.

        Raises
        ------
        CampaignError
            The journal belongs to another model.
        DataError
            A file of the journal is damaged.
        """
        self._read_journal(afresh=True)
        for edit in self._edits():
            warn(edit.message)
        if self._journal.has("refit.json"):
            warn("The fits do not yet include the latest corrections. accept_edits() completes them.")
        return self._result()

    def __repr__(self) -> str:
        return f"Campaign(in {self._journal.folder})"

    @contextlib.contextmanager
    def _locked(self, *, check: bool = True) -> Iterator[None]:
        """Hold the journal's lock, with this object brought up to date and the campaign's identity written.

        With `check`, no data file may have been edited.
        """
        with self._journal.locked():
            self._read_journal(afresh=True)
            if not self._journal.has("campaign.json"):
                self._journal.write(self._identity, "campaign.json")
            add_checksums(self._journal, self._rounds, self._number)
            if check:
                self._refuse_edits()
                self._refit()
            yield

    def _edits(self) -> list[Edit]:
        return edits(self._journal, self._number)

    def _refuse_edits(self) -> None:
        if found := self._edits():
            others = listing(
                f"{self._journal.of_round(edit.round).folder.name}/{edit.name}" for edit in found[1:]
            )
            raise DataError(found[0].message + f" This also concerns {others}." * (len(found) > 1))

    def _first_stale(self) -> int:
        """The first round whose fit may not include a correction, or else the round that is not finished."""
        return self._journal.read(int, "refit.json") if self._journal.has("refit.json") else self._number

    def _refit(self) -> None:
        """Fit the rounds again whose data, or whose predecessors' data, have been corrected."""
        if not self._journal.has("refit.json"):
            return
        for number in range(max(self._first_stale(), 1), self._number):
            current = self._as_planned(number)
            fitted = next(item.datasets for item in self._rounds if item.number == number)
            self._rounds = [item for item in self._rounds if item.number < number]
            self._close(current, None if current.corrected() else list(fitted))
        self._journal.discard("refit.json")

    def _read_journal(self, *, afresh: bool = False) -> None:
        """Catch up with the journal, which another process may have moved on.

        `afresh` also reads the rounds that are known already, which that process may have fitted again.
        """
        journal, begun, self._current = self._journal, self._journal.last_round(), None
        if not journal.has("campaign.json"):
            if begun or self._rounds:
                raise CampaignError(
                    f"{journal.folder / 'campaign.json'} is missing. Restore it, or use a new folder."
                )
            return
        stored = journal.read(CampaignIdentity, "campaign.json")
        if changed := changes(stored, self._identity):
            raise CampaignError(
                f"The campaign in {journal.folder} began with something else: {listing(changed, 4)} changed. "
                "Undo that, or start in a new folder and keep the data with "
                f"datasets=load({str(journal.folder / 'result.json')!r}).datasets."
            )
        self._identity = stored
        if afresh:
            self._rounds = []
        while self._round_journal.has("round.json"):
            self._rounds.append(self._round_journal.read(Round, "round.json"))
        if begun > self._number or (begun == self._number > 0 and not self._round_journal.has("plan.json")):
            raise CampaignError(f"Files of {self._round_journal.folder} are missing. Restore them.")

    @property
    def _number(self) -> int:
        """The number of the first round that is not finished. Round 0 fits the earlier data."""
        return len(self._rounds) + (not self._earlier)

    @property
    def _round_journal(self) -> Journal:
        return self._journal.of_round(self._number)

    def _round_seed(self) -> int:
        return int(np.random.SeedSequence([self._seed, self._number]).generate_state(1)[0] >> 1)

    def _latest(self) -> Round | None:
        """The last round that has a fit."""
        return next((item for item in reversed(self._rounds) if item.fit is not None), None)

    def _datasets(self) -> list[Dataset]:
        return [dataset for item in self._rounds for dataset in item.datasets]

    def _contenders(self) -> list[CandidateModel]:
        """The candidates at their newest values: all rivals until one has won, and then only the winner."""
        latest = self._latest()
        if latest is None or latest.fit is None:
            return self._candidates
        if is_decided(self._stop, latest):
            return [c.after(latest.fit) for c in self._candidates if c.name == latest.rival]
        return [c.after(latest.fits[c.name or ""]) for c in self._candidates]

    def _as_given(self, name: str | None) -> CandidateModel:
        """The candidate of this name, at the values that the user gave."""
        return next(candidate for candidate in self._candidates if candidate.name == name)

    def _open(self) -> OpenRound | None:
        """The round that has a plan and is not finished."""
        return self._as_planned(self._number) if self._round_journal.has("plan.json") else None

    def _as_planned(self, number: int) -> OpenRound:
        """A round with its requests and its data files, whether or not it is finished."""
        journal = self._journal.of_round(number)
        plan, name = journal.read((OfflinePlan, OnlinePlan), "plan.json"), f"{self._identity.id}-{number:03d}"
        if isinstance(plan, OnlinePlan):
            winner = next((item.rival for item in self._rounds if item.number == number), None)
            candidate = self._as_given(winner) if winner else self._contenders()[0]
            return OnlineRound(journal, name, number, candidate.model, plan)
        return OfflineRound(journal, name, number, self._as_given(plan.rival).model, plan)

    def _begun(self) -> OpenRound | None:
        """The open round, if any of it has been handed out."""
        if self._current is None or self._current.number != self._number:
            found = self._open()
            self._current = found if found and found.sent else None
        return self._current

    def _waiting(self) -> OpenRound:
        """The open round, which must have a request that waits for its data."""
        current = self._begun()
        if current is None or current.complete or current.sent == current.received:
            raise CampaignError(
                "No request is waiting for its data. They were handed in already, or ask() comes first."
            )
        return current

    def _verdict(self) -> Verdict | None:
        """Why the campaign stops here, or None if it goes on. A round that has begun is always finished."""
        if self._begun():
            return None
        if found := verdict(self._stop, self._rounds):
            return found
        if (planned := self._open()) is None:
            return None
        return overspending(self._stop, self._rounds, **planned.expense(planned.count))

    def _advance(self) -> OpenRound | None:
        """Fit and design until the laboratory is needed. Return the round that needs it, or None at the end."""
        if self._number == 0:
            self._record(list(self._earlier), {}, [], strategy="earlier data", cost=0.0, duration=0.0)
        if (current := self._begun()) and current.complete:
            self._close(current)
            self._refuse_edits()  # a run can last for weeks, and the next design rests on all its data
        if not self._begun() and not verdict(self._stop, self._rounds):
            # A plan that was never handed out is made again, since the blanks or the strategy may have changed.
            self._round_journal.discard("move-001.json")
            self._round_journal.write(self._plan(), "plan.json")
        if self._verdict():
            self._journal.write_summary(self._result(), "result.json")
            return None
        self._current = self._begun() or self._open()
        return self._current

    def _plan(self) -> OfflinePlan | OnlinePlan:
        contenders, latest = self._contenders(), self._latest()
        candidate = reference_candidate(contenders, self._experiments)
        planner = Planner(
            candidate,
            tuple(map(candidate.own, self._experiments)),
            self._constraints,
            candidate.own_data(self._datasets()),
            fit=None if latest is None else latest.fits.get(candidate.name or "", latest.fit),
            used=[item.strategy for item in self._rounds],
            guess=self._as_given(candidate.name).values,
            seed=self._round_seed(),
        )
        if len(contenders) > 1:
            return discriminating_plan(contenders, planner, latest, self._strategy)
        return planner.plan(self._strategy)

    def _close(self, current: OpenRound, datasets: list[Dataset] | None = None) -> None:
        """End the round with the data that it has, or with the `datasets` of its earlier fit."""
        facts = {**current.facts(), **current.expense(current.sent)}
        taken = {dataset.name for dataset in self._earlier}  # which may come from another campaign
        suffix = f" of {self._identity.id}"
        datasets = current.datasets() if datasets is None else datasets
        new = [replace(d, name=f"{d.name}{suffix}") if d.name in taken else d for d in datasets]
        self._record(new, current.estimates(), current.notes(), **facts)

    def _record(
        self, new: list[Dataset], estimates: dict[str, float], notes: list[str], **facts: Any
    ) -> None:
        """Fit all data, the `new` ones included, and write the finished round. `facts` are further fields of it."""
        contenders, datasets, number = self._contenders(), [*self._datasets(), *new], self._number
        fitted: dict[str, Any] = {"fit": None}
        try:
            with warnings_as_notes() as warned:
                if new and len(contenders) > 1:
                    fitted = fit_and_rank(contenders, datasets, self._round_seed())
                elif new:
                    fit = contenders[0].at(estimates).fit(datasets, self._round_seed())
                    fitted = {"fit": fit, "rival": contenders[0].name}
        except PyomoedError as error:
            raise CampaignError(
                f"The fit of round {number} failed. {error} The data are safe in {self._journal.folder}: "
                "change fit_options or select, and go on."
            ) from error
        fit = fitted["fit"]
        if fit is not None and fit.status == "interrupted":
            raise KeyboardInterrupt
        owner = next((c for c in contenders if c.name == fitted.get("rival")), contenders[0])
        if fit is not None and (held := [name for name in owner.parameters if name not in fit.values.index]):
            warned.append(f"{listing(held, 20)} could not be selected, and kept the last value.")
        distinct = tuple(dict.fromkeys(notes + warned))
        record = Round(number=number, datasets=tuple(new), notes=distinct, **facts, **fitted)
        self._round_journal.write(record, "round.json")
        self._read_journal()  # so that what follows rests on the journal alone, as it would after a crash
        self._journal.write_summary(self._result(), "result.json")

    def _with_models(self, item: Round) -> Round:
        """The round with the model put back into its fit and design, since the journal stores no models."""
        model = next((c.model for c in self._candidates if c.name == item.rival), None)
        if item.design and item.strategy != "discrimination":
            item = replace(item, design=replace(item.design, model=model))
        return replace(item, fit=item.fit and replace(item.fit, model=model))

    def _result(self) -> CampaignResult:
        found, stop = self._verdict(), self._stop
        rounds = [self._with_models(item) for item in self._rounds]
        return CampaignResult(
            rounds=tuple(item for item in rounds if item.number),
            initial=next((item for item in rounds if not item.number), None),
            reason=found.reason if found else None,
            message=found.message if found else "it goes on.",
            seed=self._seed,
            interval=stop.interval,
            correlation=stop.correlation,
            level=stop.level,
        )

"""The driver takes one study from start to finish.

It takes the store's *lease*, which keeps other drivers out, and brings in existing runs. It then tries the method's
*designs* in turn, each a larger plan of points than the last. For each design it:

1. finds the *gaps*, which are the planned points that have no good value;
2. checks that the model is still the one that made the stored runs;
3. runs the gaps, and then any points that a goal chooses (the *loop*);
4. fits and validates a surrogate, and stores that.

A *stream* is one net or list of points. A *parcel* is the model in the form in which tasks get it.

The order of the writes to the store matters. A study may be interrupted at any moment, and must then resume without
losing a finished model run.
"""

import contextlib
import itertools
import shutil
import tempfile
import warnings
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._answers.fit import Fit, poor_fit_note
from .._answers.goal_answer import GoalAnswer
from .._answers.stored import fit_record
from .._data.dataset import Dataset
from .._data.noise_evidence import judged_layout
from .._data.record import KEPT_VALUES, SAVED_NUMBERS, Record, StoreRecord, start_seeding
from .._design.goals.goal import search_for
from .._errors import DamagedError, DistnetError, DistnetWarning
from .._models.callers import Calling
from .._models.model import Model
from .._problem.outputs import Outputs
from .._problem.results import Result
from .._store.design import Design
from .._store.fits import keep_only
from .._store.lease import Lease
from .._store.location import Location
from .._store.reasons import read_failures, without_secrets
from .._store.root import FORMAT
from .._store.run import RunStore
from .._store.scratch import clear_scratch
from .clusters.executor import Cluster
from .compiling import compiling_ahead
from .datasets import gather_dataset
from .executors import Executor
from .pipeline import Pipeline, fit_key
from .progress import Progress
from .sampling.model_check import CheckCalls, ModelCheck, rerun, telling_witnesses, wider_witnesses
from .sampling.pace import Pace
from .sampling.probing import points_to_hold
from .sampling.settling import settle
from .sampling.shipping import Parcel, Problem, keep_here, ship
from .sampling.slow_calls import SlowCallMonitor
from .sampling.stage import Sampling, WaitingError
from .sampling.survey import Gaps, gaps_without_existing
from .study import Study

if TYPE_CHECKING:
    from .loop import Loop
    from .noise_probe import NoiseProbe

# Attempts at one design. Each attempt repairs the damage to the store that ended the one before.
_ATTEMPTS = 3
# Failed points that are saved with the surrogate. The store keeps the full list.
_KEPT_FAILURES = 50
# Characters that are saved of the reason for each of these failures.
_REASON_LENGTH = 300
# The shortest time to aim for in a block of runs. A write to a remote store costs more, so its blocks are longer.
_LOCAL_BLOCK_SECONDS = 0.25
_REMOTE_BLOCK_SECONDS = 2.0


def _failed_in_words(location: Location, failed: dict[int, np.ndarray]) -> list[list[str]]:
    """Return the first failed points as ``[where, reason]`` pairs, to be saved with the surrogate as JSON."""
    failures = (failure for failure in read_failures(location) if failure.number in failed.get(failure.stream, ()))
    pairs = []
    for failure in itertools.islice(failures, _KEPT_FAILURES):
        first_line = failure.reason.partition("\n")[0]
        pairs.append([failure.where, first_line[:_REASON_LENGTH]])
    return pairs


class Driver:
    """Runs one study. The constructor refuses what can be refused without running the model, and `run` does the work.

    Without a `model`, the results come from outside, through the store. Without a `location`, the store is temporary.
    With `check`, the model is run again at some stored points, to refuse one that has changed.
    """

    def __init__(
        self,
        model: Model | None,
        calling: Calling,
        study: Study,
        location: Location | None,
        executor: Executor,
        *,
        show_progress: bool | None,
        check: bool,
    ) -> None:
        self._model = model
        self._study = study
        self._location = location
        self.executor = executor
        self.progress = Progress(executor, show_progress)
        self._calling = replace(calling, on_cluster=isinstance(executor, Cluster))
        self._parcel: Problem | Parcel | None = None  # the model as the workers get it
        self._notes: list[str] = []  # on the latest fit
        self._source_notes: list[str] = []  # on the existing runs
        self._silent_notes: list[str] = []  # saved with the fit, but not raised as warnings
        self._must_check_model = check  # only until the first design has passed the check
        self._checks_batches = check
        is_remote = location is not None and location.folder is None
        block_seconds = _REMOTE_BLOCK_SECONDS if is_remote else _LOCAL_BLOCK_SECONDS
        self._pace = Pace(block_seconds, vectorized=model is not None and model.takes_batches)
        self._spare_seeds = itertools.count()
        self._design: Design  # the latest one as it was run, with any repeats
        if model is None and location is None:
            raise DistnetError("Without a model, give the store that holds the ingested results.")
        stored = study.stored(location) if location else None
        self._check_feasible(stored.outputs if stored and stored.outputs else None)

    def _check_feasible(self, outputs: Outputs | None) -> None:
        """Refuse a study that would exceed its limits, or whose goal does not suit the `outputs`.

        This is called at the start, and again as soon as the outputs are known.
        """
        study = self._study
        location = self._location or Location(tempfile.gettempdir(), temporary=True)
        given_names = self._model.naming.given if self._model else None
        assumed_outputs = Outputs(list(given_names or ["y"]))
        study.enforce_limits(location, self.executor.memory_per_slot(), outputs or assumed_outputs)
        if not outputs:
            return
        goal = study.method.goal
        stored = study.stored(self._location) if self._location and goal else None
        outputs = outputs.with_coords(study.coords or (stored.coords if stored else ()))
        if goal:
            search_for(goal, study.inputs, outputs)  # raises if the goal does not suit them

    def run(self) -> tuple[Fit, Record | None]:
        """Run the study, and return its fit and its runs. The runs are None if a temporary store held too many."""
        with contextlib.ExitStack() as self._cleanup:
            location = self._location
            if location is None:
                location = Location(tempfile.mkdtemp(prefix="distnet-"), temporary=True)
                self._cleanup.callback(shutil.rmtree, str(location.folder), ignore_errors=True)
            self._lease = Lease(location, self.progress.snapshot, self.executor.stop.set)
            try:
                self._cleanup.enter_context(self._lease)
                self._cleanup.enter_context(compiling_ahead(self._study.method.describe()["method"]))
                if self._model:
                    self._cleanup.callback(self._model.tidy)
                fit, record = self._run_designs(location)
            except BaseException as error:
                self._report(error)
                if self._lease.lost:
                    raise self._lease.busy() from None
                raise
            self.progress.finish("finished")
        for note in self._notes:
            if note not in self._silent_notes:
                warnings.warn(note, DistnetWarning, stacklevel=4)
        return fit, record

    def _report(self, error: BaseException) -> None:
        """Set the final status of a study that ended with this error."""
        if isinstance(error, KeyboardInterrupt | CancelledError):
            advice = "Pass a store to keep the evaluations of an interrupted run."
            if self._location:
                advice = f"Finished evaluations are in {self._location}. Run the same command again to resume."
            error.add_note(advice)
            self.progress.finish("cancelled" if isinstance(error, CancelledError) else "interrupted", advice)
        else:
            # The status is stored, and an unknown error's text might hold anything.
            message = str(error).partition("\n")[0] if isinstance(error, DistnetError) else type(error).__name__
            if self._location:
                [message] = without_secrets([message], self._location)
            self.progress.finish("waiting" if isinstance(error, WaitingError) else "failed", message)

    def _run_designs(self, location: Location) -> tuple[Fit, Record | None]:
        """Run ever larger designs, until the method is satisfied with the fit or has no design left."""
        store = self._study.open(location)
        if self._study.sources or store.extent.existing:
            self._take_existing(store)
        for design in self._study.designs(store):
            fit = self._run_design_with_repairs(store, design)
            if not self._study.method.shortfall(fit):
                break

        assert store.outputs is not None
        outputs = store.outputs.with_coords(self._study.coords or store.coords)
        record = StoreRecord(store, self._study.inputs, self._design, outputs)
        value_count = fit.evaluations * store.outputs.width
        most_in_memory = KEPT_VALUES if location.temporary else SAVED_NUMBERS
        if value_count <= most_in_memory:
            return fit, record.held()
        return fit, None if location.temporary else record

    def _run_design_with_repairs(self, store: RunStore, design: Design) -> Fit:
        """Start a design again if the store is damaged while it runs. The next attempt finds and repairs the damage."""
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(DamagedError):
                return self._run_design(store, design)
        return self._run_design(store, design)

    def _rerun(self, store: RunStore, point: np.ndarray) -> Result | str:
        """Run the model at one point for a check, and return its result or the reason why it failed."""
        if isinstance(self.executor, Cluster):  # whose workers must see the store before they get the model
            store.prepare(store.extent)
        parcel = self._ship(store)
        with self._monitor(parcel):
            return rerun(parcel, self.progress, point, store.outputs, store.seeds.spare(next(self._spare_seeds)))

    def _take_existing(self, store: RunStore) -> None:
        """Check the store's existing runs against the model, and add those of the study's sources."""
        from .existing import check_stored, take_in  # it loads much of SciPy

        model = partial(self._rerun, store) if self._model and self._must_check_model else None
        if store.outputs:
            store.prepare(store.extent)
            settle(store, self._study.inputs)
        if model:
            check_stored(store, self._study.inputs, model)
        if self._study.sources:
            self._source_notes = take_in(store, self._study.sources, model, self._check_feasible)
            self._lease.worked = True

    def _loop_for(self, store: RunStore, design: Design) -> "Loop | None":
        """Return the loop that chooses a design's points, or None if they are all fixed in advance."""
        if not design.budget:  # Only a design with chosen points has a budget.
            return None
        from .loop import Loop  # it loads much of SciPy

        return Loop(
            store, self._study, design, lambda answer: self.progress.show_answer(answer.title, answer.in_words())
        )

    def _check_model(self, store: RunStore, model: Model, gaps: list[Gaps]) -> None:
        """Refuse a changed model, and remember any noise that the check has shown."""
        inputs = self._study.inputs
        parcel = self._ship(store)
        is_edited = store.root.get("model_digest", model.digest) != model.digest
        witnesses = wider_witnesses(store, inputs, gaps) if is_edited else telling_witnesses(store, gaps)
        noise = store.noise if self._study.noisy is None else replace(store.noise, stated=self._study.noisy)
        calls = CheckCalls(parcel, model.arguments.takes_seed, self.progress, self._pace, self._calling.most_at_once)
        with self._monitor(parcel):
            findings = ModelCheck(store, inputs, gaps, calls, noise).run(witnesses)
        store.keep_noise(verdicts=findings)

    def _probe_for(self, store: RunStore, design: Design, gaps: list[Gaps], retry: bool) -> "NoiseProbe | None":
        """Return what finds out whether the model is noisy, unless that is known or the design has no room for it."""
        allowance = self._study.method.repeat_allowance(design)
        if allowance is None or store.noise.noisy is not None:
            return None
        held = points_to_hold(design, gaps, retry, allowance.repeats - design.repeated) if self._model else 0
        if not (held or design.repeated):
            return None
        from .noise_probe import NoiseProbe  # it loads much of SciPy

        takes_batches = self._model is not None and self._model.takes_batches
        return NoiseProbe(store, self._study.inputs, design, held, allowance, takes_batches)

    def _prepare_store(self, store: RunStore, design: Design) -> list[Gaps]:
        """Merge the store's journal, check the model, grow the store to the design, and return the runs it lacks.

        The check comes before the growth, because a refused model must not leave a grown store.
        """
        store.prepare(store.extent)
        settle(store, self._study.inputs)
        must_grow = store.extent != design or design.budget
        if self._model is not None and store.outputs and self._must_check_model:
            gaps = gaps_without_existing(store, store.extent, self.progress)
            self._check_model(store, self._model, gaps)
            if not must_grow:
                return gaps
        if must_grow:
            store.prepare(design)
        return gaps_without_existing(store, design, self.progress)

    def _sample(self, store: RunStore, design: Design) -> dict[int, np.ndarray]:
        """Run what the store lacks of a design, and return the numbers of the points that failed, by stream."""
        self._design = design
        study = self._study
        digest = self._model.digest if self._model else None
        gaps = self._prepare_store(store, design)
        self._must_check_model = False
        self._lease.worked = True

        if self._model and store.root.get("model_digest") != digest:
            store.update(model_digest=digest)
        store.keep_noise(study.noisy)
        if self._model and self._model.arguments.takes_seed:
            start_seeding(store, study.inputs)

        self._loop = self._loop_for(store, design)
        sampling = Sampling(
            store,
            study.inputs,
            design,
            study.method.allowed_failures,
            self._model,
            self._calling,
            self.progress,
            self._loop,
            study.method.batch,
        )
        parcel = self._ship(store)
        probe = self._probe_for(store, design, gaps, sampling.retries(gaps))
        if self._model is None:
            return sampling.wait_for_results(gaps, probe)
        with self._monitor(parcel):
            failed = sampling.run(parcel, gaps, self._pace, self._check_feasible, probe)
            self._design = sampling.design
            if self._checks_batches and "batch_note" not in store.root and sampling.had_batches:
                self._check_batches(store, sampling, parcel)
        return failed

    def _check_batches(self, store: RunStore, sampling: Sampling, parcel: Problem | Parcel) -> None:
        """Test whether a point's result depends on the rest of its batch, and store the finding."""
        batch_note = sampling.batch_note(parcel, self._pace)
        store.update(batch_note=batch_note)
        if batch_note and store.outputs:  # Two calls alone agreed, so any scatter comes from batches and is no noise.
            store.keep_noise(verdicts=dict.fromkeys(judged_layout(store.outputs).names, False))

    def _monitor(self, parcel: Problem | Parcel) -> SlowCallMonitor:
        return SlowCallMonitor(parcel.key, self._study.inputs, self._pace, self._calling, self.progress)

    def _ship(self, store: RunStore) -> Problem | Parcel:
        """Make the model available to the workers, on the first call only, and return what tasks refer to it by."""
        if self._parcel is None:
            problem = (self._model, self._calling, self._study.inputs)
            if isinstance(self.executor, Cluster):
                store_identity = (store.location, store.root["nets_sha256"])
                self._parcel = ship(self.executor, *problem, store_identity, self._cleanup)
            else:
                self._parcel = keep_here(self.executor, *problem, self._cleanup)
        return self._parcel

    def _notes_on_choice(self) -> list[str]:
        """Return what the user should know about how the points were chosen."""
        if self._study.method.goal and not self._loop:
            return ["These runs are too many, or have too many inputs, for choosing to pay. They lie on digital nets."]
        return self._loop.notes if self._loop else []

    def _notes_on_accuracy(self, fit: Fit, dataset: Dataset, answer: GoalAnswer | None) -> list[str]:
        """Return the notes on a missed tolerance and on a poor fit."""
        method = self._study.method
        notes = []
        if shortfall := method.shortfall(fit):
            notes.append(shortfall)
        noisy = dataset.noisy if method.grows and not answer else False
        notes += poor_fit_note(fit.judged, method.remedy(self._study.inputs.dim), noisy)
        return notes

    def _notes_on_coverage(self, fit: Fit) -> list[str]:
        """Return the notes on regions that have no runs."""
        return [note for output in fit.outputs if output.coverage for note in output.coverage.notes(self._study.inputs)]

    def _run_design(self, store: RunStore, design: Design) -> Fit:
        """Sample one design, fit its runs, and store the fit."""
        study = self._study
        method = study.method
        location = store.location

        failed = self._sample(store, study.with_stored_repeats(store, design))
        design = self._design  # repeats may have taken the place of some points
        answer = self._loop.answer() if self._loop else None
        runs = gather_dataset(store, study, store.with_lists(design), failed)
        dataset = runs.dataset
        notes_on_runs = [*self._source_notes, *runs.notes, *self._notes_on_choice()]
        if answer:
            notes_on_runs += answer.history[-1].notes

        # A stored fit to more runs is the better one, and must not be replaced.
        has_better_fit = method.grows and (store.root.get("fit") or {}).get("evaluations", 0) > runs.evaluations
        stores_fit = not (location.temporary or has_better_fit)
        focus = self._loop.focus(answer, dataset) if self._loop and answer else None
        key = "fit" if location.temporary else fit_key(dataset, method, focus)
        fit = Pipeline(method, self.progress, location if stores_fit else None, key).run(dataset, focus)

        batch_note = store.root.get("batch_note")
        self._notes = [batch_note] if batch_note else []
        self._notes += notes_on_runs
        self._notes += fit.settings.pop("notes")
        self._silent_notes = self._notes_on_coverage(fit) if answer else []  # a goal leaves gaps on purpose

        settings = {**method.describe(), **fit.settings, "replicates": design.replicates, "seed": str(store.seed)}
        fit = replace(fit, evaluations=runs.evaluations, failures=runs.failures, settings=settings)
        self._notes += self._notes_on_accuracy(fit, dataset, answer)
        if self._notes:
            fit.settings["notes"] = self._notes
        if answer:
            fit.settings["answer"] = answer.record()
        if runs.failures:
            fit.settings["failed"] = _failed_in_words(location, failed)

        if stores_fit:
            store.keep_coords(study.coords)
            store.update(fit={"key": key, **fit_record(fit)}, format=FORMAT)
            keep_only(location, "fits", key)  # only now that the root names the new fit
        if not location.temporary:
            clear_scratch(location, partial(self.progress.map, "store"))
        return fit

"""One run from start to finish: sample, let the method fit, validate, store."""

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
from .._answers.stored import fit_record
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
from .datasets import gathered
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
from .sampling.survey import Gaps, own_gaps
from .study import Study

if TYPE_CHECKING:
    from .loop import Loop
    from .noise_probe import NoiseProbe

_REPAIRS, _KEPT_FAILURES = 3, 50


def _failed_in_words(location: Location, failed: dict[int, np.ndarray]) -> list[list[str]]:
    """The first failed points and their reasons, which stay with the surrogate."""
    own = (each for each in read_failures(location) if each.number in failed.get(each.stream, ()))
    return [[each.where, each.reason.partition("\n")[0][:300]] for each in itertools.islice(own, _KEPT_FAILURES)]


class Driver:
    """Construction refuses what can be refused at once. `run` does the work."""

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
        self._model, self._study, self._location, self._check = model, study, location, check
        self.executor, self.progress = executor, Progress(executor, show_progress)
        self._calling = replace(calling, on_cluster=isinstance(executor, Cluster))
        self._parcel: Problem | Parcel | None = None
        self._notes: list[str] = []
        self._source_notes: list[str] = []
        self._unsaid: list[str] = []
        self._checks_batches = check
        remote = location is not None and location.folder is None
        self._pace = Pace(2.0 if remote else 0.25, model is not None and model.takes_batches)
        self._spare_seeds = itertools.count()
        self._design: Design  # the latest one as it was run, with any repeats
        if model is None and location is None:
            raise DistnetError("Without a model, give the store that holds the ingested results.")
        stored = study.stored(location) if location else None
        self._accept((stored and stored.outputs) or None)

    def _accept(self, outputs: Outputs | None) -> None:
        """Refuse early what cannot be finished."""
        location = self._location or Location(tempfile.gettempdir(), temporary=True)
        named = Outputs(list((self._model and self._model.naming.given) or ["y"]))
        self._study.enforce_limits(location, self.executor.memory_per_slot(), outputs or named)
        if outputs:
            stored = self._study.stored(self._location) if self._location and self._study.method.goal else None
            outputs = outputs.with_coords(self._study.coords or (stored.coords if stored else ()))
            if goal := self._study.method.goal:
                search_for(goal, self._study.inputs, outputs)

    def run(self) -> tuple[Fit, Record | None]:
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
                fit, record = self._climb(location)
            except BaseException as error:
                self._report(error)
                if self._lease.lost:
                    raise self._lease.busy() from None
                raise
            self.progress.finish("finished")
        for note in (each for each in self._notes if each not in self._unsaid):
            warnings.warn(note, DistnetWarning, stacklevel=4)
        return fit, record

    def _report(self, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt | CancelledError):
            advice = "Pass a store to keep the evaluations of an interrupted run."
            if self._location:
                advice = f"Finished evaluations are in {self._location}. Run the same command again to resume."
            error.add_note(advice)
            self.progress.finish("cancelled" if isinstance(error, CancelledError) else "interrupted", advice)
        else:
            # The status is stored, and an unknown error's text might hold anything.
            message = str(error).partition("\n")[0] if isinstance(error, DistnetError) else type(error).__name__
            [message] = without_secrets([message], self._location) if self._location else [message]
            self.progress.finish("waiting" if isinstance(error, WaitingError) else "failed", message)

    def _climb(self, location: Location) -> tuple[Fit, Record | None]:
        store = self._study.open(location)
        if self._study.sources or store.extent.existing:
            self._take_existing(store)
        for design in self._study.designs(store):
            for repairs_left in reversed(range(_REPAIRS)):
                try:
                    fit = self._run_design(store, design)
                    break
                except DamagedError:  # it happened during this run; the next pass finds and mends it
                    if not repairs_left:
                        raise
            if not self._study.method.shortfall(fit):
                break
        assert store.outputs is not None
        record = StoreRecord(
            store, self._study.inputs, self._design, store.outputs.with_coords(self._study.coords or store.coords)
        )
        values = fit.evaluations * store.outputs.width
        if values <= (KEPT_VALUES if location.temporary else SAVED_NUMBERS):
            return fit, record.held()
        return fit, None if location.temporary else record

    def _rerun(self, store: RunStore, point: np.ndarray) -> Result | str:
        if isinstance(self.executor, Cluster):  # whose workers must see the store before they get the model
            store.prepare(store.extent)
        with self._monitor(parcel := self._ship(store)):
            return rerun(parcel, self.progress, point, store.outputs, store.seeds.spare(next(self._spare_seeds)))

    def _take_existing(self, store: RunStore) -> None:
        from .existing import check_stored, take_in  # it loads much of SciPy

        model = partial(self._rerun, store) if self._model and self._check else None
        if store.outputs:
            store.prepare(store.extent)
            settle(store, self._study.inputs)
        if model:
            check_stored(store, self._study.inputs, model)
        if self._study.sources:
            self._source_notes = take_in(store, self._study.sources, model, self._accept)
            self._lease.worked = True

    def _loop_for(self, store: RunStore, design: Design) -> "Loop | None":
        if not design.budget:
            return None
        from .loop import Loop  # it loads much of SciPy

        return Loop(store, self._study, design, lambda own: self.progress.show_answer(own.title, own.in_words()))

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
        store.keep_noise(found=findings)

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

    def _sample(self, store: RunStore, design: Design) -> dict[int, np.ndarray]:
        """Run what the store lacks of a design, and return the points that failed, by stream."""
        self._design = design
        study, digest = self._study, self._model and self._model.digest
        store.prepare(store.extent)
        settle(store, study.inputs)
        checking = self._model is not None and store.outputs and self._check
        grows = store.extent != design or design.budget
        if not checking and grows:  # a refused model must not leave a grown store
            store.prepare(design)
        gaps = own_gaps(store, store.extent if checking else design, self.progress)
        if checking and self._model:
            self._check_model(store, self._model, gaps)
            if grows:
                store.prepare(design)
                gaps = own_gaps(store, design, self.progress)
        self._check, self._lease.worked = False, True
        if self._model and store.root.get("model_digest") != digest:
            store.update(model_digest=digest)
        store.keep_noise(study.noisy)
        if self._model and self._model.arguments.takes_seed:
            start_seeding(store, study.inputs)
        allowed = study.method.allowed_failures
        self._loop, batch = self._loop_for(store, design), study.method.batch
        sampling = Sampling(
            store, study.inputs, design, allowed, self._model, self._calling, self.progress, self._loop, batch
        )
        parcel = self._ship(store)
        probe = self._probe_for(store, design, gaps, sampling.retries(gaps))
        if self._model is None:
            return sampling.wait_for_results(gaps, probe)
        with self._monitor(parcel):
            failed = sampling.run(parcel, gaps, self._pace, self._accept, probe)
            self._design = sampling.design
            if self._checks_batches and "batch_note" not in store.root and sampling.had_batches:
                batch_note = sampling.batch_note(parcel, self._pace)
                store.update(batch_note=batch_note)
                if batch_note and store.outputs:  # the model has repeated itself, so its scatter is no noise
                    store.keep_noise(found=dict.fromkeys(judged_layout(store.outputs).names, False))
        return failed

    def _monitor(self, parcel: Problem | Parcel) -> SlowCallMonitor:
        return SlowCallMonitor(parcel.key, self._study.inputs, self._pace, self._calling, self.progress)

    def _ship(self, store: RunStore) -> Problem | Parcel:
        parts = self._model, self._calling, self._study.inputs
        if self._parcel is None and isinstance(self.executor, Cluster):
            self._parcel = ship(self.executor, *parts, (store.location, store.root["nets_sha256"]), self._cleanup)
        self._parcel = self._parcel or keep_here(self.executor, *parts, self._cleanup)
        return self._parcel

    def _about_choice(self) -> list[str]:
        if self._study.method.goal and not self._loop:
            return ["These runs are too many, or have too many inputs, for choosing to pay. They lie on digital nets."]
        return self._loop.notes if self._loop else []

    def _run_design(self, store: RunStore, design: Design) -> Fit:
        study, location = self._study, store.location
        failed, method = self._sample(store, study.with_stored_repeats(store, design)), study.method
        design = self._design
        answer = self._loop.answer() if self._loop else None
        dataset, evaluations, failures, remarks = gathered(store, study, store.with_lists(design), failed)
        remarks = [*self._source_notes, *remarks, *self._about_choice(), *(answer.history[-1].notes if answer else ())]
        outdone = method.grows and (store.root.get("fit") or {}).get("evaluations", 0) > evaluations
        stored = not (location.temporary or outdone)
        focus = self._loop.focus(answer, dataset) if self._loop and answer else None
        key = "fit" if location.temporary else fit_key(dataset, method, focus)
        fit = Pipeline(method, self.progress, location if stored else None, key).run(dataset, focus)
        self._notes = [
            *filter(None, [store.root.get("batch_note")]),
            *remarks,
            *fit.settings.pop("notes"),
        ]
        coverages = [each.coverage for each in fit.outputs if each.coverage and answer]  # a goal leaves gaps on purpose
        self._unsaid = [note for each in coverages for note in each.notes(study.inputs)]
        settings = {**method.describe(), **fit.settings, "replicates": design.replicates, "seed": str(store.seed)}
        fit = replace(fit, evaluations=evaluations, failures=failures, settings=settings)
        self._notes += filter(None, [method.shortfall(fit)])
        self._notes += poor_fit_note(
            fit.judged, method.remedy(study.inputs.dim), dataset.noisy if method.grows and not answer else False
        )
        settings |= {"notes": self._notes} if self._notes else {}
        settings |= {"answer": answer.record()} if answer else {}
        settings |= {"failed": _failed_in_words(location, failed)} if failures else {}
        if stored:
            store.keep_coords(study.coords)
            store.update(fit={"key": key, **fit_record(fit)}, format=FORMAT)
            keep_only(location, "fits", key)
        if not location.temporary:
            clear_scratch(location, partial(self.progress.map, "store"))
        return fit

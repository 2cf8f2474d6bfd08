"""Running, watching and planning."""

import math
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from .._errors import ArgumentTypeError, flag, real_number, whole_number
from .._files.parameter_file import with_files_read
from .._models.arguments import arguments_for
from .._models.callers import Calling
from .._models.model import Model
from .._models.returns import Naming, own_names
from .._problem.given import as_inputs
from .._problem.names import check_names
from .._problem.outputs import as_coords
from .._runner.choice import choose_executor
from .._runner.driver import Driver
from .._runner.executors import Threads
from .._runner.methods.choice import as_method
from .._runner.planning import Limits, Plan, as_limits
from .._runner.progress import Stage, Status
from .._runner.study import Study
from .._store.lease import read_status
from .._store.location import Location
from .._store.reasons import read_failures
from .._store.root import read_root, require_root
from .command import Command, model_of
from .runs import kept
from .surrogate import Surrogate, in_memory

_PROGRAM_MARGIN = 30.0  # seconds
_LAUNCHERS = ("mpirun", "mpiexec", "srun")


def noise_statement(noisy: bool | None) -> bool | None:
    """Check the user's ``noisy`` argument."""
    return None if noisy is None else flag("noisy", noisy)


def make_study(
    inputs: Any,
    method: Any,
    seed: int | None,
    limits: Limits | None,
    coords: Any = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Study:
    """Check the arguments that every way of running a study shares."""
    given = with_files_read(inputs, encoding)
    seed = None if seed is None else whole_number("seed", seed, 0)
    if isinstance(data := getattr(getattr(method, "goal", None), "data", None), Path):
        from .._files.measurements import MeasurementFile

        method = replace(method, goal=replace(method.goal, data=MeasurementFile(data, encoding)))
    return Study(
        as_inputs(given), as_method(method), seed, as_limits(limits), as_coords(coords), noise_statement(noisy)
    )


def with_existing(
    study: Study,
    existing: Any,
    outputs: Sequence[str] | None,
    options: Mapping[str, Any] | None,
    encoding: str | None = None,
) -> Study:
    if existing is None:
        return study
    from .existing import sources_of  # it loads much of SciPy

    return replace(study, sources=sources_of(existing, study.inputs, output_names(outputs), options, encoding))


def output_names(outputs: Sequence[str] | None) -> list[str] | None:
    if outputs is not None and not (isinstance(outputs, list | tuple) and outputs):
        raise ArgumentTypeError(f"outputs must be a list of names; got {outputs!r}.")
    return check_names("output", outputs) if outputs else None


def failure_marker(value: float | None) -> float | None:
    return None if value is None else real_number("failure_value", value, -math.inf, math.inf, "()")


def make_driver(
    model: Callable[..., Any] | Command | None,
    study: Study,
    store: Any,
    client: Any,
    storage_options: Mapping[str, Any] | None,
    progress: bool | None,
    vectorized: bool,
    check_model: bool,
    outputs: Sequence[str] | None,
    calling: Calling,
) -> Driver:
    names = output_names(outputs)
    location = None if store is None else Location(store, storage_options)
    executor = choose_executor(client, threading.Event())
    wrapped: Model | None = None
    check = flag("check_model", check_model)
    calling = calling.within(executor.cores) if isinstance(executor, Threads) else calling
    if isinstance(model, Command):
        wrapped = model_of(model, study.inputs, names, location, calling.timeout)
        if isinstance(executor, Threads):  # a cluster's workers check for themselves
            wrapped.function.check()
        # The program's runner enforces the timeout, so that it can tell of the program's output.
        slots = executor.slots if calling.thread_safe and isinstance(executor, Threads) else None
        ranks = any(Path(word).stem in _LAUNCHERS for word in model.args)
        workers = calling.workers or (slots and (calling.most_threads or slots))
        calling = Calling(
            workers, calling.timeout, cores=calling.cores, apart=True, margin=_PROGRAM_MARGIN, has_ranks=ranks
        )
    elif model is not None:
        own = study.inputs
        naming = Naming(tuple(names or ()), tuple(own.outputs or ()), own_names(model))
        wrapped = Model(
            model, flag("vectorized", vectorized), naming, arguments_for(model, own.names, own.lexicon, own.whole)
        )
    return Driver(wrapped, calling, study, location, executor, show_progress=progress, check=check)


def run_study(driver: Driver, study: Study) -> Surrogate:
    """A large fit stays in its store."""
    fit, record = driver.run()
    return Surrogate(study.inputs, fit, kept(record))


def approximate(
    model: Callable[..., Any] | Command | None,
    inputs: Any,
    method: Any,
    *,
    seed: int | None = None,
    store: Any = None,
    client: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    vectorized: bool = True,
    check_model: bool = True,
    outputs: Sequence[str] | None = None,
    limits: Limits | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    thread_safe: bool = False,
    coords: Mapping[str, Any] | None = None,
    cores: int | None = None,
    existing: Any = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Surrogate:
    """Sample a model and fit a surrogate of it.

    Parameters
    ----------
    model : callable, Command or None
        Maps ``(n, inputs)`` floats to ``(n,)``, to ``(n, ...)`` of any shape, or to a dict of those. None finishes
        a run whose results came through `ingest`. A parameter ``seed`` without a default, or with the default None,
        gets a different whole number for each run. Such a model is called with one point at a time.
    inputs : int, list, dict or path
        A number of inputs on the unit cube; a list of, or a dict from name to, ``(low, high)`` or a
        distribution; a SALib problem; or the path of a SALib parameter file.
    method : Adaptive or Median
    seed : int, optional
        By default the store's, or a new one, which is recorded.
    store : path or URL, optional
        Keeps every evaluation; the same call resumes it. Without one, nothing is left behind.
    client : distributed.Client, optional
        By default the active client, or else Dask's threaded scheduler.
    storage_options : dict, optional
        For fsspec, when the store is a URL. They are never stored.
    progress : bool, optional
        By default, bars show on a terminal and in a notebook.
    vectorized : bool
        False passes the model one point, of shape ``(inputs,)``, a call.
    check_model : bool
        On resuming, evaluate three stored points again and refuse a changed model. Noise is allowed for.
    outputs : list of str, optional
        Names for the columns of a model that returns an array.
    limits : Limits, optional
    workers : int, optional
        Call the model in this many processes, each with its own copy. A crash there only fails its
        point. On a cluster, this is the most calls at once.
    timeout : float, optional
        Seconds for one point, after which it fails. The model then runs in a child process.
    thread_safe : bool
        True lets several threads of one process call the model at once.
    coords : dict, optional
        Labels along the axes of a curve or field, as in ``{"time": t}``. A store remembers them.
    cores : int, optional
        How many one call takes, by threads or MPI. No machine then gets more calls at once than it has room for.
    existing : (x, y), DataFrame, path, Runs, or a list of these, optional
        Runs that are made already: a table with the inputs and outputs by name, or another store. They are copied
        into the store, the budget counts them, and ``check_model`` repeats one or a few of each source.
    noisy : bool, optional
        Whether runs at one point differ. A store remembers it. By default, `Adaptive` finds out where its runs are
        hard to fit, by spending a few of the budget on exact repeats.
    encoding : str, optional
        That of any file of inputs, existing runs or measurements which is not Unicode, such as ``"cp1251"``.

    Examples
    --------
    >>> surrogate = approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(256), seed=7)
    >>> round(surrogate.mean, 6)
    0.25
    """
    study = make_study(inputs, method, seed, limits, coords, noisy, encoding)
    study = with_existing(study, existing, outputs, storage_options, encoding)
    settings = store, client, storage_options, progress, vectorized, check_model, outputs
    driver = make_driver(model, study, *settings, Calling(workers, timeout, thread_safe, cores))
    return in_memory(run_study(driver, study))


class Job:
    """A run in the background of this process. It comes from `submit`."""

    def __init__(self, driver: Driver, study: Study) -> None:
        self._driver = driver
        self._outcome: Future[Surrogate] = Future()

        def work() -> None:
            try:
                self._outcome.set_result(run_study(driver, study))
            except BaseException as error:
                self._outcome.set_exception(error)

        self._thread = threading.Thread(target=work, name="distnet-driver", daemon=True)
        self._thread.start()

    def status(self) -> Status:
        return self._driver.progress.status()

    def result(self, timeout: float | None = None, *, lazy: bool = False) -> Surrogate:
        """Wait for the surrogate. Raises the run's error, or ``CancelledError`` after `cancel`.

        ``lazy`` is as in `load`.
        """
        is_lazy, found = flag("lazy", lazy), self._outcome.result(timeout)
        return found if is_lazy else self._in_memory

    @cached_property
    def _in_memory(self) -> Surrogate:
        return in_memory(self._outcome.result())

    def cancel(self) -> None:
        """Start no more work, and wait a few seconds for running tasks. A store can be resumed."""
        self._driver.executor.stop.set()
        self._thread.join(10)

    def __repr__(self) -> str:
        return f"Job {self.status()!r}"


def submit(
    model: Callable[..., Any] | Command | None,
    inputs: Any,
    method: Any,
    *,
    seed: int | None = None,
    store: Any = None,
    client: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = False,
    vectorized: bool = True,
    check_model: bool = True,
    outputs: Sequence[str] | None = None,
    limits: Limits | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    thread_safe: bool = False,
    coords: Mapping[str, Any] | None = None,
    cores: int | None = None,
    existing: Any = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Job:
    """Like `approximate`, but return a `Job` at once. Bad arguments and refused plans still raise here."""
    study = make_study(inputs, method, seed, limits, coords, noisy, encoding)
    study = with_existing(study, existing, outputs, storage_options, encoding)
    settings = store, client, storage_options, progress, vectorized, check_model, outputs
    driver = make_driver(model, study, *settings, Calling(workers, timeout, thread_safe, cores))
    return Job(driver, study)


def plan(
    inputs: Any,
    method: Any,
    *,
    limits: Limits | None = None,
    store: Any = None,
    client: Any = None,
    existing: Any = None,
    encoding: str | None = None,
) -> Plan:
    """What `approximate` would cost for one output, and whether it would be refused. Nothing is evaluated."""
    location = Location(tempfile.gettempdir() if store is None else store)
    memory = choose_executor(client, threading.Event()).memory_per_slot()
    return with_existing(
        make_study(inputs, method, None, limits, encoding=encoding), existing, None, None, encoding
    ).plan(memory, location.free_bytes())


def status(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Status:
    """The state of the run in a store, from any process, during or after the run."""
    location = Location(store, storage_options)
    found = read_status(location)
    root = read_root(location) if found else require_root(location)  # refuses a newer format
    failures = tuple((each.where, each.reason) for each in read_failures(location))
    if not found:
        return Status("finished" if root and root.get("fit") else "waiting", {}, "", failures)
    stages = {name: Stage(**stage) for name, stage in found["stages"].items()}
    return Status(found["state"], stages, found["message"], failures, found.get("answer", ""))

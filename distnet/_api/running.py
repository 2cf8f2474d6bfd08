"""The public functions that run a study: `approximate`, `submit`, `plan` and `status`.

They check the user's arguments, and turn them into a `Study` (what to compute) and a `Driver` (which computes it).
"""

from __future__ import annotations

import math
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from .._errors import ArgumentTypeError, flag, real_number, whole_number
from .._files.parameter_file import with_files_read
from .._models.arguments import arguments_for
from .._models.callers import Calling
from .._models.model import Model
from .._models.returns import Naming, own_names
from .._problem.given import as_inputs
from .._problem.inputs import Inputs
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
from .runs import Runs, kept
from .surrogate import Surrogate, in_memory

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .user_types import DaskClient, InputsLike, MethodSettings, PathOrUrl, StorageOptions, TableLike

# Runs that were made before a study: ``(x, y)``, a table, a file or store, a `Runs`, or a list of any of these.
_RunSource: TypeAlias = "tuple[TableLike, TableLike] | TableLike | PathOrUrl | Runs | Surrogate"
ExistingRuns: TypeAlias = "_RunSource | Sequence[_RunSource]"

# Seconds past a program's timeout before its runner is killed too. The runner needs them to stop it and to report.
_PROGRAM_MARGIN = 30.0
# Programs that start MPI ranks. A command that has one takes its cores as processes, and not as threads.
_MPI_LAUNCHERS = ("mpirun", "mpiexec", "srun")
# Seconds that `Job.cancel` waits for running tasks, so that a slow model cannot block the caller.
_CANCEL_WAIT = 10


def noise_statement(noisy: bool | None) -> bool | None:
    """Check the user's ``noisy`` argument."""
    return None if noisy is None else flag("noisy", noisy)


def output_names(outputs: Sequence[str] | None) -> list[str] | None:
    """Check the user's ``outputs`` argument."""
    if outputs is None:
        return None
    if not (isinstance(outputs, list | tuple) and outputs):
        raise ArgumentTypeError(f"outputs must be a list of names; got {outputs!r}.")
    return check_names("output", outputs)


def failure_marker(value: float | None) -> float | None:
    """Check the user's ``failure_value`` argument."""
    return None if value is None else real_number("failure_value", value, -math.inf, math.inf, "()")


def _with_measurement_file(method: Any, encoding: str | None) -> Any:
    """If the method's goal has a path as its data, give the goal a reader for it. `method` is not yet checked."""
    goal = getattr(method, "goal", None)
    data = getattr(goal, "data", None)
    if not isinstance(data, Path):
        return method
    from .._files.measurements import MeasurementFile

    return replace(method, goal=replace(method.goal, data=MeasurementFile(data, encoding)))


def make_study(
    inputs: InputsLike,
    method: MethodSettings,
    seed: int | None,
    limits: Limits | None,
    coords: Mapping[str, ArrayLike] | None = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Study:
    """Check the arguments that every way of running a study shares."""
    inputs = with_files_read(inputs, encoding)
    seed = None if seed is None else whole_number("seed", seed, 0)
    method = _with_measurement_file(method, encoding)
    return Study(
        as_inputs(inputs), as_method(method), seed, as_limits(limits), as_coords(coords), noise_statement(noisy)
    )


def with_existing(
    study: Study,
    existing: ExistingRuns | None,
    outputs: Sequence[str] | None,
    options: StorageOptions | None,
    encoding: str | None = None,
) -> Study:
    """Return the study with the user's ``existing`` runs, if there are any."""
    if existing is None:
        return study
    from .existing import sources_of  # it loads much of SciPy

    return replace(study, sources=sources_of(existing, study.inputs, output_names(outputs), options, encoding))


def _calling_for_program(command: Command, calling: Calling, local_slots: int | None) -> Calling:
    """Adapt the user's settings to a `Command`. `local_slots` counts this machine's threads; a cluster has None.

    The program's runner enforces the timeout itself, so that it can report what the program had printed.
    """
    workers = calling.workers
    if not workers and calling.thread_safe and local_slots:
        workers = calling.most_threads or local_slots
    has_ranks = any(Path(word).stem in _MPI_LAUNCHERS for word in command.args)
    return Calling(
        workers, calling.timeout, cores=calling.cores, apart=True, margin=_PROGRAM_MARGIN, has_ranks=has_ranks
    )


def _python_model(function: Callable[..., Any], inputs: Inputs, outputs: list[str] | None, vectorized: bool) -> Model:
    """Wrap a Python function with the rules for passing it points and for naming its results."""
    naming = Naming(tuple(outputs or ()), tuple(inputs.outputs or ()), own_names(function))
    is_vectorized = flag("vectorized", vectorized)
    return Model(function, is_vectorized, naming, arguments_for(function, inputs.names, inputs.lexicon, inputs.whole))


def make_driver(
    model: Callable[..., Any] | Command | None,
    study: Study,
    store: PathOrUrl | None,
    client: DaskClient | None,
    storage_options: StorageOptions | None,
    progress: bool | None,
    vectorized: bool,
    check_model: bool,
    outputs: Sequence[str] | None,
    calling: Calling,
) -> Driver:
    """Check the remaining arguments of `approximate`, and make the driver that will run the study."""
    names = output_names(outputs)
    location = None if store is None else Location(store, storage_options)
    executor = choose_executor(client, threading.Event())
    check = flag("check_model", check_model)
    local_slots = None
    if isinstance(executor, Threads):
        calling = calling.within(executor.cores)
        local_slots = executor.slots

    wrapped: Model | None = None
    if isinstance(model, Command):
        wrapped = model_of(model, study.inputs, names, location, calling.timeout)
        if isinstance(executor, Threads):  # a cluster's workers check for themselves
            wrapped.function.check()
        calling = _calling_for_program(model, calling, local_slots)
    elif model is not None:
        wrapped = _python_model(model, study.inputs, names, vectorized)
    return Driver(wrapped, calling, study, location, executor, show_progress=progress, check=check)


def run_study(driver: Driver, study: Study) -> Surrogate:
    """Run a study to its end. The terms of a large fit stay in its store."""
    fit, record = driver.run()
    return Surrogate(study.inputs, fit, kept(record))


def approximate(
    model: Callable[..., Any] | Command | None,
    inputs: InputsLike,
    method: MethodSettings,
    *,
    seed: int | None = None,
    store: PathOrUrl | None = None,
    client: DaskClient | None = None,
    storage_options: StorageOptions | None = None,
    progress: bool | None = None,
    vectorized: bool = True,
    check_model: bool = True,
    outputs: Sequence[str] | None = None,
    limits: Limits | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    thread_safe: bool = False,
    coords: Mapping[str, ArrayLike] | None = None,
    cores: int | None = None,
    existing: ExistingRuns | None = None,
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
        How many runs to make, how to choose them and how to fit them.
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
    vectorized : bool, default True
        False passes the model one point, of shape ``(inputs,)``, a call.
    check_model : bool, default True
        On resuming, evaluate three stored points again and refuse a changed model. Noise is allowed for.
    outputs : list of str, optional
        Names for the columns of a model that returns an array.
    limits : Limits, optional
        The work, memory and disk space beyond which the study is refused before it starts.
    workers : int, optional
        Call the model in this many processes, each with its own copy. A crash there only fails its
        point. On a cluster, this is the most calls at once.
    timeout : float, optional
        Seconds for one point, after which it fails. The model then runs in a child process.
    thread_safe : bool, default False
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

    Returns
    -------
    Surrogate

    Raises
    ------
    DistnetError
        If an argument is invalid, or the study exceeds its `limits`. The subclass `ModelError` tells of a model that
        fails, and `StoreError` of a store that cannot be used.

    See Also
    --------
    submit : Run the same study in the background.
    plan : Tell what it would cost.
    fit : Fit runs that exist already.

    Examples
    --------
    >>> import distnet
    >>> def deflection(x):
    ...     return x[:, 1] * x[:, 0] ** 3 / 3e6
    >>> inputs = {"length": (1, 3), "force": (500, 1500)}
    >>> surrogate = distnet.approximate(deflection, inputs, distnet.Adaptive(64), seed=7)
    >>> round(surrogate.mean, 6)
    0.003333
    """
    study = make_study(inputs, method, seed, limits, coords, noisy, encoding)
    study = with_existing(study, existing, outputs, storage_options, encoding)
    calling = Calling(workers, timeout, thread_safe, cores)
    driver = make_driver(
        model, study, store, client, storage_options, progress, vectorized, check_model, outputs, calling
    )
    return in_memory(run_study(driver, study))


class Job:
    """A study that runs in a background thread of this process. It comes from `submit`.

    Examples
    --------
    >>> import distnet
    >>> job = distnet.submit(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
    >>> round(job.result().mean, 6)
    0.25
    """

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
        """Tell how far the study has come, without waiting.

        Returns
        -------
        Status

        Examples
        --------
        >>> import distnet
        >>> job = distnet.submit(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> _ = job.result()
        >>> job.status().state
        'finished'
        """
        return self._driver.progress.status()

    def result(self, timeout: float | None = None, *, lazy: bool = False) -> Surrogate:
        """Wait for the study to end, and return its surrogate or raise its error.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait. By default there is no limit.
        lazy : bool, default False
            As for `load`.

        Returns
        -------
        Surrogate

        Raises
        ------
        TimeoutError
            If the time runs out. The study goes on.
        concurrent.futures.CancelledError
            If `cancel` has stopped the study.

        Examples
        --------
        >>> import distnet
        >>> job = distnet.submit(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> job.result(timeout=600).evaluations
        32
        """
        is_lazy = flag("lazy", lazy)
        surrogate = self._outcome.result(timeout)
        return surrogate if is_lazy else self._in_memory

    @cached_property
    def _in_memory(self) -> Surrogate:
        return in_memory(self._outcome.result())

    def cancel(self) -> None:
        """Start no more work, and wait up to ten seconds for running tasks. A study with a store can be resumed.

        Examples
        --------
        >>> import distnet
        >>> job = distnet.submit(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> job.cancel()
        """
        self._driver.executor.stop.set()
        self._thread.join(_CANCEL_WAIT)

    def __repr__(self) -> str:
        return f"Job {self.status()!r}"


def submit(
    model: Callable[..., Any] | Command | None,
    inputs: InputsLike,
    method: MethodSettings,
    *,
    seed: int | None = None,
    store: PathOrUrl | None = None,
    client: DaskClient | None = None,
    storage_options: StorageOptions | None = None,
    progress: bool | None = False,
    vectorized: bool = True,
    check_model: bool = True,
    outputs: Sequence[str] | None = None,
    limits: Limits | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    thread_safe: bool = False,
    coords: Mapping[str, ArrayLike] | None = None,
    cores: int | None = None,
    existing: ExistingRuns | None = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Job:
    """Start a study in the background, and return at once. Bad arguments and refused plans still raise here.

    Parameters
    ----------
    model, inputs, method
        As for `approximate`.
    progress : bool or None, default False
        Whether to show progress bars. With None, they show on a terminal and in a notebook.
    seed, store, client, storage_options, vectorized, check_model, outputs, limits : optional
        As for `approximate`.
    workers, timeout, thread_safe, coords, cores, existing, noisy, encoding : optional
        As for `approximate`.

    Returns
    -------
    Job
        A handle with which to watch the study, wait for it or cancel it.

    Examples
    --------
    >>> import distnet
    >>> job = distnet.submit(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
    >>> round(job.result().mean, 6)
    0.25
    """
    study = make_study(inputs, method, seed, limits, coords, noisy, encoding)
    study = with_existing(study, existing, outputs, storage_options, encoding)
    calling = Calling(workers, timeout, thread_safe, cores)
    driver = make_driver(
        model, study, store, client, storage_options, progress, vectorized, check_model, outputs, calling
    )
    return Job(driver, study)


def plan(
    inputs: InputsLike,
    method: MethodSettings,
    *,
    limits: Limits | None = None,
    store: PathOrUrl | None = None,
    client: DaskClient | None = None,
    existing: ExistingRuns | None = None,
    encoding: str | None = None,
) -> Plan:
    """Tell what `approximate` would cost for one output, and whether it would be refused. Nothing is evaluated.

    Parameters
    ----------
    inputs, method, limits, existing, encoding
        As for `approximate`.
    store : path or URL, optional
        Where the study would be stored, which decides the free disk space. By default, the temporary folder.
    client : distributed.Client, optional
        The cluster that would run it, which decides the memory for one task.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import distnet
    >>> plan = distnet.plan(3, distnet.Adaptive(64))
    >>> plan.evaluations, plan.refusal
    (64, None)
    """
    location = Location(tempfile.gettempdir() if store is None else store)
    memory = choose_executor(client, threading.Event()).memory_per_slot()
    study = make_study(inputs, method, seed=None, limits=limits, encoding=encoding)
    study = with_existing(study, existing, outputs=None, options=None, encoding=encoding)
    return study.plan(memory, location.free_bytes())


def status(store: PathOrUrl, *, storage_options: StorageOptions | None = None) -> Status:
    """Read the state of the study in a store, from any process, during or after the study.

    Parameters
    ----------
    store : path or URL
        The study's store.
    storage_options : dict, optional
        For fsspec, when the store is a URL. They are never stored.

    Returns
    -------
    Status
        The state, the progress of each stage, and the failed points with their reasons.

    Examples
    --------
    >>> import distnet
    >>> _ = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0, store="study.zarr")
    >>> distnet.status("study.zarr").state
    'finished'
    """
    location = Location(store, storage_options)
    reported = read_status(location)  # what the last driver wrote, if there was one
    root = read_root(location) if reported else require_root(location)  # either refuses a newer format
    failures = tuple((failure.where, failure.reason) for failure in read_failures(location))
    if not reported:
        return Status("finished" if root and root.get("fit") else "waiting", {}, "", failures)
    stages = {name: Stage(**stage) for name, stage in reported["stages"].items()}
    return Status(reported["state"], stages, reported["message"], failures, reported.get("answer", ""))

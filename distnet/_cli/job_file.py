"""Reading a job file, which is a call of `approximate` written down in TOML.

Most of its tables have a ``kind``, which names a class. Their other keys are the arguments of that class.
"""

import contextlib
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._api.command import Command
from .._api.running import make_study, output_names, with_existing
from .._design.settings import Adaptive
from .._errors import DistnetError, flag, listing, real_number, suggestion, whole_number
from .._files.text import check_encoding
from .._files.toml_text import read_toml
from .._median.settings import Median
from .._models.callers import Calling
from .._problem.outputs import MAX_CELLS
from .._runner.clusters.batch import BATCH_KINDS
from .._runner.clusters.kinds import ClusterSpec, LocalProcesses, RunningScheduler, ThreadPool
from .._runner.planning import Limits
from .._runner.study import Study
from .._sets.index_sets import ExplicitSet, SmoothnessSet, UniversalSet, WeightedSet
from .job_inputs import inputs_of
from .job_keys import TOP_LEVEL_KEYS, checked_table, path_text

_METHODS: dict[str, Callable[..., Any]] = {"adaptive": Adaptive, "median": Median}
_CLUSTERS: dict[str, Callable[..., Any]] = {
    "threads": ThreadPool,
    "local": LocalProcesses,
    "scheduler": RunningScheduler,
    **BATCH_KINDS,
}
_SETS: dict[str, Callable[..., Any]] = {
    "universal": UniversalSet,
    "smoothness": SmoothnessSet,
    "weighted": WeightedSet,
    "explicit": ExplicitSet,
}


@dataclass(frozen=True, repr=False)  # A repr would show the credentials in the storage options.
class JobFile:
    """The checked content of a job file. Most fields are the arguments of `approximate` with the same name."""

    folder: Path  # where the file lies, to which its paths are relative
    # A function's name, or a maker of a `Command`. It is None if the user runs the model elsewhere, and exchanges
    # tables by ``distnet points`` and ``distnet ingest``.
    model: str | Callable[[], Command] | None
    study: Study
    store: str
    storage_options: dict[str, Any] | None
    outputs: list[str] | None
    vectorized: bool
    check_model: bool
    calling: Calling
    cluster: ClusterSpec
    encoding: str | None


def read_job(path: str | Path, store: str | None = None) -> JobFile:
    """Read and check a job file. A `store` replaces the one that the file names."""
    document = read_toml(Path(path))
    try:
        return _interpret(document, Path(path), store)
    except DistnetError as error:
        raise DistnetError(f"{path}: {error}") from None


def _interpret(document: dict[str, Any], path: Path, store: str | None) -> JobFile:
    job = checked_table("the job file", document, TOP_LEVEL_KEYS)
    folder = path.resolve().parent
    missing = [key for key in ("inputs", "method") if key not in job]
    if missing:
        raise DistnetError(f"It lacks {listing(missing)}.")
    if store is None:
        store = _path_or_url("store", job.get("store", f"{path.stem}.zarr"), folder)
    with contextlib.chdir(folder):  # A goal may name a file.
        method = _build_by_kind("[method]", _METHODS, job["method"])
    limits = _build("[limits]", Limits, job.get("limits", {}))
    storage_options = job.get("storage_options")
    if not isinstance(storage_options, dict | None):
        raise DistnetError("storage_options must be a table of keys.")
    cluster = _build_by_kind("[cluster]", _CLUSTERS, job["cluster"]) if "cluster" in job else ThreadPool()
    stated_outputs = job.get("outputs")
    outputs = output_names([stated_outputs] if isinstance(stated_outputs, str) else stated_outputs)
    encoding = check_encoding(job.get("encoding"))

    inputs = inputs_of(job, folder)
    coords = _coords(job.get("coords", {}))
    study = make_study(inputs, method, job.get("seed"), limits, coords, job.get("noisy"), encoding)
    existing = _existing(job.get("existing", []), folder)
    return JobFile(
        folder=folder,
        model=_model(job["model"], folder) if "model" in job else None,
        study=with_existing(study, existing, outputs, storage_options, encoding),
        store=store,
        storage_options=storage_options,
        outputs=outputs,
        vectorized=flag("vectorized", job.get("vectorized", True)),
        check_model=flag("check_model", job.get("check_model", True)),
        calling=_calling(job, cluster),
        cluster=cluster,
        encoding=encoding,
    )


def _path_or_url(key: str, value: object, folder: Path) -> str:
    """Resolve a path against the job's folder. A URL stays as it is."""
    text = path_text(key, value)
    return text if "://" in text else str(folder / Path(text).expanduser())


def _existing(value: object, folder: Path) -> list[str] | None:
    """Resolve one path of existing runs, or a list of them."""
    paths = value if isinstance(value, list) else [value]
    return [_path_or_url("existing", path, folder) for path in paths] or None


def _build_by_kind(
    name: str, makers: Mapping[str, Callable[..., Any]], value: object, default: str | None = None
) -> Any:
    """Build the object that a table describes, with the maker that its ``kind`` names.

    A text is short for a table with only that kind: ``cluster = "local"`` means ``cluster = { kind = "local" }``.
    """
    table = checked_table(name, {"kind": value} if isinstance(value, str) else value)
    if "kind" not in table and default is None:
        any_kinds_keys = {key for maker in makers.values() for key in inspect.signature(maker).parameters}
        checked_table(name, table, {"kind", *any_kinds_keys})  # A misspelled "kind" is the more helpful refusal.
        raise DistnetError(f"{name} needs the key kind: one of {listing(makers)}.")
    kind = str(table.pop("kind", default)).strip().lower()
    if kind not in makers:
        raise DistnetError(f"Unknown kind {kind!r} in {name}. {suggestion(kind, makers)}")
    return _build(f"{name} of kind {kind!r}", makers[kind], table)


def _build(name: str, maker: Callable[..., Any], value: object) -> Any:
    """Call `maker` with the keys of a table as its arguments. `name` is what messages call the table."""
    parameters = inspect.signature(maker).parameters
    arguments = checked_table(name, value, parameters)
    required = [key for key, parameter in parameters.items() if parameter.default is parameter.empty]
    missing = [key for key in required if key not in arguments]
    if missing:
        raise DistnetError(f"{name} needs the key {listing(missing)}.")
    if maker in _METHODS.values():  # Other tables have keys of the same names, with other meanings.
        arguments = _method_arguments(arguments)
    return maker(**arguments)


def _method_arguments(table: dict[str, Any]) -> dict[str, Any]:
    """Build the objects that the tables inside ``[method]`` describe."""
    if isinstance(table.get("basis"), str):
        table["basis"] = table["basis"].strip().lower()
    if "candidates" in table:
        table["candidates"] = _build_by_kind("[method.candidates]", _SETS, table["candidates"], "universal")
    if "goal" in table:
        table["goal"] = _build_by_kind("[method.goal]", _goals(), table["goal"])
    return table


def _goals() -> dict[str, Callable[..., Any]]:
    """Return the goals by kind. They load much of SciPy, so only a job with a goal imports them."""
    from .._design.goals.accuracy import Accuracy
    from .._design.goals.calibration import Calibration
    from .._design.goals.minimum import Minimum
    from .._design.goals.probability import Probability

    return {"probability": Probability, "accuracy": Accuracy, "calibration": Calibration, "minimum": Minimum}


def _coords(table: dict[str, Any]) -> dict[str, Any]:
    """Return the labels of each axis in ``[coords]``."""
    checked_table("[coords]", table)  # This only checks it, since the names of axes keep their case.
    return {name: _even_steps(name, labels) if isinstance(labels, dict) else labels for name, labels in table.items()}


def _even_steps(axis: str, table: dict[str, Any]) -> np.ndarray:
    """Expand ``{ start, stop, count }`` into labels."""
    span = checked_table(f"coords.{axis}", table, ("start", "stop", "count"))
    if len(span) < 3:
        raise DistnetError(f"coords.{axis} needs a list of labels, or start, stop and count.")
    start = real_number(f"coords.{axis}.start", span["start"], -math.inf, math.inf, "()")
    stop = real_number(f"coords.{axis}.stop", span["stop"], -math.inf, math.inf, "()")
    count = whole_number(f"coords.{axis}.count", span["count"], 1, MAX_CELLS)
    return np.linspace(start, stop, count)


def _model(value: object, folder: Path) -> str | Callable[[], Command]:
    """Return the name of a function, or a maker of a `Command`.

    The command is made only when it is to run, since the other subcommands need none of its files.
    """
    if isinstance(value, list):
        raise DistnetError("model is a list. For a program, write a [model] table, with that list as its args.")
    if not isinstance(value, dict):
        return path_text("model", value)
    checked_table("[model]", value, inspect.signature(Command).parameters)

    def make_command() -> Command:
        with contextlib.chdir(folder):
            return _build("[model]", Command, value)

    return make_command


def _calling(job: dict[str, Any], cluster: ClusterSpec) -> Calling:
    """Decide how the model is called.

    Nobody can count on the side effects of a job's model, so it runs `apart`, in a child process, where a crash or
    a hang is safe.
    """
    calling = Calling(
        workers=job.get("workers"),
        timeout=job.get("timeout"),
        thread_safe=job.get("thread_safe", False),
        cores=job.get("cores"),
        apart=True,
    )
    threads = cluster.workers if isinstance(cluster, ThreadPool) else None
    if not threads or calling.workers:
        return calling
    # A number of threads is a request for so many calls at once. A thread cannot be stopped at a timeout, so with one,
    # or for a model that is declared not thread-safe, each call gets a worker process instead.
    if calling.timeout or job.get("thread_safe") is False:
        return replace(calling, workers=threads)
    return replace(calling, thread_safe=True)

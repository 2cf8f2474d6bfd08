"""Job files: a run written down."""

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
from .job_keys import KEYS, path_text, section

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


@dataclass(frozen=True, repr=False)
class JobFile:
    folder: Path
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


def _goals() -> dict[str, Callable[..., Any]]:
    from .._design.goals.accuracy import Accuracy  # these load much of SciPy
    from .._design.goals.calibration import Calibration
    from .._design.goals.minimum import Minimum
    from .._design.goals.probability import Probability

    return {"probability": Probability, "accuracy": Accuracy, "calibration": Calibration, "minimum": Minimum}


def _place(key: str, value: Any, folder: Path) -> str:
    text = path_text(key, value)
    return text if "://" in text else str(folder / Path(text).expanduser())


def _build(name: str, maker: Callable[..., Any], value: Any) -> Any:
    parameters = inspect.signature(maker).parameters
    table = section(name, value, parameters)
    if missing := [key for key, each in parameters.items() if each.default is each.empty and key not in table]:
        raise DistnetError(f"{name} needs the key {listing(missing)}.")
    return maker(**(_method_arguments(table) if maker in _METHODS.values() else table))


def _method_arguments(table: dict[str, Any]) -> dict[str, Any]:
    """Another table may have a key of the same name, with another meaning."""
    if isinstance(table.get("basis"), str):
        table["basis"] = table["basis"].strip().lower()
    if "candidates" in table:
        table["candidates"] = _choose("[method.candidates]", _SETS, table["candidates"], "universal")
    if "goal" in table:
        table["goal"] = _choose("[method.goal]", _goals(), table["goal"])
    return table


def _choose(name: str, makers: Mapping[str, Callable[..., Any]], value: Any, default: str | None = None) -> Any:
    table = section(name, {"kind": value} if isinstance(value, str) else value)
    if "kind" not in table and default is None:
        section(
            name, table, {"kind", *(key for maker in makers.values() for key in inspect.signature(maker).parameters)}
        )
        raise DistnetError(f"{name} needs the key kind: one of {listing(makers)}.")
    kind = str(table.pop("kind", default)).strip().lower()
    if kind not in makers:
        raise DistnetError(f"Unknown kind {kind!r} in {name}. {suggestion(kind, makers)}")
    return _build(f"{name} of kind {kind!r}", makers[kind], table)


def _coords(value: Any) -> dict[str, Any]:
    def labels(name: str, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        span = section(f"coords.{name}", given, ("start", "stop", "count"))
        if len(span) < 3:
            raise DistnetError(f"coords.{name} needs a list of labels, or start, stop and count.")
        ends = (real_number(f"coords.{name}.{key}", span[key], -math.inf, math.inf, "()") for key in ("start", "stop"))
        return np.linspace(next(ends), next(ends), whole_number(f"coords.{name}.count", span["count"], 1, MAX_CELLS))

    section("[coords]", value)
    return {name: labels(name, given) for name, given in value.items()}


def _model(value: Any, folder: Path) -> str | Callable[[], Command]:
    """A command is made only when it is to run, since the other commands need none of its files."""
    if isinstance(value, list):
        raise DistnetError("model is a list. For a program, write a [model] table, with that list as its args.")
    if not isinstance(value, dict):
        return path_text("model", value)
    section("[model]", value, inspect.signature(Command).parameters)

    def command() -> Command:
        with contextlib.chdir(folder):
            return _build("[model]", Command, value)  # type: ignore[no-any-return]

    return command


def _calling(job: dict[str, Any], cluster: ClusterSpec) -> Calling:
    """Nobody can count on the side effects of a job's model, so it runs in a child, where a crash or a hang is safe."""
    calling = Calling(
        job.get("workers"), job.get("timeout"), job.get("thread_safe", False), job.get("cores"), apart=True
    )
    if not (isinstance(cluster, ThreadPool) and cluster.workers) or calling.workers:
        return calling
    # A number of threads is a request for so many calls at once.
    if calling.timeout or job.get("thread_safe") is False:
        return replace(calling, workers=cluster.workers)
    return replace(calling, thread_safe=True)


def _interpret(document: dict[str, Any], path: Path, store: str | None) -> JobFile:
    job, folder = section("the job file", document, KEYS), path.resolve().parent
    if missing := [key for key in ("inputs", "method") if key not in job]:
        raise DistnetError(f"It lacks {listing(missing)}.")
    store = _place("store", job.get("store", f"{path.stem}.zarr"), folder) if store is None else store
    with contextlib.chdir(folder):  # a goal may name a file
        method, limits = _choose("[method]", _METHODS, job["method"]), _build("[limits]", Limits, job.get("limits", {}))
    if not isinstance(job.get("storage_options", {}), dict):
        raise DistnetError("storage_options must be a table of keys.")
    cluster = _choose("[cluster]", _CLUSTERS, job["cluster"]) if "cluster" in job else ThreadPool()
    outputs = output_names([job["outputs"]] if isinstance(job.get("outputs"), str) else job.get("outputs"))
    encoding = check_encoding(job.get("encoding"))
    inputs = inputs_of(job, folder)
    study = make_study(
        inputs, method, job.get("seed"), limits, _coords(job.get("coords", {})), job.get("noisy"), encoding
    )
    listed = (
        job["existing"] if isinstance(job.get("existing"), list) else [job["existing"]] if "existing" in job else []
    )
    existing = [_place("existing", each, folder) for each in listed] or None
    return JobFile(
        folder,
        _model(job["model"], folder) if "model" in job else None,
        with_existing(study, existing, outputs, job.get("storage_options"), encoding),
        store,
        job.get("storage_options"),
        outputs,
        flag("vectorized", job.get("vectorized", True)),
        flag("check_model", job.get("check_model", True)),
        _calling(job, cluster),
        cluster,
        encoding,
    )


def read_job(path: Any, store: str | None = None) -> JobFile:
    """``store`` replaces the file's own."""
    document = read_toml(Path(path))
    try:
        return _interpret(document, Path(path), store)
    except DistnetError as error:
        raise DistnetError(f"{path}: {error}") from None

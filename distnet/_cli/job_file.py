"""Job files: a run written down."""

import contextlib
import inspect
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._api.command import Command
from .._api.running import make_study, output_names
from .._errors import DistnetError, flag, listing, real_number, suggestion, whole_number
from .._files.toml_text import read_toml
from .._methods.adaptive.settings import Adaptive
from .._methods.median.settings import Median
from .._models.callers import Calling
from .._problem.choice import Choice
from .._problem.derived import truncate
from .._problem.outputs import MAX_CELLS
from .._problem.salib import salib_input
from .._problem.scipy_names import freeze
from .._runner.clusters.kinds import ClusterSpec, LocalProcesses, RunningScheduler, ThreadPool
from .._runner.clusters.slurm import Slurm
from .._runner.planning import Limits
from .._runner.study import Study
from .._sets.index_sets import ExplicitSet, SmoothnessSet, UniversalSet, WeightedSet

_KEYS = [
    "model",
    "inputs",
    "outputs",
    "coords",
    "method",
    "seed",
    "store",
    "vectorized",
    "check_model",
    "workers",
    "timeout",
    "thread_safe",
    "cluster",
    "limits",
    "storage_options",
]
_METHODS: dict[str, Callable[..., Any]] = {"adaptive": Adaptive, "median": Median}
_CLUSTERS: dict[str, Callable[..., Any]] = {
    "threads": ThreadPool,
    "local": LocalProcesses,
    "scheduler": RunningScheduler,
    "slurm": Slurm,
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


def _section(name: str, value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    """A table with its keys in standard spelling."""
    if not isinstance(value, dict):
        raise DistnetError(f"{name} must be a table of keys; got {value!r}.")
    table = {re.sub("[ -]", "_", key.strip().lower()): item for key, item in value.items()}
    if len(table) < len(value):
        raise DistnetError(f"A key in {name} is given twice, in different spellings.")
    for key in table if known is not None else ():
        if key not in (known or ()):
            advice = (
                "It belongs at the top of the file, above every [section]."
                if key in _KEYS
                else suggestion(key, known or ())
            )
            raise DistnetError(f"Unknown key {key!r} in {name}. {advice}")
    return table


def _build(name: str, maker: Callable[..., Any], value: Any) -> Any:
    parameters = inspect.signature(maker).parameters
    table = _section(name, value, parameters)
    if missing := [key for key, each in parameters.items() if each.default is each.empty and key not in table]:
        raise DistnetError(f"{name} needs the key {listing(missing)}.")
    if isinstance(table.get("basis"), str):
        table["basis"] = table["basis"].strip().lower()
    if "candidates" in table:
        table["candidates"] = _choose("[method.candidates]", _SETS, table["candidates"], "universal")
    return maker(**table)


def _choose(name: str, makers: Mapping[str, Callable[..., Any]], value: Any, default: str | None = None) -> Any:
    table = _section(name, {"kind": value} if isinstance(value, str) else value)
    if "kind" not in table and default is None:
        _section(
            name, table, {"kind", *(key for maker in makers.values() for key in inspect.signature(maker).parameters)}
        )
        raise DistnetError(f"{name} needs the key kind: one of {listing(makers)}.")
    kind = str(table.pop("kind", default)).strip().lower()
    if kind not in makers:
        raise DistnetError(f"Unknown kind {kind!r} in {name}. {suggestion(kind, makers)}")
    return _build(f"{name} of kind {kind!r}", makers[kind], table)


def _path_text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise DistnetError(f"{key} must be text in quotes; got {value!r}.")
    if re.search(r"[\x00-\x1f]", value.strip(" ")):
        raise DistnetError(f"In {key}, a backslash has become a control character: {value!r}. Write paths with /.")
    return value.strip().replace("\\", "/")


def _one_input(name: Any, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table = _section(f"input {name!r}", value)
    if "distribution" not in table:
        table = _section(f"input {name!r}", table, ("low", "high", "distribution", "values", "weights", "value"))
        if table.keys() <= {"low", "high"}:
            return table.get("low"), table.get("high")
    try:
        if table.keys() == {"value"}:
            return Choice([table["value"]])
        if "distribution" not in table:
            if not {"values"} <= table.keys() <= {"values", "weights"}:
                raise DistnetError("give low and high, or values and their weights, or one value; not a mix of them.")
            return Choice(**table)
        family = str(table.pop("distribution")).strip().lower()
        if not all(isinstance(number, int | float) for number in table.values()):
            raise DistnetError("the parameters of a distribution must be numbers.")
        if family == "randint" or not table.keys() & {"low", "high"}:
            return freeze(family, table)
        if family in ("uniform", "loguniform") and table.keys() == {"low", "high"}:
            return salib_input(family.removesuffix("orm"), [table["low"], table["high"]])
        ends = table.pop("low", -math.inf), table.pop("high", math.inf)
        if not table:
            raise DistnetError(f"low and high only cut {family} off. Give its parameters too, such as loc and scale.")
        return truncate(freeze(family, table), *ends)
    except DistnetError as error:
        raise DistnetError(f"Input {name!r}: {error}") from None


def _coords(value: Any) -> dict[str, Any]:
    def labels(name: str, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        span = _section(f"coords.{name}", given, ("start", "stop", "count"))
        if len(span) < 3:
            raise DistnetError(f"coords.{name} needs a list of labels, or start, stop and count.")
        ends = (real_number(f"coords.{name}.{key}", span[key], -math.inf, math.inf, "()") for key in ("start", "stop"))
        return np.linspace(next(ends), next(ends), whole_number(f"coords.{name}.count", span["count"], 1, MAX_CELLS))

    _section("[coords]", value)
    return {name: labels(name, given) for name, given in value.items()}


def _inputs(value: Any, folder: Path) -> Any:
    if isinstance(value, str):
        return folder / _path_text("inputs", value)
    if isinstance(value, list):
        return [_one_input(f"x{j + 1}", each) for j, each in enumerate(value)]
    if isinstance(value, dict):
        if stray := [name for name, each in value.items() if name in _KEYS and not isinstance(each, list | dict)]:
            raise DistnetError(f"The key {stray[0]!r} stands under [inputs]. Move it above every [section].")
        if bare := [name for name, each in value.items() if isinstance(each, int | float)]:
            raise DistnetError(f"Input {bare[0]!r} is a bare number. To fix it, write {{ value = {value[bare[0]]} }}.")
        return {name: _one_input(name, each) for name, each in value.items()}
    return value


def _model(value: Any, folder: Path) -> str | Callable[[], Command]:
    """A command is made only when it is to run, since the other commands need none of its files."""
    if isinstance(value, list):
        raise DistnetError("model is a list. For a program, write a [model] table, with that list as its args.")
    if not isinstance(value, dict):
        return _path_text("model", value)
    _section("[model]", value, inspect.signature(Command).parameters)

    def command() -> Command:
        with contextlib.chdir(folder):
            return _build("[model]", Command, value)  # type: ignore[no-any-return]

    return command


def _calling(job: dict[str, Any], cluster: ClusterSpec) -> Calling:
    """Nobody can count on the side effects of a job's model, so it runs in a child, where a crash or a hang is safe."""
    calling = Calling(job.get("workers"), job.get("timeout"), job.get("thread_safe", False), apart=True)
    if not (isinstance(cluster, ThreadPool) and cluster.workers) or calling.workers:
        return calling
    # A number of threads is a request for so many calls at once.
    if calling.timeout or job.get("thread_safe") is False:
        return replace(calling, workers=cluster.workers)
    return replace(calling, thread_safe=True)


def _interpret(document: dict[str, Any], path: Path, store: str | None) -> JobFile:
    job, folder = _section("the job file", document, _KEYS), path.resolve().parent
    if missing := [key for key in ("inputs", "method") if key not in job]:
        raise DistnetError(f"It lacks {listing(missing)}.")
    if store is None:
        store = _path_text("store", job.get("store", f"{path.stem}.zarr"))
        store = store if "://" in store else str(folder / Path(store).expanduser())
    method, limits = _choose("[method]", _METHODS, job["method"]), _build("[limits]", Limits, job.get("limits", {}))
    if not isinstance(job.get("storage_options", {}), dict):
        raise DistnetError("storage_options must be a table of keys.")
    cluster = _choose("[cluster]", _CLUSTERS, job["cluster"]) if "cluster" in job else ThreadPool()
    return JobFile(
        folder,
        _model(job["model"], folder) if "model" in job else None,
        make_study(_inputs(job["inputs"], folder), method, job.get("seed"), limits, _coords(job.get("coords", {}))),
        store,
        job.get("storage_options"),
        output_names([job["outputs"]] if isinstance(job.get("outputs"), str) else job.get("outputs")),
        flag("vectorized", job.get("vectorized", True)),
        flag("check_model", job.get("check_model", True)),
        _calling(job, cluster),
        cluster,
    )


def read_job(path: Any, store: str | None = None) -> JobFile:
    """``store`` replaces the file's own."""
    document = read_toml(Path(path))
    try:
        return _interpret(document, Path(path), store)
    except DistnetError as error:
        raise DistnetError(f"{path}: {error}") from None


def read_inputs(path: Path) -> Any:
    """The inputs of a job file, or else the path itself, as that of a parameter file."""
    if path.suffix.lower() != ".toml":
        return path
    document = read_toml(path)
    try:
        job = _section("the job file", document, _KEYS)
        if "inputs" not in job:
            raise DistnetError("It lacks inputs.")
        return _inputs(job["inputs"], path.resolve().parent)
    except DistnetError as error:
        raise DistnetError(f"{path}: {error}") from None

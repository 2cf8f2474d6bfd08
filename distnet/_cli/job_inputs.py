"""The inputs of a job file, and their correlations."""

import math
from pathlib import Path
from typing import Any

from .._errors import DistnetError
from .._files.parameter_file import with_files_read
from .._files.toml_text import read_toml
from .._problem.choice import Choice
from .._problem.columns import input_of, meaning_of
from .._problem.derived import truncate
from .._problem.given import Correlated
from .._problem.moments import BY_MOMENTS
from .._problem.salib import salib_input
from .._problem.scipy_names import freeze
from .job_keys import KEYS, path_text, section


def _one_input(name: Any, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table = section(f"input {name!r}", value)
    if "distribution" not in table:
        table = section(f"input {name!r}", table, ("low", "high", "distribution", "values", "weights", "value"))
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
        if "mean" in table and (law := meaning_of(family)) in ("norm", *BY_MOMENTS):
            return input_of(section(f"input {name!r}", table, ("mean", "std", "cov", "low", "high")), [law or ""], {})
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


def _is_no_input(value: Any) -> bool:
    return any(isinstance(each, list) for each in value) if isinstance(value, list) else not isinstance(value, dict)


def _inputs(value: Any, folder: Path) -> Any:
    if isinstance(value, str):
        return folder / path_text("inputs", value)
    if isinstance(value, list):
        return [_one_input(f"x{j + 1}", each) for j, each in enumerate(value)]
    if isinstance(value, dict):
        if stray := [name for name, each in value.items() if name in KEYS and _is_no_input(each)]:
            raise DistnetError(f"The key {stray[0]!r} stands under [inputs]. Move it above every [section].")
        if bare := [name for name, each in value.items() if isinstance(each, int | float)]:
            raise DistnetError(f"Input {bare[0]!r} is a bare number. To fix it, write {{ value = {value[bare[0]]} }}.")
        return {name: _one_input(name, each) for name, each in value.items()}
    return value


def _correlation(value: Any) -> Any:
    """From a list of triples, a table of tables, or a matrix."""
    if isinstance(value, dict) and all(isinstance(each, dict) for each in value.values()):
        value = [[a, b, number] for a, own in value.items() for b, number in own.items()]
    if isinstance(value, list) and all(isinstance(each, list) for each in value):
        if all(len(each) == 3 and isinstance(each[0], str) and isinstance(each[1], str) for each in value):
            pairs = {(a, b): number for a, b, number in value}
            if twice := [(a, b) for a, b, number in value if pairs[a, b] is not number and pairs[a, b] != number]:
                raise DistnetError("correlation has two values for {!r} and {!r}. Keep one.".format(*twice[0]))
            return pairs
        if not any(isinstance(each, str) for row in value for each in row):
            return value
    raise DistnetError(f'correlation must be a list such as [["a", "b", 0.6]], or a matrix; got {value!r:.200}.')


def inputs_of(job: dict[str, Any], folder: Path) -> Any:
    inputs = _inputs(job["inputs"], folder)
    return Correlated(inputs, _correlation(job["correlation"])) if "correlation" in job else inputs


def read_inputs(path: Path, encoding: str | None = None) -> Any:
    """The inputs of a job file, or else the path itself, as that of a parameter file."""
    if path.suffix.lower() != ".toml":
        return path
    document = read_toml(path)
    try:
        job = section("the job file", document, KEYS)
        if "inputs" not in job:
            raise DistnetError("It lacks inputs.")
        return with_files_read(inputs_of(job, path.resolve().parent), job.get("encoding", encoding))
    except DistnetError as error:
        raise DistnetError(f"{path}: {error}") from None

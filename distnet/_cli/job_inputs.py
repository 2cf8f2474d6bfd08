"""Turning the ``inputs`` and ``correlation`` of a job file into the ``inputs`` argument of `approximate`."""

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
from .job_keys import TOP_LEVEL_KEYS, checked_table, path_text


def inputs_of(job: dict[str, Any], folder: Path) -> Any:
    """Return the inputs of a parsed job file that lies in `folder`, in one of the forms that `approximate` takes."""
    inputs = _inputs(job["inputs"], folder)
    return Correlated(inputs, _correlation(job["correlation"])) if "correlation" in job else inputs


def read_inputs(path: Path, encoding: str | None = None) -> Any:
    """Read the inputs of a job file. Any other path is returned as it is, since it names a parameter file."""
    if path.suffix.lower() != ".toml":
        return path
    document = read_toml(path)
    try:
        job = checked_table("the job file", document, TOP_LEVEL_KEYS)
        if "inputs" not in job:
            raise DistnetError("It lacks inputs.")
        inputs = inputs_of(job, path.resolve().parent)
    except DistnetError as error:
        raise DistnetError(f"{path}: {error}") from None
    return with_files_read(inputs, job.get("encoding", encoding))


def _inputs(value: object, folder: Path) -> object:
    """Interpret a parameter file's path, a list of inputs or a table of them. A number of inputs stays as it is."""
    if isinstance(value, str):
        return folder / path_text("inputs", value)
    if isinstance(value, list):
        return [_one_input(f"x{j + 1}", entry) for j, entry in enumerate(value)]
    if not isinstance(value, dict):
        return value
    for name, entry in value.items():
        if name in TOP_LEVEL_KEYS and not _could_be_input(entry):
            raise DistnetError(f"The key {name!r} stands under [inputs]. Move it above every [section].")
    for name, entry in value.items():
        if isinstance(entry, int | float):
            raise DistnetError(f"Input {name!r} is a bare number. To fix it, write {{ value = {entry} }}.")
    return {name: _one_input(name, entry) for name, entry in value.items()}


def _could_be_input(value: object) -> bool:
    """Tell whether a value is a table or a flat list, as the description of an input is."""
    if isinstance(value, list):
        return not any(isinstance(item, list) for item in value)
    return isinstance(value, dict)


def _one_input(name: str, value: object) -> object:
    """Interpret the table that describes an input. A list, such as a range, needs no interpreting."""
    if not isinstance(value, dict):
        return value
    table = checked_table(f"input {name!r}", value)
    if "distribution" not in table:
        table = checked_table(f"input {name!r}", table, ("low", "high", "distribution", "values", "weights", "value"))
        if table.keys() <= {"low", "high"}:
            return table.get("low"), table.get("high")
    try:
        return _distribution(name, table) if "distribution" in table else _choice(table)
    except DistnetError as error:
        raise DistnetError(f"Input {name!r}: {error}") from None


def _choice(table: dict[str, Any]) -> Choice:
    """Interpret ``{ value = 2 }`` or ``{ values = [...], weights = [...] }``."""
    if table.keys() == {"value"}:
        return Choice([table["value"]])
    if not {"values"} <= table.keys() <= {"values", "weights"}:
        raise DistnetError("give low and high, or values and their weights, or one value; not a mix of them.")
    return Choice(**table)


def _distribution(name: str, table: dict[str, Any]) -> object:
    """Interpret a distribution that is given by its moments or by SciPy's parameters, and perhaps truncated."""
    parameters = dict(table)
    family = str(parameters.pop("distribution")).strip().lower()
    if not all(isinstance(number, int | float) for number in parameters.values()):
        raise DistnetError("the parameters of a distribution must be numbers.")
    standard_name = meaning_of(family) if "mean" in parameters else None
    if standard_name is not None and standard_name in ("norm", *BY_MOMENTS):
        moments = checked_table(f"input {name!r}", parameters, ("mean", "std", "cov", "low", "high"))
        return input_of(moments, [standard_name], {})
    # SciPy's randint has parameters that are named low and high.
    if family == "randint" or not parameters.keys() & {"low", "high"}:
        return freeze(family, parameters)
    if family in ("uniform", "loguniform") and parameters.keys() == {"low", "high"}:
        salib_name = "unif" if family == "uniform" else "logunif"
        return salib_input(salib_name, [parameters["low"], parameters["high"]])
    low = parameters.pop("low", -math.inf)
    high = parameters.pop("high", math.inf)
    if not parameters:
        raise DistnetError(f"low and high only cut {family} off. Give its parameters too, such as loc and scale.")
    return truncate(freeze(family, parameters), low, high)


def _correlation(value: object) -> dict[tuple[str, str], float] | list[list[float]]:
    """Interpret a list of triples such as ``["a", "b", 0.6]``, a table such as ``{ a.b = 0.6 }``, or a matrix."""
    if isinstance(value, dict) and all(isinstance(partners, dict) for partners in value.values()):
        value = [[first, second, number] for first, partners in value.items() for second, number in partners.items()]
    if isinstance(value, list) and all(isinstance(row, list) for row in value):
        if all(len(row) == 3 and isinstance(row[0], str) and isinstance(row[1], str) for row in value):
            return _by_pair(value)
        if not any(isinstance(entry, str) for row in value for entry in row):
            return value
    raise DistnetError(f'correlation must be a list such as [["a", "b", 0.6]], or a matrix; got {value!r:.200}.')


def _by_pair(triples: list[list[Any]]) -> dict[tuple[str, str], float]:
    """Index the correlations by their pair of inputs, and refuse a pair with two values."""
    pairs = {(first, second): number for first, second, number in triples}
    for first, second, number in triples:
        kept = pairs[first, second]
        if kept is not number and kept != number:  # NaN differs from itself, and is refused later for what it is.
            raise DistnetError(f"correlation has two values for {first!r} and {second!r}. Keep one.")
    return pairs

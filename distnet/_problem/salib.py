"""Reading SALib's problem dicts, such as ``{"names": [...], "bounds": [...], "dists": [...]}``, as inputs."""

import difflib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import DistnetError, suggestion
from .choice import Choice
from .scipy_names import freeze

# SALib's distributions, each with the meaning of the numbers under "bounds".
KINDS = {
    "unif": "low, high",
    "logunif": "low, high, both above 0",
    "norm": "mean, deviation above 0",
    "lognorm": "mean, deviation above 0, both of the logarithm",
    "triang": "start, end, and the peak as a share of the width",
    "truncnorm": "low, high, mean, deviation above 0",
    "weibull": "shape and scale above 0, and optionally a location",
}
# The keys of a problem.
_KEYS = ("num_vars", "names", "bounds", "dists", "groups", "outputs")
# A dict with more keys than this is one of inputs by name, and is not searched for misspelt keys.
_MOST_KEYS = 50
# The exponential of a number beyond this size is near the limits of a float.
_LARGEST_LOG = 700


def _meant(key: object) -> str | None:
    """Return the key of SALib's that this one is, or closely resembles."""
    word = str(key).lower()
    if word.startswith("dist"):
        return "dists"
    matches = difflib.get_close_matches(word, _KEYS, n=1, cutoff=0.75)
    return matches[0] if matches else None


def is_problem(inputs: Any) -> bool:
    """Tell whether the user's inputs are a SALib problem, even one with a misspelt key."""
    if not isinstance(inputs, Mapping) or len(inputs) > _MOST_KEYS:
        return False
    if "bounds" in inputs and ("names" in inputs or "num_vars" in inputs):
        return True
    nested = [key for key, value in inputs.items() if isinstance(value, list) and value and np.ndim(value[0]) == 1]
    return "bounds" in map(_meant, nested)  # with a misspelt key


def salib_input(kind: str, numbers: Any) -> Any:
    """Return the bounds, `Choice` or SciPy distribution that SALib means by `kind` and its numbers."""
    if kind not in KINDS:
        raise DistnetError(f"SALib has no distribution {kind!r}. {suggestion(kind, KINDS)}")
    try:
        values = [float(number) for number in numbers]
    except (TypeError, ValueError):
        values = []
    match kind, values:
        case "unif", [low, high] if low == high or all(isinstance(end, bool | np.bool_) for end in numbers):
            return Choice([low, high])
        case "unif", [low, high] if low < high:
            return low, high
        case "logunif", [low, high] if 0 < low < high:
            return freeze("loguniform", {"a": low, "b": high})
        case "norm", [mean, deviation] if deviation > 0:
            return freeze("norm", {"loc": mean, "scale": deviation})
        case "lognorm", [mean, deviation] if deviation > 0 and abs(mean) < _LARGEST_LOG:
            return freeze("lognorm", {"s": deviation, "scale": math.exp(mean)})
        case "triang", [end, peak]:  # SALib's older form starts at 0
            return salib_input(kind, [0, end, peak])
        case "triang", [start, end, peak] if start < end and 0 <= peak <= 1:
            return freeze("triang", {"c": peak, "loc": start, "scale": end - start})
        case "truncnorm", [low, high, mean, deviation] if low < high and deviation > 0:
            ends = {"a": (low - mean) / deviation, "b": (high - mean) / deviation}
            return freeze("truncnorm", {**ends, "loc": mean, "scale": deviation})
        case "weibull", [shape, scale, *location] if shape > 0 and scale > 0 and len(location) < 2:
            return freeze("weibull_min", {"c": shape, "scale": scale, "loc": sum(location)})
    raise DistnetError(f"{kind} takes the bounds or parameters ({KINDS[kind]}) in that order; got {numbers!r}.")


def problem_inputs(problem: Mapping[str, Any]) -> tuple[list[Any], list[Any]]:
    """Return a problem's names and its inputs. Keys that resemble none of SALib's are the user's own, and ignored."""
    for key in problem:
        meant = None if key in _KEYS else _meant(key)
        if meant and meant not in problem:
            raise DistnetError(f"A SALib problem has no key {key!r}. Did you mean {meant!r}?")
    bounds = list(problem["bounds"])
    names = problem.get("names")
    kinds = problem.get("dists")
    names = [f"x{j + 1}" for j in range(len(bounds))] if names is None else list(names)
    kinds = ["unif"] * len(bounds) if kinds is None else list(kinds)
    if not len(bounds) == len(names) == len(kinds) == problem.get("num_vars", len(bounds)):
        raise DistnetError(
            f"The SALib problem has num_vars={problem.get('num_vars')}, {len(names)} names, {len(bounds)} bounds "
            f"and {len(kinds)} dists; these must agree."
        )
    inputs = []
    for name, kind, numbers in zip(names, kinds, bounds, strict=True):
        try:
            inputs.append(salib_input(kind, numbers))
        except DistnetError as error:
            raise DistnetError(f"Input {name!r}: {error}") from None
    return names, inputs


def problem_groups(problem: Mapping[str, Any], names: list[Any]) -> dict[str, str]:
    """Return the group of each input that has one, by the input's name."""
    groups = problem.get("groups")
    if groups is not None and len(groups) not in (0, len(names)):
        raise DistnetError(f"The SALib problem has {len(groups)} groups for {len(names)} inputs. Give one for each.")
    pairs = zip(names, () if groups is None else groups, strict=False)
    return {name: str(group) for name, group in pairs if group not in (None, "", "NA")}


def problem_outputs(problem: Mapping[str, Any]) -> list[str] | None:
    """Return the names that a problem gives the outputs, if any."""
    outputs = problem.get("outputs")
    return None if outputs is None else [str(name) for name in np.atleast_1d(outputs)]

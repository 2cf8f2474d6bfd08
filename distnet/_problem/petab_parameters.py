"""PEtab's parameter table, in versions 1 and 2: what its columns mean, and the input that a row describes."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from .._errors import DistnetError, DistnetWarning, listing
from .choice import Choice
from .derived import truncate
from .salib import salib_input
from .scipy_names import freeze

_ROLES = {
    "parameterid": "name",
    "parameterscale": "scale",
    "lowerbound": "low",
    "upperbound": "high",
    "nominalvalue": "default",
    "estimate": "estimate",
    "objectivepriortype": "prior",
    "objectivepriorparameters": "prior_parameters",
    "priordistribution": "prior",
    "priorparameters": "prior_parameters",
}
# The name is for plots, and the initialization prior only starts an optimizer.
_WITHOUT_EFFECT = ("", "parametername", "initializationpriortype", "initializationpriorparameters")
# The natural logarithm of each scale's base.
_LOG_BASES = {"log": 1.0, "log10": math.log(10)}
_PRIORS = ("uniform", "normal", "laplace", "loguniform", "lognormal", "loglaplace")
_BLANK = ("", "nan", "na")


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def petab_roles(headings: Sequence[str]) -> list[str] | None:
    """Return each column's role, or None if the table is not PEtab's."""
    keys = [_key(heading) for heading in headings]
    if "parameterid" not in keys or not {"parameterscale", "estimate"}.intersection(keys):
        return None
    if "estimate" not in keys:
        raise DistnetError("A PEtab parameter table needs the column 'estimate', with 1 or 0 in each row.")
    roles = [_ROLES.get(key, "remark") for key in keys]
    for column, (heading, key, role) in enumerate(zip(headings, keys, roles, strict=True)):
        if role != "remark" and role in roles[:column]:
            raise DistnetError(f"The columns {headings[roles.index(role)]!r} and {heading!r} mean the same. Keep one.")
        if role == "remark" and key not in _WITHOUT_EFFECT:
            warnings.warn(f"The column {heading!r} is not PEtab's, and is ignored.", DistnetWarning, stacklevel=2)
    return roles


def _prior_parameters(text: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(";"))
    except ValueError:
        raise DistnetError(f"the prior needs two numbers with a semicolon between them; got {text!r}.") from None
    return first, second


def _uniform(low: float, high: float, is_log: bool) -> Any:
    if not math.isfinite(high - low):
        raise DistnetError("an estimated parameter needs a finite lowerBound and upperBound, or a prior.")
    return Choice([low]) if low == high else salib_input("logunif" if is_log else "unif", [low, high])


def _peaked(prior: str, location: float, scale: float) -> Any:
    """Return a normal or Laplace distribution of the value or, for a prior such as "lognormal", of its logarithm."""
    if not scale > 0:
        raise DistnetError(f"the second number of the prior is its width, and must be above 0; got {scale:g}.")
    if prior == "lognormal":
        return freeze("lognorm", {"s": scale, "scale": math.exp(location)})
    if prior == "loglaplace":
        return freeze("loglaplace", {"c": 1 / scale, "scale": math.exp(location)})
    return freeze("norm" if prior == "normal" else "laplace", {"loc": location, "scale": scale})


def petab_input(numbers: Mapping[str, float], texts: Mapping[str, str]) -> Any:
    """Return the input of a row, from its numbers and its other cells by role.

    Bounds and nominal values are on the linear scale. The bounds cut the prior, which by default is uniform on the
    parameter's scale.
    """
    estimate = texts["estimate"].casefold().removesuffix(".0")
    if estimate not in ("0", "1", "false", "true"):
        raise DistnetError(f"estimate must be 1 or 0, or true or false; got {texts['estimate']!r}.")
    if estimate in ("0", "false"):
        if "default" not in numbers:
            raise DistnetError("a parameter that is not estimated needs its nominalValue.")
        return Choice([numbers["default"]])

    scale = _key(texts.get("scale", "lin"))
    if scale not in ("lin", *_LOG_BASES):
        raise DistnetError(f"parameterScale must be lin, log or log10; got {texts['scale']!r}.")
    written = _key(texts.get("prior", ""))
    written = "parameterscaleuniform" if written in _BLANK else written
    is_on_log_scale = written.startswith("parameterscale") and scale != "lin"
    prior = ("log" if is_on_log_scale else "") + written.removeprefix("parameterscale")
    if prior not in _PRIORS:
        raise DistnetError(
            f"the prior {texts['prior']!r} is not read from a PEtab table. Choose from {listing(_PRIORS)} and the "
            "parameterScale priors, or give the inputs as SciPy distributions."
        )

    low = numbers.get("low", -math.inf)
    high = numbers.get("high", math.inf)
    parameters = texts.get("prior_parameters", "")
    log_base = _LOG_BASES[scale] if is_on_log_scale else 1.0
    if not prior.endswith("uniform"):
        location, width = _prior_parameters(parameters)
        whole = _peaked(prior, log_base * location, log_base * width)
        least, greatest = whole.support()
        return whole if low <= least and greatest <= high else truncate(whole, low, high)
    if _key(parameters) not in _BLANK:
        start, end = _prior_parameters(parameters)
        low = max(low, math.exp(log_base * start) if is_on_log_scale else start)
        high = min(high, math.exp(log_base * end) if is_on_log_scale else end)
    return _uniform(low, high, prior == "loguniform")

"""SciPy distributions as names and parameters, so that a store needs no pickles.

A description is JSON with the family's name under ``scipy``, its ``parameters``, the descriptions of any
distributions that it is built from under ``of``, and one of three ``form`` values:

- "frozen" for a classic distribution, such as ``stats.norm(0, 1)``;
- "made" for a classic family that went through ``stats.make_distribution``;
- "class" for the others, such as ``stats.Normal``, mixtures and transformed distributions.
"""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import DistnetError, listing, suggestion

# The class that `make_distribution` returns names its family in its docstring. Its repr has another name.
_MADE_FROM = re.compile(r"`scipy\.stats\.(\w+)`")


def _classic(name: str) -> Any:
    """Return the classic family ``scipy.stats.<name>``."""
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    family = getattr(stats, name, None)
    if not isinstance(family, kinds):
        names = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
        raise DistnetError(f"scipy.stats has no distribution {name!r}. {suggestion(name, ['norm', *names])}")
    return family


def _parameter_names(family: Any) -> list[str]:
    """Return the parameters of a classic family in their positional order. A discrete one has no scale."""
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    return [*shapes, "loc", "scale"] if hasattr(family, "pdf") else [*shapes, "loc"]


def freeze(name: str, parameters: dict[str, Any]) -> Any:
    """Return ``scipy.stats.<name>(**parameters)``, with errors that name an unknown or a missing parameter."""
    family = _classic(name)
    known = _parameter_names(family)
    for key in parameters:
        if key not in known:
            raise DistnetError(f"{name} has no parameter {key!r}. Its parameters are: {listing(known)}.")
    missing = [key for key in known if key not in (*parameters, "loc", "scale")]
    if missing:
        raise DistnetError(f"{name} also needs: {listing(missing)}.")
    return family(**parameters)


def _scaled(inner: Any, loc: float | None = None, scale: float | None = None) -> Any:
    """Scale and shift a distribution only by what was given, so that the result has the same description again."""
    stretched = inner if scale is None else inner * scale
    return stretched if loc is None else stretched + loc


def rebuild(description: dict[str, Any]) -> Any:
    """Make the SciPy distribution that a description stands for."""
    from scipy import stats

    name = description["scipy"]
    form = description["form"]
    parameters = {
        key: float(value) if isinstance(value, str) else value for key, value in description["parameters"].items()
    }
    parts = [rebuild(part) for part in description.get("of", [])]
    if form == "frozen":
        return freeze(name, parameters)
    if form == "made":
        return stats.make_distribution(_classic(name))(**parameters)
    makers: dict[str, Callable[..., Any]] = {
        "rv_discrete": lambda xk, pk, loc: stats.rv_discrete(values=(xk, pk))(loc=loc),
        "Mixture": lambda weights: stats.Mixture(parts, weights=weights),
        "scaled": lambda **changes: _scaled(parts[0], **changes),
        "truncate": lambda **ends: stats.truncate(parts[0], **ends),
        "order_statistic": lambda r, n: stats.order_statistic(parts[0], r=r, n=n),
        "exp": lambda: stats.exp(parts[0]),
        "log": lambda: stats.log(parts[0]),
        "abs": lambda: stats.abs(parts[0]),
    }
    if name in makers:
        return makers[name](**parameters)
    kind = getattr(stats, name, None)
    if not (isinstance(kind, type) and hasattr(kind, "icdf")):
        raise DistnetError(f"This SciPy has no distribution {name!r}. Upgrade SciPy.")
    return kind(**parameters)


def _entry(name: str, form: str, parameters: dict[str, Any], parts: Any = ()) -> dict[str, Any]:
    """Assemble a description. `parts` are the distributions that this one is built from."""
    plain = {}
    for key, value in parameters.items():
        number = np.asarray(value, float)
        plain[key] = number.tolist() if np.all(np.isfinite(number)) else str(float(number))  # JSON has no inf
    inner = {"of": [_guess(part) for part in parts]} if parts else {}
    return {"scipy": name, "form": form, "parameters": plain, **inner}


def _guess_transformed(source: Any) -> dict[str, Any]:
    """Describe a shifted, truncated or otherwise transformed distribution, and the one inside it."""
    inner = source._dist  # noqa: SLF001 - SciPy has no public way to it
    is_scaled = type(source).__name__ == "ShiftedScaledDistribution"
    name = "scaled" if is_scaled else repr(source).partition("(")[0]
    # SciPy lists the inner distribution's parameters among those of the transformation.
    parameters = {key: value for key, value in _arguments(source).items() if key not in _arguments(inner)}
    return _entry(name, "class", parameters, [inner])


def _guess(source: Any) -> dict[str, Any]:
    """Describe a SciPy distribution by what its attributes suggest."""
    family = getattr(source, "dist", source)
    kind = type(source).__name__
    if hasattr(family, "xk"):
        loc = source.support()[0] - family.xk[0]
        return _entry("rv_discrete", "class", {"xk": family.xk, "pk": family.pk, "loc": loc})
    if hasattr(family, "shapes"):
        names = _parameter_names(family)
        given = dict(zip(names, getattr(source, "args", ()), strict=False)) | getattr(source, "kwds", {})
        parameters = {key: given.get(key, 1.0 if key == "scale" else 0.0) for key in names}
        return _entry(family.name, "frozen", parameters)
    if kind == "Mixture":
        return _entry(kind, "class", {"weights": source.weights}, source.components)
    if hasattr(source, "_dist"):
        return _guess_transformed(source)
    made_from = _MADE_FROM.search(type(source).__doc__ or "")
    if kind == "CustomDistribution" and made_from:
        return _entry(made_from[1], "made", _arguments(source))
    return _entry(kind.removeprefix("Standard"), "class", _arguments(source))


def describe(source: Any, probes: np.ndarray, quantiles: np.ndarray) -> dict[str, Any] | None:
    """Return a description from which `rebuild` gives the same `quantiles` at the `probes`, or None.

    SciPy's newer classes keep their parameters in private attributes, so a guess counts only if it
    rebuilds correctly.
    """
    if not type(source).__module__.startswith("scipy."):
        return None
    with contextlib.suppress(Exception):
        guess = _guess(source)
        twin = rebuild(guess)
        inverse_cdf = getattr(twin, "ppf", None) or twin.icdf
        if np.allclose(inverse_cdf(probes), quantiles, rtol=1e-12, atol=0):
            return guess
    return None


def in_words(description: dict[str, Any]) -> str:
    """Write a description as a call, such as ``norm(loc=0.0, scale=1.0)``."""
    parts = [in_words(part) for part in description.get("of", [])]
    parts += [f"{key}={value}" for key, value in description["parameters"].items()]
    return f"{description['scipy']}({', '.join(parts)})"


def _arguments(source: Any) -> Any:
    """Return the parameters with which one of SciPy's newer distributions was made, by name."""
    return source._original_parameters  # noqa: SLF001 - SciPy's new distributions have no public way to tell them

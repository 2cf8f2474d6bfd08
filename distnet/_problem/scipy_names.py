"""SciPy distributions as names and parameters, so that a store needs no pickles."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import DistnetError, listing, suggestion


def _classic(name: str) -> Any:
    from scipy import stats

    found = getattr(stats, name, None)
    if not isinstance(found, stats.rv_continuous | stats.rv_discrete):
        kinds = stats.rv_continuous | stats.rv_discrete
        names = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
        raise DistnetError(f"scipy.stats has no distribution {name!r}. {suggestion(name, ['norm', *names])}")
    return found


def _parameter_names(family: Any) -> list[str]:
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    return [*shapes, "loc", *(["scale"] if hasattr(family, "pdf") else [])]


def freeze(name: str, parameters: dict[str, Any]) -> Any:
    """``scipy.stats.<name>(**parameters)``, with errors that name the parameter."""
    family = _classic(name)
    known = _parameter_names(family)
    for key in parameters:
        if key not in known:
            raise DistnetError(f"{name} has no parameter {key!r}. Its parameters are: {listing(known)}.")
    if missing := [key for key in known if key not in (*parameters, "loc", "scale")]:
        raise DistnetError(f"{name} also needs: {listing(missing)}.")
    return family(**parameters)


def rebuild(description: dict[str, Any]) -> Any:
    from scipy import stats

    name, form = description["scipy"], description["form"]
    parameters = {
        key: float(value) if isinstance(value, str) else value for key, value in description["parameters"].items()
    }
    parts = [rebuild(part) for part in description.get("of", [])]
    if form == "frozen":
        return freeze(name, parameters)
    if form == "made":
        return stats.make_distribution(_classic(name))(**parameters)
    makers = {
        "rv_discrete": lambda xk, pk, loc: stats.rv_discrete(values=(xk, pk))(loc=loc),
        "Mixture": lambda weights: stats.Mixture(parts, weights=weights),
        "scaled": lambda loc=0.0, scale=1.0: parts[0] * scale + loc,
        "truncate": lambda **ends: stats.truncate(parts[0], **ends),
        "exp": lambda: stats.exp(parts[0]),
        "log": lambda: stats.log(parts[0]),
        "abs": lambda: stats.abs(parts[0]),
    }
    if name in makers:
        return makers[name](**parameters)  # type: ignore[operator]
    kind = getattr(stats, name, None)
    if not (isinstance(kind, type) and hasattr(kind, "icdf")):
        raise DistnetError(f"This SciPy has no distribution {name!r}. Upgrade SciPy.")
    return kind(**parameters)


def _entry(name: str, form: str, parameters: dict[str, Any], parts: Any = ()) -> dict[str, Any]:
    plain = {}
    for key, value in parameters.items():
        number = np.asarray(value, float)
        plain[key] = number.tolist() if np.all(np.isfinite(number)) else str(float(number))  # JSON has no inf
    inner = {"of": [next(_guesses(part)) for part in parts]} if parts else {}
    return {"scipy": name, "form": form, "parameters": plain, **inner}


def _guesses(source: Any) -> Iterator[dict[str, Any]]:
    family = getattr(source, "dist", source)
    kind = type(source).__name__
    if hasattr(family, "xk"):
        loc = source.support()[0] - family.xk[0]
        yield _entry("rv_discrete", "class", {"xk": family.xk, "pk": family.pk, "loc": loc})
    elif hasattr(family, "shapes"):
        names = _parameter_names(family)
        given = dict(zip(names, getattr(source, "args", ()), strict=False)) | getattr(source, "kwds", {})
        yield _entry(family.name, "frozen", {key: given.get(key, float(key == "scale")) for key in names})
    elif kind == "Mixture":
        yield _entry(kind, "class", {"weights": source.weights}, source.components)
    elif hasattr(source, "_dist"):
        for name in {"ShiftedScaledDistribution": ["scaled"], "TruncatedDistribution": ["truncate"]}.get(
            kind, [repr(source).partition("(")[0]]
        ):
            yield _entry(name, "class", _arguments(source), [source._dist])  # noqa: SLF001 - SciPy has no public way
    elif kind == "CustomDistribution":
        yield _entry(repr(source).partition("(")[0].lower(), "made", _arguments(source))
    else:
        yield _entry(kind.removeprefix("Standard"), "class", _arguments(source))


def describe(source: Any, probes: np.ndarray, quantiles: np.ndarray) -> dict[str, Any] | None:
    """A description from which `rebuild` gives the same quantiles, or None.

    SciPy's newer classes keep their parameters in private attributes, so a guess counts only if it
    rebuilds correctly.
    """
    if not type(source).__module__.startswith("scipy."):
        return None
    with contextlib.suppress(Exception):
        for guess in _guesses(source):
            twin = rebuild(guess)
            if np.allclose((getattr(twin, "ppf", None) or twin.icdf)(probes), quantiles, rtol=1e-12, atol=0):
                return guess
    return None


def in_words(description: dict[str, Any]) -> str:
    parts = [in_words(part) for part in description.get("of", [])]
    parts += [f"{key}={value}" for key, value in description["parameters"].items()]
    return f"{description['scipy']}({', '.join(parts)})"


def _arguments(source: Any) -> Any:
    return source._original_parameters  # noqa: SLF001 - SciPy's new distributions have no public way to tell them

"""How a model takes its inputs: as one array, by name, or in an order of its own."""

import functools
import inspect
import itertools
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import DistnetError, DistnetWarning, listing, suggestion

# What a function that wants the whole array says to a column or a number.
_WANTS_ARRAY = re.compile("too many indices|not subscriptable|non-iterable|index to scalar|axis \\S+ is out of bounds")
_DEFAULT_NAME = re.compile(r"[xX]\d+")
# The parameter, or the placeholder, that gets a number of its own for each run.
SEED = "seed"
# What Python says where a decorator supplies the seed itself, or takes no keywords.
_REFUSES_SEED = re.compile(f"(multiple values for (keyword )?|unexpected keyword )argument '{SEED}'")


@dataclass(frozen=True)
class Arguments:
    words: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # by input: the codes, and the words
    whole: frozenset[int] = frozenset()  # inputs that are ints, when they go by name
    order: list[int] | None = None  # of the array's columns
    positional: Sequence[int] = ()
    keywords: dict[str, int] = field(default_factory=dict)
    either: bool = False  # the function could also be called with the array alone
    takes_seed: bool = False
    is_decorated: bool = False  # so that the seed may come from the decorator

    def _column(self, points: np.ndarray, j: int) -> np.ndarray:
        if j in self.words:
            codes, words = self.words[j]
            return words[np.searchsorted(codes, points[:, j])]
        return points[:, j].astype(np.int64) if j in self.whole else np.ascontiguousarray(points[:, j])

    def _with_array(self, function: Callable[..., Any], points: np.ndarray, vectorized: bool) -> Any:
        array = points.astype(object) if self.words else points
        for j in self.words:
            array[:, j] = self._column(points, j)
        array = array if self.order is None else array[:, self.order]
        return function(array if vectorized else array[0])

    def _by_name(self, function: Callable[..., Any], points: np.ndarray, vectorized: bool) -> Any:
        def value(j: int) -> Any:
            return self._column(points, j) if vectorized else self._column(points, j).tolist()[0]

        return function(*map(value, self.positional), **{name: value(j) for name, j in self.keywords.items()})

    def call(self, function: Callable[..., Any], points: np.ndarray, vectorized: bool, seed: int | None = None) -> Any:
        """Call the function at ``(n, inputs)`` points, and give it the `seed` if it takes one."""
        if self.takes_seed:
            try:
                return self._with_inputs(functools.partial(function, seed=seed), points, vectorized)
            except TypeError as error:
                if not (self.is_decorated and _REFUSES_SEED.search(str(error))):
                    raise
        return self._with_inputs(function, points, vectorized)

    def _with_inputs(self, function: Callable[..., Any], points: np.ndarray, vectorized: bool) -> Any:
        """Where both ways are possible, an error that only the wrong way gives leads to the other."""
        if not (self.keywords or self.positional):
            return self._with_array(function, points, vectorized)
        if self.either and points.shape[1] == 1 and not self.words:  # released programs count on the array
            try:
                return self._with_array(function, points.copy(), vectorized)
            except TypeError:
                return self._by_name(function, points, vectorized)
        try:
            return self._by_name(function, points, vectorized)
        except (IndexError, TypeError) as error:
            if not (self.either and _WANTS_ARRAY.search(str(error))):
                raise
        return self._with_array(function, points, vectorized)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _places(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Each wanted name's input. Case and punctuation count only where they tell two apart."""
    exact = {name: j for j, name in enumerate(names)}
    loose: dict[str, int | None] = {}
    for name in exact.keys() - set(wanted):
        loose[_plain(name)] = None if _plain(name) in loose else exact[name]
    places = [exact.get(name, loose.get(_plain(name))) for name in wanted]
    return [None if places.count(j) > 1 and name not in exact else j for name, j in zip(wanted, places, strict=True)]


def _own_names(function: Any) -> list[str] | None:
    """As OpenTURNS' functions, scikit-learn's estimators and distnet's surrogates carry them."""
    for holder in (function, getattr(function, "__wrapped__", None), getattr(function, "__self__", None)):
        if callable(getattr(holder, "getInputDescription", None)):
            return list(holder.getInputDescription())  # type: ignore[union-attr]
        for attribute in ("input_names", "feature_names_in_"):
            if isinstance(own := getattr(holder, attribute, None), list | tuple | np.ndarray):
                return [str(name) for name in own]
    return None


def _order(own: list[str], names: list[str]) -> list[int] | None:
    places = _places(own, names)
    if len(own) == len(names) and None not in places:
        return None if places == sorted(places) else places  # type: ignore[return-value, type-var]
    unnamed = any(all(map(_DEFAULT_NAME.fullmatch, each)) for each in (own, names))
    if unnamed or all(j in (None, at) for at, j in enumerate(places)):
        return None
    raise DistnetError(
        f"The model calls its inputs {listing(own)}, but they are named {listing(names)}. Use the model's names."
    )


def _has_own_parameters(wrapper: Any) -> bool:
    """A decorator may take the array, and call a function of several parameters."""
    try:
        parameters = list(inspect.signature(wrapper, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):
        return False
    return bool(parameters) and parameters[0].kind < inspect.Parameter.VAR_POSITIONAL


def _takes_seed(function: Any, parameters: Sequence[inspect.Parameter], inputs: Collection[str]) -> bool:
    """Tell whether a function leaves its seed open. `inputs` names the parameters that get an input.

    A seed that has a default other than None, or that `functools.partial` has bound, is one that the user has chosen.
    """
    seed = next((parameter for parameter in parameters if parameter.name == SEED), None)
    if seed is None or SEED in inputs or len(parameters) == 1:
        return False
    if seed.kind not in (seed.POSITIONAL_OR_KEYWORD, seed.KEYWORD_ONLY):
        return False
    is_bound = isinstance(function, functools.partial) and SEED in function.keywords
    return not is_bound and (seed.default is seed.empty or seed.default is None)


def _by_parameters(function: Any, names: list[str]) -> dict[str, Any]:
    try:
        inner = inspect.unwrap(
            function.pyfunc if isinstance(function, np.vectorize) else function, stop=_has_own_parameters
        )
        parameters = list(
            inspect.signature(inner, follow_wrapped=not hasattr(inner, "__wrapped__")).parameters.values()
        )
    except (TypeError, ValueError):
        return {}
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    places = dict(zip(named_as := [each.name for each in named], _places(named_as, names), strict=True))
    found = {name: j for name, j in places.items() if j is not None}
    takes_seed = _takes_seed(inner, parameters, found)
    needed = [each for each in named if each.default is each.empty and not (takes_seed and each.name == SEED)]
    takes_one = bool(parameters) and parameters[0].kind <= inspect.Parameter.VAR_POSITIONAL
    either = takes_one and all(each is parameters[0] for each in needed)
    left = [j for j in range(len(names)) if j not in found.values()]
    # A decorator may supply parameters itself.
    wrapped = inner is not (function.__wrapped__ if hasattr(function, "passes_arguments_on") else function)
    seeding = {"takes_seed": takes_seed, "is_decorated": wrapped}
    if either and not (named and named[0].name in found and (len(found) > 1 or not left)):
        return seeding
    if unknown := [each.name for each in needed if each.name not in found]:
        if wrapped:
            return seeding
        raise DistnetError(
            f"The model needs {listing(unknown)}, and no input is named so. {suggestion(unknown[0], names)} A model "
            "takes one array, or a parameter for each input."
        )
    if parameters and parameters[-1].kind == inspect.Parameter.VAR_KEYWORD:
        found |= {names[j]: j for j in left}
    elif not found:
        raise DistnetError("The model takes no input. Give it one parameter for the array, or one for each input.")
    elif left:
        note = f"The model has no parameter for {listing(names[j] for j in left)}, whose effect will be 0."
        warnings.warn(note, DistnetWarning, stacklevel=5)
    leading = list(itertools.takewhile(lambda each: each.kind < each.VAR_POSITIONAL and each.name in found, named))
    positional = [found.pop(parameter.name) for parameter in leading]
    return {"positional": positional, "keywords": found, "either": either, **seeding}


def arguments_for(
    function: Any, names: list[str], words: dict[int, tuple[np.ndarray, np.ndarray]], whole: frozenset[int]
) -> Arguments:
    if (own := _own_names(function)) is not None:
        return Arguments(words, whole, _order(own, names))
    return Arguments(words, whole, **_by_parameters(function, names))

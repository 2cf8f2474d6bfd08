"""How a model takes its inputs: as one array, by name, or as an array in an order of its own.

With the inputs a and b, ``f(x)`` gets the array, and ``f(b, a)`` gets each input by name. A scikit-learn estimator
that was trained on the columns b and a gets the array with its columns in that order.

`arguments_for` decides this once, from the function's signature or the input names that it carries.
`Arguments.call` then passes the points in that way.
"""

import functools
import inspect
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from inspect import Parameter
from typing import Any

import numpy as np

from .._errors import DistnetError, DistnetWarning, listing, suggestion

# The parameter, or the placeholder, that gets a different number for each run.
SEED = "seed"
# What Python says where a decorator supplies the seed itself, or takes no keywords.
_REFUSES_SEED = re.compile(f"(multiple values for (keyword )?|unexpected keyword )argument '{SEED}'")
# What Python says where a function that expects the whole array is given a column or a number.
_WANTS_ARRAY = re.compile("too many indices|not subscriptable|non-iterable|index to scalar|axis \\S+ is out of bounds")
# Names such as x0 and X1, which libraries make up, say nothing about the order of the inputs.
_DEFAULT_NAME = re.compile(r"[xX]\d+")

# For each categorical input, by its column: the sorted numbers that stand for its categories, and those categories.
Lexicon = dict[int, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Arguments:
    """The way in which points become a function's arguments. By default it gets them as one array."""

    words: Lexicon = field(default_factory=dict)  # the categories, which are passed in place of their numbers
    whole: frozenset[int] = frozenset()  # the columns that are passed as ints, when they go by name
    order: list[int] | None = None  # of the array's columns, if the function has its own
    positional: Sequence[int] = ()  # the columns that are passed as positional arguments
    keywords: dict[str, int] = field(default_factory=dict)  # the column for each keyword argument
    fits_array: bool = False  # the names match, but the signature would also accept the array alone
    takes_seed: bool = False
    is_decorated: bool = False  # so that the seed may come from the decorator

    def call(self, function: Callable[..., Any], points: np.ndarray, vectorized: bool, seed: int | None = None) -> Any:
        """Call the function at ``(n, inputs)`` points, and give it the `seed` if it takes one."""
        pass_points = self._pass_by_name if self._goes_by_name(points.shape[1], vectorized) else self._pass_array
        if self.takes_seed:
            try:
                return pass_points(functools.partial(function, seed=seed), points, vectorized)
            except TypeError as error:
                # Only a call can show that a decorator supplies the seed, which the model then keeps.
                if not (self.is_decorated and _REFUSES_SEED.search(str(error))):
                    raise
        return pass_points(function, points, vectorized)

    def advice(self, error: BaseException, input_count: int, vectorized: bool) -> str:
        """Return a remedy to append to an error that suggests that the model expected the array, or else ""."""
        if self.fits_array and self._goes_by_name(input_count, vectorized) and _WANTS_ARRAY.search(str(error)):
            return (
                ". The model's first parameter is named after an input, so it gets only that input. To get the "
                "whole array, rename the parameter"
            )
        return ""

    def _goes_by_name(self, input_count: int, vectorized: bool) -> bool:
        """Tell whether each input is an argument of its own.

        A vectorized function of the only input gets the ``(n, 1)`` array, which also suits elementwise code.
        """
        if self.fits_array and input_count == 1 and vectorized and not self.words:
            return False
        return bool(self.keywords or self.positional)

    def _column(self, points: np.ndarray, column: int) -> np.ndarray:
        """Return one input's ``(n,)`` values as categories, ints or floats."""
        if column in self.words:
            codes, categories = self.words[column]
            return categories[np.searchsorted(codes, points[:, column])]
        if column in self.whole:
            return points[:, column].astype(np.int64)
        return np.ascontiguousarray(points[:, column])

    def _pass_array(self, function: Callable[..., Any], points: np.ndarray, vectorized: bool) -> Any:
        array = points.astype(object) if self.words else points
        for column in self.words:
            array[:, column] = self._column(points, column)
        if self.order is not None:
            array = array[:, self.order]
        return function(array if vectorized else array[0])

    def _pass_by_name(self, function: Callable[..., Any], points: np.ndarray, vectorized: bool) -> Any:
        def argument(column: int) -> Any:
            values = self._column(points, column)
            return values if vectorized else values.tolist()[0]

        positional = [argument(column) for column in self.positional]
        keywords = {name: argument(column) for name, column in self.keywords.items()}
        return function(*positional, **keywords)


def arguments_for(function: Any, names: list[str], words: Lexicon, whole: frozenset[int]) -> Arguments:
    """Decide how to pass the inputs of these `names` to a function, or raise if its parameters do not suit them."""
    as_array = Arguments(words, whole)
    carried_names = _carried_names(function)
    if carried_names is not None:
        return replace(as_array, order=_column_order(carried_names, names))
    return _from_signature(function, names, as_array)


def _simplified(name: str) -> str:
    """Return a name in lower case, with one underscore for each stretch of punctuation."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _matching_columns(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Return the input that each wanted name means, or None. Case and punctuation count only to tell two apart."""
    exact = {name: column for column, name in enumerate(names)}
    loose: dict[str, int | None] = {}
    for name in exact.keys() - set(wanted):
        simplified = _simplified(name)
        loose[simplified] = None if simplified in loose else exact[name]

    candidates = [exact.get(name, loose.get(_simplified(name))) for name in wanted]
    columns = []
    for name, column in zip(wanted, candidates, strict=True):
        is_ambiguous = name not in exact and candidates.count(column) > 1
        columns.append(None if is_ambiguous else column)
    return columns


def _carried_names(function: Any) -> list[str] | None:
    """Return the input names that an OpenTURNS function, a scikit-learn estimator or a surrogate carries."""
    holders: list[Any] = [function, getattr(function, "__wrapped__", None), getattr(function, "__self__", None)]
    for holder in holders:
        if callable(getattr(holder, "getInputDescription", None)):
            return list(holder.getInputDescription())
        for attribute in ("input_names", "feature_names_in_"):
            names = getattr(holder, attribute, None)
            if isinstance(names, list | tuple | np.ndarray):
                return [str(name) for name in names]
    return None


def _column_order(carried_names: list[str], names: list[str]) -> list[int] | None:
    """Return the columns in the order of the names that a model carries, or None to leave them as they are."""
    columns = _matching_columns(carried_names, names)
    matched = [column for column in columns if column is not None]
    if len(matched) == len(carried_names) == len(names):
        return None if matched == sorted(matched) else matched

    is_unnamed = all(map(_DEFAULT_NAME.fullmatch, carried_names)) or all(map(_DEFAULT_NAME.fullmatch, names))
    matches_are_in_place = all(column in (None, position) for position, column in enumerate(columns))
    if is_unnamed or matches_are_in_place:
        return None
    raise DistnetError(
        f"The model calls its inputs {listing(carried_names)}, but they are named {listing(names)}. "
        "Use the model's names."
    )


def _has_own_parameters(wrapper: Any) -> bool:
    """Tell whether a decorator names its parameters, as one does that takes the array and unpacks it."""
    try:
        parameters = list(inspect.signature(wrapper, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):
        return False
    return bool(parameters) and parameters[0].kind < Parameter.VAR_POSITIONAL


def _takes_seed(function: Any, parameters: Sequence[Parameter], inputs: Collection[str]) -> bool:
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


def _from_signature(function: Any, names: list[str], as_array: Arguments) -> Arguments:
    """Match a function's parameters with the inputs. It gets the array unless they are named after the inputs."""
    try:
        outer = function.pyfunc if isinstance(function, np.vectorize) else function
        inner = inspect.unwrap(outer, stop=_has_own_parameters)
        signature = inspect.signature(inner, follow_wrapped=not hasattr(inner, "__wrapped__"))
    except (TypeError, ValueError):  # compiled functions may have no signature
        return as_array
    parameters = list(signature.parameters.values())
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    named = [parameter for parameter in parameters if parameter.kind not in variadic]
    matches = zip(named, _matching_columns([parameter.name for parameter in named], names), strict=True)
    columns = {parameter.name: column for parameter, column in matches if column is not None}
    unused = [column for column in range(len(names)) if column not in columns.values()]

    # The wrapper of a job file's model is distnet's, and is no decorator.
    users_function = function.__wrapped__ if hasattr(function, "passes_arguments_on") else function
    is_decorated = inner is not users_function
    takes_seed = _takes_seed(inner, parameters, columns)
    as_array = replace(as_array, takes_seed=takes_seed, is_decorated=is_decorated)

    required = [parameter.name for parameter in named if parameter.default is Parameter.empty]
    if takes_seed and SEED in required:
        required.remove(SEED)
    has_positional = bool(parameters) and parameters[0].kind <= Parameter.VAR_POSITIONAL
    fits_array = has_positional and all(name == parameters[0].name for name in required)
    # One match among several inputs is taken for chance, as when the array is called x and so is an input.
    names_match = bool(named) and named[0].name in columns and (len(columns) > 1 or not unused)
    if fits_array and not names_match:
        return as_array

    if unknown := [name for name in required if name not in columns]:
        if is_decorated:  # the decorator may supply these
            return as_array
        raise DistnetError(
            f"The model needs {listing(unknown)}, and no input is named so. {suggestion(unknown[0], names)} A model "
            "takes one array, or a parameter for each input."
        )
    if parameters and parameters[-1].kind == Parameter.VAR_KEYWORD:
        columns |= {names[column]: column for column in unused}
    elif not columns:
        raise DistnetError("The model takes no input. Give it one parameter for the array, or one for each input.")
    elif unused:
        note = f"The model has no parameter for {listing(names[column] for column in unused)}, whose effect will be 0."
        warnings.warn(note, DistnetWarning, stacklevel=5)

    positional = []
    for parameter in named:
        if parameter.kind == Parameter.KEYWORD_ONLY or parameter.name not in columns:
            break
        positional.append(columns.pop(parameter.name))
    return replace(as_array, positional=positional, keywords=columns, fits_array=fits_array)

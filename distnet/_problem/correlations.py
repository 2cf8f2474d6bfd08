"""Checking the correlations that a user gives as a dict, a matrix or a DataFrame, and turning them into `Pairs`.

They are correlations of the inputs' normal scores, the parameters of a Gaussian copula. For normal inputs, those are
Pearson's. Only single entries are checked here: `Copula` checks that the matrix is positive definite.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing
from .copula import Pairs
from .names import position_of

# The round-off that is forgiven in a matrix's diagonal and in its symmetry.
_ROUNDING = 1e-8
# A correlation below this size is 0.
_NEGLIGIBLE = 1e-14


def _from_dict(given: Mapping[Any, Any], names: list[str]) -> Pairs:
    """Read a dict whose keys are pairs of inputs, by name or by position."""
    pairs: Pairs = {}
    for key, value in given.items():
        if not (isinstance(key, tuple | frozenset) and len(key) == 2):
            raise ArgumentTypeError(f'A correlation is between two inputs, as in {{("a", "b"): 0.6}}; got {key!r}.')
        i, j = sorted(position_of("input", label, names) for label in key)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ArgumentTypeError(f"The correlation of {names[i]!r} and {names[j]!r} must be a number: {value!r}.")
        if i == j and value != 1:
            raise DistnetError(f"The correlation of {names[i]!r} with itself is 1, not {value!r}. Leave it out.")
        if i == j:
            continue
        earlier = pairs.setdefault((i, j), float(value))
        if abs(earlier - float(value)) > _ROUNDING:
            raise _unsymmetric([f"{names[i]!r} and {names[j]!r} ({earlier:g} and {float(value):g})"])
    return pairs


def _unsymmetric(entries: list[str]) -> DistnetError:
    return DistnetError(f"The correlations are not symmetric for {listing(entries, 5)}. Give each pair one value.")


def _from_matrix(given: Any, names: list[str]) -> Pairs:
    """Read a matrix of all inputs in their order, or a DataFrame that is labelled with some of them."""
    places = list(range(len(names)))  # the input of each row and column
    if hasattr(given, "columns") and list(given.columns) != places:
        places = [position_of("input", label, names) for label in given.columns]
        if set(given.index) == set(given.columns):
            given = given.loc[given.columns]
        elif list(given.index) != list(range(len(places))):
            raise DistnetError("The rows and columns of the correlations must be labelled with the same inputs.")
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(places), len(places)) or len(set(places)) < len(places):
        raise DistnetError(
            f'The correlations must be a dict such as {{("a", "b"): 0.6}}, or a {len(places)} by {len(places)} matrix '
            "of numbers, with a row and a column for each input."
        )

    labels = [repr(names[j]) for j in places]
    is_one = np.abs(matrix.diagonal() - 1) <= _ROUNDING
    wrong = [labels[k] for k in np.flatnonzero(~is_one)]
    if wrong:
        raise DistnetError(
            f"The diagonal of the correlations is not 1 for {listing(wrong)}. If this is a covariance matrix, divide "
            "each row and each column by its input's standard deviation."
        )
    uneven = np.argwhere(np.triu(~np.isclose(matrix, matrix.T, rtol=0, atol=_ROUNDING, equal_nan=True)))
    if len(uneven):
        raise _unsymmetric([f"{labels[a]} and {labels[b]} ({matrix[a, b]:g} and {matrix[b, a]:g})" for a, b in uneven])
    entries = np.argwhere(np.triu(matrix, 1) != 0).tolist()
    return {(min(places[a], places[b]), max(places[a], places[b])): float(matrix[a, b]) for a, b in entries}


def pairs_of(given: Any, names: list[str], discrete: list[bool]) -> Pairs:
    """Return the nonzero correlations that a user gave. `discrete` tells for each input whether it is discrete."""
    pairs = _from_dict(given, names) if isinstance(given, Mapping) else _from_matrix(given, names)
    pairs = {pair: value for pair, value in sorted(pairs.items()) if not abs(value) < _NEGLIGIBLE}  # NaN stays
    for (i, j), value in pairs.items():
        if not abs(value) < 1:
            raise DistnetError(
                f"The correlation of {names[i]!r} and {names[j]!r} is {value:g}, and must lie between -1 and 1. If one "
                "follows from the other, derive it in the model."
            )
    wrong = sorted({j for pair in pairs for j in pair if discrete[j]})
    if wrong:
        raise DistnetError(
            f"Only continuous inputs can be correlated, and not {listing(repr(names[j]) for j in wrong)}. Give a range "
            "or a distribution, and round in the model."
        )
    return pairs

"""Building `Inputs` from the forms in which users give them, and from the entries of a store."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, whole_number
from .._moved import public
from . import foreign, salib
from .choice import Choice
from .columns import Grouped, frame_inputs
from .correlations import pairs_of
from .inputs import MAX_INPUTS, Inputs
from .marginals import Distribution, Marginal, as_marginal, restore_marginal


@public
@dataclass(frozen=True, eq=False)
class Correlated:
    """Inputs that depend on each other through a Gaussian copula. Each keeps its own distribution.

    Pass it wherever inputs are expected, as to `approximate` or `fit`.

    Parameters
    ----------
    inputs : int, list, dict, DataFrame or path
        The d inputs, in any form that `approximate` takes. Those that are correlated must be continuous.
    correlation : dict, array_like of shape (d, d), or DataFrame
        The correlations of the inputs' normal scores. A dict such as ``{("a", "b"): 0.6}`` leaves the other pairs at
        0. A matrix is in the order of the inputs, and a DataFrame goes by its labels.

    Raises
    ------
    DistnetError
        If the correlations are not symmetric and positive definite, or involve an unknown or a discrete input. Inputs
        in a file are checked when it is read.

    Examples
    --------
    >>> import distnet
    >>> from scipy import stats
    >>> marginals = {"load": stats.norm(10, 2), "span": (1, 3)}
    >>> inputs = distnet.Correlated(marginals, {("load", "span"): 0.6})
    >>> inputs.correlation
    {('load', 'span'): 0.6}

    A matrix says the same:

    >>> inputs = distnet.Correlated(marginals, [[1, 0.6], [0.6, 1]])
    """

    inputs: Any
    correlation: Any

    def __post_init__(self) -> None:
        if not isinstance(self.inputs, str) and not hasattr(self.inputs, "__fspath__"):  # a file is read later
            as_inputs(self)


def custom_sources(inputs: Inputs) -> dict[str, Any]:
    """Return the user's own objects for the distributions that `Inputs.describe` cannot name, by input."""
    sources = {}
    for name, marginal in zip(inputs.names, inputs.marginals, strict=True):
        if isinstance(marginal, Distribution) and "custom" in marginal.description:
            source = marginal.source
            sources[name] = source.source if isinstance(source, foreign.Adapted) else source
    return sources


def restore_inputs(stored: list[dict[str, Any]], given: Any = None, sources: Mapping[str, Any] | None = None) -> Inputs:
    """Rebuild inputs from the entries that `Inputs.describe` made.

    Inputs that the user has `given` again are used instead, and must agree with the entries. Otherwise `sources`, from
    `custom_sources`, supplies the distributions that have no name.
    """
    forms = {j: entry["in_table"] for j, entry in enumerate(stored) if "in_table" in entry}
    if given is not None:
        inputs = as_inputs(given)
        difference = inputs.difference(stored)
        if difference:
            raise DistnetError(f"The store was made with other inputs: {difference}.")
        return inputs.with_forms(forms)

    groups = {entry["name"]: entry["group"] for entry in stored if "group" in entry}
    places = {entry["name"]: j for j, entry in enumerate(stored)}
    pairs = {}
    for j, entry in enumerate(stored):
        for partner, correlation in entry.get("correlation", {}).items():
            pairs[places[partner], j] = correlation
    custom = {name: as_marginal(source) for name, source in (sources or {}).items()}
    marginals = [custom.get(entry["name"]) or restore_marginal(entry) for entry in stored]
    return Inputs(list(places), marginals, groups, correlation=pairs, forms=forms)


class _Listed(NamedTuple):
    """A user's inputs, taken apart."""

    names: list[Any] | None  # None if the user gave none
    specs: list[Any]  # each input as it is given: bounds, a distribution or a Choice


def _listed(given: Any) -> _Listed:
    """Take apart a number of inputs, a SALib problem, a dict, a joint distribution or a list."""
    if isinstance(given, numbers.Number):
        return _Listed(None, [(0.0, 1.0)] * whole_number("The number of inputs", given, 1, MAX_INPUTS))
    if salib.is_problem(given):
        return _Listed(*salib.problem_inputs(given))
    if isinstance(given, Mapping):
        specs = [Choice([spec]) if isinstance(spec, numbers.Real) else spec for spec in given.values()]
        return _Listed(list(given), specs)
    if foreign.is_joint(given):
        parts = foreign.split(given)
        return _Listed(parts.names, parts.marginals)
    if isinstance(given, list | tuple | np.ndarray):
        return _Listed(None, list(given))
    raise ArgumentTypeError(
        "inputs must be a number of inputs; a list or dict of (low, high) pairs, distributions and Choices; a "
        f"DataFrame of bounds; or a SALib problem; got {given!r}."
    )


def has_names(given: Any) -> bool:
    """Tell whether a user's inputs come with names of their own."""
    if isinstance(given, Correlated):
        given = given.inputs
    if hasattr(given, "keys") or isinstance(given, Inputs):
        return True
    return foreign.is_foreign(given) and bool(_listed(given).names)


def _marginals_of(names: list[Any], specs: list[Any]) -> list[Marginal]:
    """Make each input's marginal. An object that is listed many times is examined only once."""
    by_identity: dict[int, Marginal] = {}
    for name, spec in zip(names, specs, strict=True):
        if id(spec) in by_identity:
            continue
        try:
            by_identity[id(spec)] = as_marginal(spec)
        except DistnetError as error:
            raise type(error)(f"Input {name!r}: {error}") from error.__cause__
    if all(marginal.low == marginal.high for marginal in by_identity.values()):
        raise DistnetError("Every input is fixed. Give at least one a range, as (low, high), or a distribution.")
    return [by_identity[id(spec)] for spec in specs]


def as_inputs(given: Any) -> Inputs:
    """Check and convert inputs in any form that a user may give, other than a file."""
    if isinstance(given, Inputs):
        return given
    if isinstance(given, Correlated):
        inner = as_inputs(given.inputs)
        pairs = pairs_of(given.correlation, inner.names, [marginal.discrete for marginal in inner.marginals])
        return Inputs(inner.names, inner.marginals, inner.groups, inner.outputs, inner.correlation | pairs)
    if hasattr(given, "columns"):
        given = frame_inputs(given)

    names, specs = _listed(given)
    whole_number("The number of inputs", len(specs), 1, MAX_INPUTS)
    names = names or [f"x{j + 1}" for j in range(len(specs))]
    if not foreign.is_foreign(given):
        foreign.refuse_ties(specs)
    marginals = _marginals_of(names, specs)

    if salib.is_problem(given):
        return Inputs(names, marginals, salib.problem_groups(given, names), salib.problem_outputs(given))
    matrix = foreign.split(given).correlation if foreign.is_joint(given) else None
    if matrix is not None:
        pairs = pairs_of(matrix, names, [marginal.discrete for marginal in marginals])
        return Inputs(names, marginals, correlation=pairs)
    return Inputs(names, marginals, given.groups if isinstance(given, Grouped) else None)

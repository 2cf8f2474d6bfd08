"""Inputs in the forms in which users and stores give them."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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

    Parameters
    ----------
    inputs
        As for `approximate`. Those that are correlated must be continuous.
    correlation : dict or matrix
        Of the inputs' normal scores. A dict such as ``{("a", "b"): 0.6}`` leaves the other pairs at 0. A matrix
        is in the order of the inputs, and a DataFrame goes by its labels.
    """

    inputs: Any
    correlation: Any

    def __post_init__(self) -> None:
        if not isinstance(self.inputs, str) and not hasattr(self.inputs, "__fspath__"):  # a file is read later
            as_inputs(self)


def custom_sources(inputs: Inputs) -> dict[str, Any]:
    """By name, the user's own objects for the distributions that `Inputs.describe` cannot name."""
    sources = {
        name: each.source
        for name, each in zip(inputs.names, inputs.marginals, strict=True)
        if isinstance(each, Distribution) and "custom" in each.description
    }
    return {name: each.source if isinstance(each, foreign.Adapted) else each for name, each in sources.items()}


def restore_inputs(stored: list[dict[str, Any]], given: Any = None, sources: Mapping[str, Any] | None = None) -> Inputs:
    forms = {j: each["in_table"] for j, each in enumerate(stored) if "in_table" in each}
    if given is None:
        groups = {each["name"]: each["group"] for each in stored if "group" in each}
        places = {each["name"]: j for j, each in enumerate(stored)}
        pairs = {
            (places[a], j): value for j, own in enumerate(stored) for a, value in own.get("correlation", {}).items()
        }
        own = {name: as_marginal(each) for name, each in (sources or {}).items()}
        marginals = [own.get(each["name"]) or restore_marginal(each) for each in stored]
        return Inputs(list(places), marginals, groups, correlation=pairs, forms=forms)
    inputs = as_inputs(given)
    if difference := inputs.difference(stored):
        raise DistnetError(f"The store was made with other inputs: {difference}.")
    return inputs.with_forms(forms)


def _parts(given: Any) -> tuple[list[Any] | None, list[Any]]:
    """The names, if there are any, and each input as it is given."""
    if isinstance(given, numbers.Number):
        return None, [(0.0, 1.0)] * whole_number("The number of inputs", given, 1, MAX_INPUTS)
    if salib.is_problem(given):
        return salib.problem_inputs(given)
    if isinstance(given, Mapping):
        return list(given), [Choice([each]) if isinstance(each, numbers.Real) else each for each in given.values()]
    if foreign.is_joint(given):
        return foreign.split(given)[:2]
    if isinstance(given, list | tuple | np.ndarray):
        return None, list(given)
    raise ArgumentTypeError(
        "inputs must be a number of inputs; a list or dict of (low, high) pairs, distributions and Choices; a "
        f"DataFrame of bounds; or a SALib problem; got {given!r}."
    )


def has_names(given: Any) -> bool:
    given = given.inputs if isinstance(given, Correlated) else given
    return hasattr(given, "keys") or isinstance(given, Inputs) or (foreign.is_foreign(given) and bool(_parts(given)[0]))


def as_inputs(given: Any) -> Inputs:
    if isinstance(given, Inputs):
        return given
    if isinstance(given, Correlated):
        own = as_inputs(given.inputs)
        pairs = pairs_of(given.correlation, own.names, [each.discrete for each in own.marginals])
        return Inputs(own.names, own.marginals, own.groups, own.outputs, own.correlation | pairs)
    given = frame_inputs(given) if hasattr(given, "columns") else given
    names, specs = _parts(given)
    whole_number("The number of inputs", len(specs), 1, MAX_INPUTS)
    names = names or [f"x{j + 1}" for j in range(len(specs))]
    if not foreign.is_foreign(given):
        foreign.refuse_ties(specs)
    made: dict[int, Marginal] = {}
    for name, spec in zip(names, specs, strict=True):
        try:
            made[id(spec)] = made.get(id(spec)) or as_marginal(spec)
        except DistnetError as error:
            raise type(error)(f"Input {name!r}: {error}") from error.__cause__
    if all(each.low == each.high for each in made.values()):
        raise DistnetError("Every input is fixed. Give at least one a range, as (low, high), or a distribution.")
    marginals = [made[id(spec)] for spec in specs]
    if salib.is_problem(given):
        return Inputs(names, marginals, salib.problem_groups(given, names), salib.problem_outputs(given))
    if foreign.is_joint(given) and (matrix := foreign.split(given).correlation) is not None:
        return Inputs(names, marginals, correlation=pairs_of(matrix, names, [each.discrete for each in marginals]))
    return Inputs(names, marginals, given.groups if isinstance(given, Grouped) else None)

"""Groups of inputs that count as one in a sensitivity analysis.

A *block* is a set of inputs that are correlated with each other and with no other. Groups are the user's choice, and
Sobol' indices exist only if no block spans two of them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing
from .._kernels.terms import Terms, offsets_of
from .._problem.inputs import Inputs
from .._problem.names import check_names, position_of


class Grouping(NamedTuple):
    """A partition of the inputs. An input that stands alone is a group of its own, under its own name."""

    names: list[str]  # The groups' names.
    places: np.ndarray  # For each input, the position of its group.
    fixed: tuple[int, ...]  # The positions of the groups in which no input varies.


def grouping(inputs: Inputs, groups: Any) -> Grouping:
    """Check the user's dict of members by group, and partition the inputs. None means the inputs' own groups."""
    names = inputs.names
    if groups is None:
        groups = {}
        for name, group in inputs.groups.items():
            groups.setdefault(group, []).append(name)
    if not isinstance(groups, Mapping):
        raise ArgumentTypeError(f'groups must be a dict such as {{"hull": ["a", "b"]}}; got {groups!r}.')

    group_of: dict[int, str] = {}
    for group, members in groups.items():
        for member in [members] if isinstance(members, str) else members:
            j = position_of("input", member, names)
            if group_of.setdefault(j, group) != group:
                raise DistnetError(f"{names[j]!r} is in the groups {group_of[j]!r} and {group!r}. Put it in one.")
    for j, name in enumerate(names):
        if j not in group_of and name in groups:
            raise DistnetError(f"The group {name!r} has the name of an input outside it. Rename the group.")

    labels = [group_of.get(j, name) for j, name in enumerate(names)]
    place_of = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    places = np.array([place_of[label] for label in labels])
    varying = np.delete(places, inputs.fixed)
    fixed = np.setdiff1d(places, varying)
    return Grouping(check_names("group", list(place_of)), places, tuple(fixed.tolist()))


def merged(terms: Terms, places: np.ndarray) -> Terms:
    """Return the terms with their inputs replaced by the groups at `places`, each once and with degree 1."""
    if np.array_equal(places, np.arange(len(places))):
        return terms
    # Each (term, group) pair is coded as one integer, so that repeats can be dropped.
    pairs = np.unique(terms.owners.astype(np.int64) * len(places) + places[terms.inputs])
    owners, groups = np.divmod(pairs, len(places))
    return Terms(offsets_of(np.bincount(owners, minlength=terms.size)), groups.astype(np.int32), np.ones_like(groups))


def split_blocks(inputs: Inputs, groups: Grouping) -> list[np.ndarray]:
    """Return the members of each block of correlated inputs that spans several groups.

    The variance splits into Sobol' indices only between groups that are independent of each other.
    """
    blocks = inputs.copula.blocks if inputs.copula else []
    return [block.members for block in blocks if np.ptp(groups.places[block.members]) > 0]


def require_whole_blocks(inputs: Inputs, groups: Grouping) -> Grouping:
    """Return the groups unchanged, or refuse them if they separate correlated inputs."""
    split = split_blocks(inputs, groups)
    if split:
        names = listing(repr(inputs.names[j]) for j in split[0])
        raise DistnetError(
            f"{names} are correlated, so they have no Sobol' indices of their own. Use shapley(), or count them as "
            f"one: sobol(groups={{'block': [{names}]}})."
        )
    return groups


def by_block(inputs: Inputs) -> Grouping:
    """Return the finest groups that are independent of each other. Each has the name of its first input."""
    blocks = inputs.copula.blocks if inputs.copula else []
    names = inputs.names
    return grouping(inputs, {names[block.members[0]]: block.members.tolist() for block in blocks})

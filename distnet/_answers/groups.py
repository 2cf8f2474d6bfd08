"""Inputs that count as one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing
from .._kernels.terms import Terms, offsets_of
from .._problem.inputs import Inputs
from .._problem.names import check_names, position_of


class Grouping(NamedTuple):
    names: list[str]  # of the groups, and of the inputs that stand alone
    places: np.ndarray  # of each input among them
    fixed: tuple[int, ...]  # the places at which nothing varies


def grouping(inputs: Inputs, groups: Any) -> Grouping:
    """By default, the groups are those that came with the inputs."""
    names, own = inputs.names, inputs.groups
    if groups is None:
        groups = {group: [name for name in own if own[name] == group] for group in set(own.values())}
    if not isinstance(groups, Mapping):
        raise ArgumentTypeError(f'groups must be a dict such as {{"hull": ["a", "b"]}}; got {groups!r}.')
    owners: dict[int, str] = {}
    for group, members in groups.items():
        for j in (position_of("input", each, names) for each in ([members] if isinstance(members, str) else members)):
            if owners.setdefault(j, group) != group:
                raise DistnetError(f"{names[j]!r} is in the groups {owners[j]!r} and {group!r}. Put it in one.")
    if clash := [name for j, name in enumerate(names) if j not in owners and name in groups]:
        raise DistnetError(f"The group {clash[0]!r} has the name of an input outside it. Rename the group.")
    labels = [owners.get(j, name) for j, name in enumerate(names)]
    places = {label: at for at, label in enumerate(dict.fromkeys(labels))}
    chosen = np.array([places[label] for label in labels])
    fixed = np.setdiff1d(chosen, np.delete(chosen, inputs.fixed))
    return Grouping(check_names("group", list(places)), chosen, tuple(fixed.tolist()))


def merged(terms: Terms, places: np.ndarray) -> Terms:
    """Each term with the groups that it touches, in place of its inputs."""
    if np.array_equal(places, np.arange(len(places))):
        return terms
    pairs = np.unique(terms.owners.astype(np.int64) * len(places) + places[terms.inputs])
    owners, groups = np.divmod(pairs, len(places))
    return Terms(offsets_of(np.bincount(owners, minlength=terms.size)), groups.astype(np.int32), np.ones_like(groups))


def split_blocks(inputs: Inputs, groups: Grouping) -> list[np.ndarray]:
    """The variance splits into Sobol' indices only between groups that are independent of each other."""
    blocks = inputs.copula.blocks if inputs.copula else []
    return [members for members, *_ in blocks if np.ptp(groups.places[members])]


def require_whole_blocks(inputs: Inputs, groups: Grouping) -> Grouping:
    if split := split_blocks(inputs, groups):
        names = listing(repr(inputs.names[j]) for j in split[0])
        raise DistnetError(
            f"{names} are correlated, so they have no Sobol' indices of their own. Use shapley(), or count them as "
            f"one: sobol(groups={{'block': [{names}]}})."
        )
    return groups


def by_block(inputs: Inputs) -> Grouping:
    """The finest groups that are independent. Each has the name of its first input."""
    blocks, names = inputs.copula.blocks if inputs.copula else [], inputs.names
    return grouping(inputs, {names[members[0]]: members.tolist() for members, *_ in blocks})

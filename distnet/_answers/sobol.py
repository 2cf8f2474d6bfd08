"""Sobol' indices from the coefficients of an orthonormal series."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, import_pandas
from .._kernels.terms import Terms, offsets_of
from .._problem.inputs import Inputs
from .._problem.names import check_names, position_of
from .._series.series import Series
from .accuracy import ROUND_OFF, Accuracy
from .labelled import indices_dataset


def index_bounds(index: Any, turn: Any, unseen: float) -> np.ndarray:
    angle = np.arcsin(np.sqrt(np.clip(index, 0, 1)))
    low, high = np.maximum(angle - turn, 0), np.minimum(angle + turn, math.pi / 2)
    least = np.multiply(index, 1 - unseen)
    most = np.maximum(least + unseen, index)
    return np.stack([np.minimum(np.sin(low) ** 2, least), np.maximum(np.sin(high) ** 2, most)], axis=-1)


def unseen_share(runs: int) -> float:
    """Of the domain: so many points miss a larger one less than once in twenty times."""
    return min(1.0, 3 / runs)


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices:
    """Shares of the surrogate's variance.

    Attributes
    ----------
    names : tuple of str
    first_order, total_order : ndarray, shape (inputs,)
    interactions : dict
        From a tuple of two or more input names to the share that belongs to exactly that set,
        largest first. Sets with no term are left out.
    unexplained : float
        The share of the model's variance that the surrogate misses, on held-out points.
    constant : bool
        The output does not vary. Every index is then 0.
    """

    names: tuple[str, ...]
    first_order: np.ndarray
    total_order: np.ndarray
    interactions: dict[tuple[str, ...], float]
    unexplained: float
    constant: bool
    _angle: float  # the most by which model and surrogate, both centred, can differ in direction
    _unseen: float = 0.0  # the share of the domain that all points may well have missed
    _fixed: tuple[int, ...] = ()  # those that cannot vary

    def bounds(self, index: Any) -> np.ndarray:
        """The low and high value, on a new last axis, that the model's index can have.

        An index is the squared cosine of the angle between a function and a subspace, so it moves no
        further than the error turns the function. This holds wherever the unexplained variance lies.
        They also leave room for a region that every point missed, if the model is no wilder there.
        """
        return index_bounds(index, self._angle, self._unseen)

    def _bounds_by_input(self, index: np.ndarray) -> np.ndarray:
        bounds = self.bounds(index)
        bounds[list(self._fixed)] = 0
        return bounds

    @property
    def first_order_bounds(self) -> np.ndarray:
        """``(inputs, 2)``: low and high."""
        return self._bounds_by_input(self.first_order)

    @property
    def total_order_bounds(self) -> np.ndarray:
        """``(inputs, 2)``: low and high."""
        return self._bounds_by_input(self.total_order)

    @property
    def aggregate(self) -> "SobolIndices":
        """One number is its own aggregate."""
        return self

    @classmethod
    def pooled(cls, parts: Sequence["SobolIndices"], weights: np.ndarray) -> "SobolIndices":
        """Of several outputs, whose variances are in proportion to the ``weights``."""
        pairs = [(part, weight) for part, weight in zip(parts, weights.tolist(), strict=True) if weight > 0]
        if not (pairs := [(part, weight) for part, weight in pairs if not part.constant]):
            return parts[0]
        total, interactions = sum(weight for _, weight in pairs), Counter[tuple[str, ...]]()
        for part, weight in pairs:
            interactions.update({names: share * weight / total for names, share in part.interactions.items()})  # type: ignore[misc]

        def mean(field: str, function: Any = lambda value: value) -> Any:
            return sum(function(getattr(part, field)) * weight for part, weight in pairs) / total

        angle = math.asin(min(1.0, math.sqrt(mean("_angle", lambda angle: math.sin(angle) ** 2))))
        shares = {field: mean(field) for field in ("first_order", "total_order", "unexplained")}
        return replace(pairs[0][0], **shares, interactions=dict(interactions.most_common()), _angle=angle)

    def to_xarray(self) -> Any:
        """A Dataset of both indices and their bounds, along the axis ``input``. Needs the xarray extra."""
        return indices_dataset(self, {})

    def to_dataframe(self) -> Any:
        """One row per input, with both indices and their bounds."""
        pandas = import_pandas()
        columns: dict[str, np.ndarray] = {}
        for kind, index in (("first_order", self.first_order), ("total_order", self.total_order)):
            low, high = self._bounds_by_input(index).T
            columns |= {kind: index, f"{kind}_low": low, f"{kind}_high": high}
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="input"))

    def to_salib(self) -> dict[str, Any]:
        """SALib's keys. ``S2`` is NaN on and below its diagonal; ``_conf`` is the distance to the farther bound."""
        position = {name: j for j, name in enumerate(self.names)}
        second = np.where(np.tri(len(self.names), dtype=bool), np.nan, 0.0)
        for names, share in self.interactions.items():
            if len(names) == 2:
                second[position[names[0]], position[names[1]]] = share
        result: dict[str, Any] = {"names": list(self.names)}
        for key, index in (("S1", self.first_order), ("ST", self.total_order), ("S2", second)):
            result |= {key: index.copy(), f"{key}_conf": np.abs(self.bounds(index) - index[..., None]).max(axis=-1)}
        return result

    def __repr__(self) -> str:
        if self.constant:
            return "Sobol' indices: the output is constant, so no input matters."
        shown = np.argsort(-self.total_order, kind="stable")[:12]
        width = max(5, *(len(self.names[j]) for j in shown))
        lines = [
            f"Sobol' indices (unexplained share of variance: {self.unexplained:.2g})",
            f"{'input':<{width}}  {'first order [low, high]':<25}  total [low, high]",
        ]
        for j in shown:
            cells = [
                "{:.4f} [{:.4f}, {:.4f}]".format(index[j], *self._bounds_by_input(index)[j])
                for index in (self.first_order, self.total_order)
            ]
            lines.append(f"{self.names[j]:<{width}}  {cells[0]:<25}  {cells[1]}")
        if len(self.names) > len(shown):
            lines.append(f"and {len(self.names) - len(shown):,} smaller inputs")
        if self._unseen > 1e-3:
            lines.append(f"A spike in under {self._unseen:.1%} of the domain could be missed; no bound covers that.")
        return "\n".join(lines)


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


def sobol_indices(series: Series, accuracy: Accuracy, groups: Grouping, runs: int) -> SobolIndices:
    terms = merged(series.terms, groups.places)
    return indices_from(terms, np.abs(series.coefficients), abs(series.mean), accuracy, groups, runs)


def indices_from(
    terms: Terms, sizes: np.ndarray, level: float, accuracy: Accuracy, groups: Grouping, runs: int
) -> SobolIndices:
    """For terms in the groups, of these ``sizes``, beside a mean of the size ``level``."""
    (names, _, fixed), lengths, owners = groups, terms.lengths, terms.owners
    sizes, rounding = np.where(lengths > 0, sizes, 0), ROUND_OFF * level
    flat = sizes.max(initial=0) <= rounding
    shares = np.zeros(terms.size) if flat else (sizes / sizes.max()) ** 2
    shares /= shares.sum() or 1
    total = np.bincount(terms.inputs, shares[owners], len(names)).astype(float)
    first = np.bincount(terms.inputs, (shares * (lengths == 1))[owners], len(names)).astype(float)
    interactions = {}
    for order in np.unique(lengths[(lengths > 1) & (shares > 0)]):
        rows = np.flatnonzero((lengths == order) & (shares > 0))
        supports, which = np.unique(terms.take(rows).inputs.reshape(-1, order), axis=0, return_inverse=True)
        for support, share in zip(supports.tolist(), np.bincount(which.ravel(), shares[rows]).tolist(), strict=True):
            interactions[tuple(names[j] for j in support)] = share
    interactions = dict(sorted(interactions.items(), key=lambda item: -item[1]))
    actual = accuracy.pairs[:, 0]
    if len(actual) and np.ptp(actual) <= 8 * rounding and flat:
        return SobolIndices(tuple(names), first, total, {}, 0.0, True, 0.0)
    worst = accuracy.error_over_std * accuracy.high_factor
    angle = math.asin(worst) if worst < 1 else math.pi / 2
    unexplained = float(np.minimum(accuracy.error_over_std**2, 1))
    constant, unseen = bool(flat and not len(actual)), unseen_share(runs)
    return SobolIndices(tuple(names), first, total, interactions, unexplained, constant, angle, unseen, fixed)

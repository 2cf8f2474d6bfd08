"""A beam search for the few atoms that describe the values best.

An *atom* is a candidate function, given by its values at the points. Its *tier* ranks its simplicity, from 1 on.

Each step adds one atom to each subset in the beam, and judges it by what it explains once the subset's other atoms
are refitted, as in orthogonal least squares. Subsets are compared by their description length: the nats that it
takes
to name the atoms, and then to give the values. So an atom that explains little alone still gets in, if the subset
that it completes leaves next to no residual.

For ``k`` atoms on ``n`` points, that length is, up to a constant::

    sum over the atoms of log(2 * atoms up to its tier) - log k! + (n - 1 - k) / 2 * log(unexplained variance)
"""

import math
from typing import NamedTuple

import numpy as np

_WIDTH = 12  # subsets that are kept for each tier
_SPARE_POINTS = 3  # beyond the coefficients, so that a small residual is no coincidence
_NONLINEAR_ATOMS = 8  # that a subset may have beyond as many as there are inputs
_SPANNED = 1e-10  # share of an atom's squared norm outside a subset's span, below which it adds only round-off
_RESOLVED = 1e-13  # share of a squared residual, below which subtracting from it leaves only round-off
_EXACT = 1e-28  # share of the variance that round-off leaves unexplained


class Subset(NamedTuple):
    """Some atoms, and how well they fit the values together with a constant."""

    atoms: np.ndarray  # their rows in the dictionary
    naming_cost: float  # in nats
    unexplained: float  # share of the variance

    def length(self, points: int) -> float:
        """Give the description length in nats, less that of the values about their mean."""
        return self.naming_cost + _spare(points, len(self.atoms)) / 2 * math.log(max(self.unexplained, _EXACT))


class _Beam(NamedTuple):
    """Subsets of equal size. Each array has them along its first axis."""

    atoms: np.ndarray  # (subsets, size)
    naming_costs: np.ndarray
    directions: np.ndarray  # (subsets, size, points): an orthonormal basis of the atoms' span
    residuals: np.ndarray  # (subsets, points)
    outside: np.ndarray  # (subsets, all atoms): each atom's squared norm outside that span


def _spare(points: int, size: int) -> int:
    """Count the degrees of freedom that a constant and ``size`` atoms leave to the residual."""
    return points - 1 - size


def _standardized(rows: np.ndarray) -> np.ndarray:
    """Give each row a mean of 0 and a norm of 1. A row that is constant becomes zero."""
    centred = rows - rows.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    varies = norms > _RESOLVED * np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.divide(centred, norms, out=np.zeros_like(centred), where=varies)


class _SubsetSearch:
    """The steps of the search, on atoms and values that are centred and have a norm of 1."""

    def __init__(self, atoms: np.ndarray, tiers: np.ndarray, values: np.ndarray) -> None:
        self._atoms = _standardized(atoms)
        self._tiers = tiers
        self._values = _standardized(values)
        # An atom is named by its place among those up to its tier, so simple ones cost less.
        self._costs = np.log(2 * np.searchsorted(tiers, tiers, "right"))

    def start(self) -> _Beam:
        """Return the beam that holds only the empty subset."""
        return _Beam(
            atoms=np.empty((1, 0), int),
            naming_costs=np.zeros(1),
            directions=np.empty((1, 0, len(self._values))),
            residuals=self._values[None],
            outside=np.sum(self._atoms**2, axis=1)[None],
        )

    def _lengths(self, beam: _Beam) -> np.ndarray:
        """Give the description length of each subset with each atom added, up to a constant."""
        squares = np.sum(beam.residuals**2, axis=1, keepdims=True)
        explained = (beam.residuals @ self._atoms.T) ** 2 / np.maximum(beam.outside, _SPANNED)
        unexplained = np.maximum(squares - explained, _RESOLVED * squares + _EXACT)
        spare = _spare(len(self._values), beam.atoms.shape[1] + 1)
        lengths = beam.naming_costs[:, None] + self._costs + spare / 2 * np.log(unexplained)
        return np.where(beam.outside > _SPANNED, lengths, np.inf)

    def best_additions(self, beam: _Beam) -> list[tuple[int, int]]:
        """Choose the pairs of a subset and an atom that make the next beam.

        Each tier has places of its own for the subsets that do not exceed it. Among the many atoms of a high tier,
        some fit a few points by chance, and would crowd out a simple subset before it is complete.
        """
        lengths = self._lengths(beam)
        subset_tiers = self._tiers[beam.atoms].max(axis=1, initial=0)
        members = beam.atoms.tolist()
        additions: dict[frozenset[int], tuple[int, int]] = {}
        for tier in range(1, self._tiers[-1] + 1):
            subsets = np.flatnonzero(subset_tiers <= tier)
            atom_count = int(np.searchsorted(self._tiers, tier, "right"))
            eligible = lengths[subsets, :atom_count].ravel()
            for place in _least(eligible, 3 * _WIDTH):
                subset = int(subsets[place // atom_count])
                atom = place % atom_count
                additions.setdefault(frozenset([*members[subset], atom]), (subset, atom))
                if len(additions) >= tier * _WIDTH:
                    break
        return list(additions.values())

    def extended(self, beam: _Beam, additions: list[tuple[int, int]]) -> _Beam:
        """Make the next beam from these pairs of a subset and an atom."""
        subsets, atoms = np.transpose(additions)
        earlier = beam.directions[subsets]
        direction = self._atoms[atoms, None]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            direction = direction - direction @ earlier.mT @ earlier
        direction /= np.linalg.norm(direction, axis=2, keepdims=True)
        residuals = beam.residuals[subsets, None]
        size = beam.atoms.shape[1] + 1
        return _Beam(
            atoms=np.column_stack([beam.atoms[subsets], atoms]),
            naming_costs=beam.naming_costs[subsets] + self._costs[atoms] - math.log(size),  # Their order is free.
            directions=np.concatenate([earlier, direction], axis=1),
            residuals=(residuals - residuals @ direction.mT @ direction)[:, 0],
            outside=beam.outside[subsets] - (direction[:, 0] @ self._atoms.T) ** 2,
        )

    def without_weakest(self, subset: Subset) -> Subset:
        """Drop the atom that the others replace best."""
        inverse = np.linalg.pinv(self._atoms[subset.atoms].T)
        losses = (inverse @ self._values) ** 2 / np.sum(inverse**2, axis=1)
        weakest = int(np.argmin(losses))
        saving = self._costs[subset.atoms[weakest]] - math.log(len(subset.atoms))
        return Subset(
            np.delete(subset.atoms, weakest), subset.naming_cost - saving, subset.unexplained + losses[weakest]
        )


def _least(lengths: np.ndarray, count: int) -> list[int]:
    """List the places of the ``count`` least finite lengths, the least first."""
    threshold = np.partition(lengths, count - 1)[count - 1] if len(lengths) > count else np.inf
    places = np.flatnonzero((lengths <= threshold) & np.isfinite(lengths))
    return list(places[np.argsort(lengths[places], kind="stable")[:count]].tolist())


def best_subset(atoms: np.ndarray, tiers: np.ndarray, values: np.ndarray) -> Subset:
    """Search the rows of ``(atoms, points)`` for the subset that, with a constant, describes the values most briefly.

    The atoms come in the order of their ``tiers``, from 1 on.
    """
    points = len(values)
    search = _SubsetSearch(atoms, tiers, values)
    beam = search.start()
    best = Subset(np.empty(0, int), naming_cost=0.0, unexplained=1.0)
    most_atoms = min(points - 1 - _SPARE_POINTS, int(np.count_nonzero(tiers == 1)) + _NONLINEAR_ATOMS)
    for size in range(1, most_atoms + 1):
        additions = search.best_additions(beam)
        if not additions:
            break
        beam = search.extended(beam, additions)
        unexplained = np.sum(beam.residuals**2, axis=1)
        lengths = beam.naming_costs + _spare(points, size) / 2 * np.log(np.maximum(unexplained, _EXACT))
        leader = np.argmin(lengths)
        subset = Subset(beam.atoms[leader], float(beam.naming_costs[leader]), float(unexplained[leader]))
        if subset.length(points) < best.length(points):
            best = subset
        if best.unexplained <= _EXACT:
            break

    # An early choice may have become needless beside the later ones.
    while len(best.atoms):
        smaller = search.without_weakest(best)
        if smaller.length(points) >= best.length(points):
            break
        best = smaller
    return best

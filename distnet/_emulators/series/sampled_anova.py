"""A stand-in with the moments and the indices of a probability, which no coefficients give.

They are sampled by the pick-freeze method: pairs of points agree in some of the inputs. The first point of each pair
is drawn in proportion to the probability of the rarer answer, so that a rare event is sampled as well as a common one.

It measures the variance, each input's first-order and total part, and the interactions of the leading pairs. What
is left goes to larger sets, which are chosen to give each input its total.

A *stand-in* is a second series, of no use for predictions, whose coefficients give the moments that the first one's do
not.
"""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..._kernels.terms import Terms, offsets_of
from ..._problem.copula import scores_of
from ..._problem.inputs import Inputs
from ..._series.linked_cell import LinkedCell
from ..._series.series import Series
from ..._series.walsh import WalshSeries
from .response import Response

# The points that give the mean and the variance.
MOMENT_POINTS = 1 << 16
# The pairs of points for each set of inputs. Many inputs get fewer, to keep pairs times inputs squared within the work.
_MOST_PAIRS = 1 << 14
_FEWEST_PAIRS = 1 << 11
_PAIR_WORK = 1 << 21
# The interactions of two inputs are measured among so many leading ones.
_LEADING = 8
# The rest of the variance is dealt out to sets in so many equal portions.
_PORTIONS = 512

Variances = dict[tuple[int, ...], float]  # by set of independent blocks


class _PickFreeze:
    """Pick-freeze estimates for ``g``: the probability of the rarer answer, less its least value.

    That is a linear function of the probability of a yes, so it has the same Sobol' indices.
    """

    def __init__(self, response: Response) -> None:
        from scipy.stats import qmc  # slow to load

        self._response = response
        self.blocks = response.independent_blocks
        pool = scores_of(qmc.Sobol(response.dim, rng=0).random(MOMENT_POINTS))
        probabilities = response.components(pool)[:, 0]
        self.mean = float(probabilities.mean())
        self.variance = float(probabilities.var())

        affordable = int(np.clip(_PAIR_WORK // response.dim**2, _FEWEST_PAIRS, _MOST_PAIRS))
        self._fresh = scores_of(qmc.Sobol(response.dim, rng=1).random_base2(affordable.bit_length() - 1))
        self._floor = float(probabilities.min() if self.mean <= 0.5 else 1 - probabilities.max())
        rarer = self._rarer(probabilities)
        self._rarer_mean = float(rarer.mean())

        # Systematic resampling draws points in proportion to g. Shuffling pairs them with the fresh ones at random.
        count = len(self._fresh)
        marks = (np.arange(count) + 0.5) / count * rarer.sum()
        rows = np.searchsorted(np.cumsum(rarer), marks)
        rows = np.random.default_rng(0).permutation(rows)
        self._drawn = pool[rows]
        self._at_drawn = rarer[rows]

    def _rarer(self, probabilities: np.ndarray) -> np.ndarray:
        """Turn probabilities of a yes into ``g``."""
        of_rarer_answer = probabilities if self.mean <= 0.5 else 1 - probabilities
        return np.maximum(of_rarer_answer - self._floor, 0)

    def _mixed(self, base: np.ndarray, donor: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
        """Return ``g`` at the `base` points, with these blocks of inputs taken from the `donor` points."""
        scores = base.copy()
        for number in numbers:
            scores[:, self.blocks[number]] = donor[:, self.blocks[number]]
        return self._rarer(self._response.components(scores)[:, 0])

    def shared_product(self, numbers: Sequence[int]) -> float:
        """Return ``E[g(x) g(y)]`` for points that agree in these blocks."""
        return self._rarer_mean * float(self._mixed(self._fresh, self._drawn, numbers).mean())

    def total(self, number: int) -> float:
        """Return ``E[(g(x) - g(y))^2] / 2`` for points that differ only in this block, which is Jansen's formula.

        Either point of a pair might have been the drawn one, so its importance weight is ``2 E[g] / (g(x) + g(y))``.
        """
        moved = self._mixed(self._drawn, self._fresh, [number])
        return self._rarer_mean * float(np.mean((self._at_drawn - moved) ** 2 / (self._at_drawn + moved + 1e-300)))


def _larger_sets(lacking: np.ndarray, variance: float) -> Variances:
    """Deal this much variance out to sets, such that each block is in sets that have what it is `lacking` of its total.

    Each portion's set comes from systematic sampling in a random order, which includes each block at a given rate.
    """
    variance = max(min(variance, float(lacking.sum()) / 2), float(lacking.max()))
    if variance <= 0:
        return {}
    rng = np.random.default_rng(0)
    portions = Counter[tuple[int, ...]]()
    for start in rng.random(_PORTIONS):
        order = rng.permutation(len(lacking))
        marks = np.floor(start + np.cumsum(np.append(0, lacking[order] / variance)))
        included = np.sort(order[np.diff(marks) > 0])
        portions[tuple(included.tolist())] += 1
    return {numbers: variance * count / _PORTIONS for numbers, count in portions.items() if len(numbers) > 1}


def _variances_by_set(sample: _PickFreeze) -> Variances:
    """Return the variance of each set of blocks. They add up to the sample's variance."""
    count = len(sample.blocks)
    if count == 1:
        return {(0,): sample.variance}
    totals = np.array([sample.total(number) for number in range(count)])
    squared_mean = sample.shared_product([])
    raw_first_orders = np.array([sample.shared_product([number]) for number in range(count)]) - squared_mean
    first_orders = np.clip(raw_first_orders, 0, totals)
    variances: Variances = {(number,): float(first_orders[number]) for number in range(count)}

    lacking = totals - first_orders  # by block, the part of its total that no set has yet
    most_interacting = np.sort(np.argsort(-lacking, kind="stable")[:_LEADING])
    for pair in itertools.combinations(most_interacting.tolist(), 2):
        members = list(pair)
        interaction = sample.shared_product(pair) - squared_mean - raw_first_orders[members].sum()
        variances[pair] = float(np.clip(interaction, 0, lacking[members].min()))
        lacking[members] -= variances[pair]

    unassigned = sample.variance - sum(variances.values())
    for numbers, variance in _larger_sets(lacking, unassigned).items():
        variances[numbers] = variances.get(numbers, 0.0) + variance
    scale = sample.variance / (sum(variances.values()) or 1.0)
    return {numbers: scale * variance for numbers, variance in variances.items() if variance > 0}


def _series_of(mean: float, sets: list[list[int]], variances: list[float]) -> Series:
    """Return a series with this mean, and with one term of the given variance for each set of inputs."""
    members = np.array([*itertools.chain.from_iterable(sets)], np.int32)
    terms = Terms(offsets_of(np.array([0, *map(len, sets)])), members, np.ones(len(members), np.int64))
    return WalshSeries(terms, np.append(mean, np.sqrt(variances)))


def sampled_stand_in(cell: LinkedCell, inputs: Inputs) -> Series:
    """Return the stand-in of a probability. Of correlated inputs, the first stands for its block."""
    if not len(cell.used):
        return _series_of(cell.link.probability(cell.mean).item(), [], [])
    response = Response(cell, inputs)
    sample = _PickFreeze(response)
    variances = _variances_by_set(sample) if sample.variance else {}
    first_inputs = [int(response.columns[places[0]]) for places in sample.blocks]
    sets = [[first_inputs[number] for number in numbers] for numbers in variances]
    return _series_of(sample.mean, sets, list(variances.values()))

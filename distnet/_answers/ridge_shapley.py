"""Shapley effects of a series in directions, where a few of its many inputs are correlated across the groups.

A group's effect is the mean of ``v(S + group) - v(S)``, where ``v(S)`` is the variance that the set ``S`` explains.
That set holds each other group with a probability that is itself uniform. ``v(S)`` is the covariance of the series at
a *target* point and at a *partner*, which is drawn given the target's inputs in ``S``.

So the effect is the mean product of the target's value and of the partner's change when the group joins ``S``. Only
the group's inputs and those tied to them change, which a `RidgeTable` makes cheap. The target's value is taken less
that with fresh values of these inputs. That leaves the mean as it is, and removes the scatter from all other inputs.

A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which is a weighted sum of functions
of single inputs.
"""

import numpy as np

from .._emulators.series.response import Response, net_size
from .._emulators.series.ridge_table import RidgeTable
from .._problem.copula import Block, couple, normal_net
from .._problem.inputs import Inputs
from .nearest_shapley import conditional_draw

# The sets S in one batch. A conditional draw has a high cost for each set, so many points share one.
_SETS = 16
# The points of one batch. A dear series gets fewer, to keep within this work, in terms of a series at one point.
_MOST_POINTS = 1 << 12
_FEWEST_POINTS = 1 << 8
_BATCH_WORK = 1 << 27


def _sets(group_count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the ``(sets, groups)`` members of one batch's sets. Each comes with its complement, which evens them out."""
    probabilities = (np.arange(_SETS // 2) + rng.random(_SETS // 2)) / _SETS
    is_member = rng.random((_SETS // 2, group_count)) < probabilities[:, None]
    return np.vstack([is_member, ~is_member])


class RidgeGame:
    """Estimates each group's Shapley share of the components' covariance. `groups` has the group of each column."""

    def __init__(self, response: Response, inputs: Inputs, groups: np.ndarray) -> None:
        self._response = response
        self._groups = groups
        self._series = RidgeTable(response.bundle, inputs, response.columns)
        self._split_blocks = [block for block in response.blocks if np.ptp(groups[block.members])]

    def _partners(
        self, blocks: list[Block], target: np.ndarray, fresh: np.ndarray, is_held: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw ``(points, columns)`` scores given the target's in some groups, which `is_held` marks for each set.

        Only the members of these `blocks` follow the held inputs. Any others are those of the target or the fresh ones.
        """
        by_set = zip(np.split(target, _SETS), np.split(fresh, _SETS), is_held[:, self._groups], strict=True)
        return np.vstack([conditional_draw(blocks, start, draws, held, rng) for start, draws, held in by_set])

    def play(self, rng: np.random.Generator) -> np.ndarray:
        """Return the ``(groups, components, components)`` forms of one batch."""
        series = self._series
        group_count = self._groups.max() + 1
        count = net_size(_BATCH_WORK // (2 * group_count * series.profile_work), _FEWEST_POINTS, _MOST_POINTS)
        # The nets of the three draws are alike, so each is shuffled.
        target_scores, fresh_scores, other_scores = (
            couple(self._response.blocks, rng.permutation(normal_net(self._response.dim, count, rng))) for _ in range(3)
        )
        is_held = _sets(group_count, rng)

        target = series.points(series.table(target_scores))
        partner = series.points(
            series.table(self._partners(self._split_blocks, target_scores, fresh_scores, is_held, rng))
        )
        fresh_table = series.table(fresh_scores)
        other_table = series.table(other_scores)

        forms = []
        for group in range(group_count):
            blocks = [block for block in self._split_blocks if group in self._groups[block.members]]
            columns = np.unique(
                np.hstack([np.flatnonzero(self._groups == group), *(block.members for block in blocks)])
            )
            footprint = series.footprint(columns)

            # The group joins the sets that lack it, and leaves the others, whose changes then count in reverse.
            leaves = np.repeat(is_held[:, group], count // _SETS)
            if blocks:
                is_held_after = is_held ^ (np.arange(group_count) == group)
                scores = self._partners(blocks, target_scores, fresh_scores, is_held_after, rng)
                new_rows = series.rows_at(scores[:, columns], columns)
            else:
                new_rows = np.where(leaves, fresh_table[footprint.rows], target.table[footprint.rows])
            gain = series.change(partner, footprint, new_rows) * np.where(leaves, -1, 1)
            own_part = -series.change(target, footprint, other_table[footprint.rows])
            forms.append(own_part @ gain.T / count)
        return np.array(forms)

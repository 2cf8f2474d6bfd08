"""Tiny calls of the kernels that a method needs, in the order in which a run needs them.

As a program, this compiles one method's kernels into the cache. It begins with the last, so that it and the run meet
in the middle.
"""

import gc
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import term_order, term_table, terms
from .polynomial import effects, piecewise, polynomial_sum
from .screening import ballots, medians, strips, survivors, vote
from .screening.rules import Rules
from .walsh import fwht, nets, walsh_cells, walsh_sum

Examples = list[Callable[[], object]]


def _zeros(dtype: str, *shape: int) -> np.ndarray:
    return np.zeros(shape, dtype)


# Numba compiles for each combination of types, so only the types of all these arguments matter.
_TERM = terms.compress(np.ones((1, 1), np.int64))
_DIGIT_CODES = _zeros("u4", 1, 64, 8)


def _walsh_sum() -> None:
    walsh_sum.walsh_sum(walsh_sum.group_terms(_TERM, np.ones(1)), _zeros("u8", 1, 1), np.zeros(1))


def _median() -> Examples:
    zero = _zeros("i8", 1)
    rows = strips.SparseRows(_zeros("i4", 1, 1), _zeros("i8", 1, 1), np.ones(1))
    no_pairs = _zeros("i4", 0, 2)
    addresses = _DIGIT_CODES[0]
    rules = Rules(_zeros("i8", 1), np.ones(1), np.ones((1, 2)), np.ones(1), 1)
    claim = survivors.Claim(rules, rules, 0, no_pairs, np.ones((1, 1)))
    return [
        lambda: fwht.spectrum(np.ones(1)),
        lambda: ballots.cast_ballot(np.ones(1), zero, [0] * 4, 1.0),
        lambda: strips.list_values(zero, zero, zero, zero, zero[:0]),
        lambda: strips.addresses_of(rows, _DIGIT_CODES),
        lambda: strips.list_strips(rows.inputs, _zeros("i8", 1, 2), _zeros("i8", 1, 2), 0, no_pairs),
        lambda: vote.count_votes(_zeros("u2", 1), zero, addresses, addresses, no_pairs, vote.room_for_words(1, 1)),
        lambda: nets.codes_by_net(_TERM, _DIGIT_CODES, 1),
        lambda: nets.look_up(np.ones(1), _zeros("u4", 1), np.ones(1)),
        lambda: medians.column_medians(np.ones((1, 1)), absolute=True),
        lambda: term_order.sort_order(_TERM),
        _walsh_sum,
        # Out of order, since it takes longest and both processes would be at it together.
        lambda: survivors.list_survivors(claim, rows, rows, no_pairs, _zeros("u2", 0, 16)),
    ]


def _adaptive() -> Examples:
    pair = np.ones((1, 2))
    variables = polynomial_sum.in_tiles(np.ones((1, 1)))
    layout = polynomial_sum.lay_out(_TERM, _TERM.inputs, [pair])
    codes = _zeros("u4", 1, 8)
    starts = masks = _zeros("u4", 8)
    return [
        lambda: polynomial_sum.polynomial_sum(layout, np.ones(1), variables),
        lambda: polynomial_sum.polynomial_moments(layout, np.ones(0), variables, False),
        lambda: terms.combine(_TERM, _TERM, xor=True),
        lambda: term_table.first_occurrences(_TERM),
        lambda: term_table.Neighbours(_TERM, np.ones(1)).sizes(_TERM, _zeros("i8", 1, 1)),
        lambda: term_order.sort_order(_TERM),
        lambda: polynomial_sum.basis_matrix(layout, variables),
        lambda: piecewise.polynomial_table(pair, np.ones(1)),
        lambda: effects.add_effect(pair, pair, np.ones(1), np.ones((2, 1))),
        lambda: piecewise.recurrence_for(np.ones(1), np.ones(1), 0),
        lambda: piecewise.prefix_costs(pair, 1.0),
        lambda: piecewise.piecewise_values(np.ones(0), pair, np.ones((1, 1, 2)), np.ones((1, 1, 1)), np.ones(0)),
        lambda: fwht.spectrum(np.ones(1)),
        lambda: nets.term_codes(_TERM, _DIGIT_CODES),
        lambda: walsh_cells.scatter(codes, starts, masks, np.ones(1), np.ones(1)),
        lambda: walsh_cells.gather(codes, starts, masks, np.ones(1), np.ones(1)),
        lambda: walsh_cells.screen_products(codes, codes, _zeros("i8", 0, 3), starts, masks, np.ones(1), 1.0),
        _walsh_sum,
    ]


class KernelNeeds(NamedTuple):
    """The kernels of one method."""

    examples: Callable[[], Examples]
    markers: list[object]  # every run leaves at least one of these kernels in the cache


NEEDS = {
    "Median": KernelNeeds(_median, [medians.fill_medians]),
    "Adaptive": KernelNeeds(_adaptive, [polynomial_sum.polynomial_moments, walsh_cells.gather]),
}

if __name__ == "__main__":
    gc.disable()
    for example in reversed(NEEDS[sys.argv[1]].examples()):
        example()

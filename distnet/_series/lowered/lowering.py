"""From the series of a surrogate to its straight-line program."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.term_order import sort_order
from ..._kernels.terms import offsets_of
from ..._problem.inputs import Inputs
from ..bundle import Bundle, OneCell
from ..polynomial import PolynomialSeries
from ..products import basis_of
from ..reframed import ReframedSeries
from ..series import Series
from .factors import Factors
from .steps import Cells, Lowered


class _Sum(NamedTuple):
    """Its terms, and each one's factors, are in the order in which the kernels for a batch take them."""

    lengths: np.ndarray
    slots: np.ndarray
    coefficients: np.ndarray
    is_walsh: bool


def _sum_of(series: Series, firsts: np.ndarray) -> _Sum:
    own = series.inner if isinstance(series, ReframedSeries) else series
    own = own.subset(np.flatnonzero(own.terms.varying & (own.coefficients != 0)))
    if isinstance(own, PolynomialSeries):
        own = own.subset(basis_of(own.terms, own.families).layout.own_terms)
        terms = own.terms
        owners, slots, kinds = terms.owners, firsts[terms.inputs] + terms.values - 1, terms.inputs
    else:
        terms = (own := own.subset(sort_order(own.terms))).terms
        digits = range(int(terms.values.max(initial=0)).bit_length())
        entries = [np.flatnonzero(terms.values >> digit & 1) for digit in digits]
        places, rows = np.repeat(np.arange(len(entries)), [*map(len, entries)]), np.hstack([firsts[:0], *entries])
        owners, slots = terms.owners[rows], firsts[terms.inputs[rows]] + places
        kinds = slots
    order = np.lexsort((kinds, -np.bincount(kinds)[kinds], owners))  # the commonest first, so that more share the rest
    lengths = np.bincount(owners, minlength=terms.size)
    return _Sum(lengths, slots[order], own.coefficients, not isinstance(own, PolynomialSeries))


def _paired(lengths: np.ndarray, slots: np.ndarray, one: int, free: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each term as its first factor and the product of the rest; and the rounds of those products."""
    ends, rounds = offsets_of(lengths), []
    rest = np.where(lengths > 1, slots[ends[1:] - 1], one)
    for back in range(2, int(lengths.max(initial=0))):
        rows = np.flatnonzero(lengths > back)
        keys, which = np.unique(rest[rows] << 32 | slots[ends[rows + 1] - back], return_inverse=True)
        rounds.append(np.column_stack([keys & 0xFFFFFFFF, keys >> 32]))
        rest[rows], free = free + which, free + len(keys)
    return np.column_stack([slots[ends[:-1]], rest]), rounds


def lower(inputs: Inputs, outputs: Sequence[Bundle], *, wary: bool = False, exact: bool = False) -> Lowered:
    """``wary`` makes it stop also at points that are far from the data.

    ``exact`` gives the bits of a batch. It leaves each cdf to its caller, or raises `InexactError`.
    """
    factors, cells, sums, means = Factors(inputs, wary, exact), [], list[_Sum](), list[float]()
    for output in outputs:
        if isinstance(output, OneCell):  # its own coefficients give the bits of a batch, and need no loadings
            parts = [output.shared]
            is_used = output.shared.coefficients != 0
            cells.append(Cells(slice(len(sums), len(sums) + 1), link=output.link))
        else:
            parts = output.components
            is_used = output.matrix.any(axis=1)
            cells.append(Cells(slice(len(sums), len(sums) + len(parts)), output.loadings, output.offset))
        firsts = factors.firsts(output.shared, output.terms.take(np.flatnonzero(is_used)))
        sums += [_sum_of(part, firsts) for part in parts]
        means += [part.mean for part in parts]
    steps, none = factors.steps, np.zeros(0, np.int64)
    lengths, slots, coefficients = (np.concatenate([none, *(each[n] for each in sums)]) for n in range(3))
    terms, rounds = _paired(lengths, slots, inputs.dim, len(steps.owners))
    starts = offsets_of(np.array([len(each.lengths) for each in sums], np.int64))
    arrays = (
        terms,
        coefficients.astype(float),
        starts,
        np.array(means),
        np.array([each.is_walsh for each in sums], bool),
    )
    return Lowered(inputs.dim, steps.listed, np.array(steps.owners), rounds, *arrays, cells, steps.given or [])

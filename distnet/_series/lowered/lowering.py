"""*Lowering*: the translation of a surrogate's series into a straight-line program on numbered floats, its *slots*.

`Factors` adds the steps that compute every function of one input or direction. Each term is then a product of some of
those slots. It is written as its first factor times the product of the rest, and terms with the same rest share that
product.

For example, the terms ``a b c`` and ``d b c`` become ``a * r`` and ``d * r``, with one new slot ``r = b * c``. An
output comes as a `Bundle`, and each of its components becomes one sum. `steps.py` lists the kinds of step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.term_order import sort_order
from ..._kernels.terms import Terms, offsets_of
from ..._problem.inputs import Inputs
from ..bundle import Bundle, OneCell
from ..polynomial import PolynomialSeries
from ..products import basis_of
from ..reframed import ReframedSeries
from ..ridge import RidgeSeries
from ..series import Series
from .factors import Factors
from .steps import Cells, Lowered


class _Sum(NamedTuple):
    """The varying terms of one series. They, and their factors, are in the order of the kernels for a batch."""

    lengths: np.ndarray  # the number of factors in each term
    slots: np.ndarray  # the slot of each factor, term after term
    coefficients: np.ndarray
    is_walsh: bool
    split: int = 0  # the number of first terms that a batch adds up apart from the others


def _walsh_factors(terms: Terms, first_slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the term and the slot of each factor of some Walsh terms. Each set bit of an index is one factor."""
    digit_count = int(terms.values.max(initial=0)).bit_length()
    entries_by_digit = [np.flatnonzero((terms.values >> digit) & 1) for digit in range(digit_count)]
    digits = np.repeat(np.arange(digit_count), [len(entries) for entries in entries_by_digit])
    entries = np.hstack([np.zeros(0, np.int64), *entries_by_digit])
    return terms.owners[entries], first_slots[terms.inputs[entries]] + digits


def _sum_of(series: Series, first_slots: np.ndarray) -> _Sum:
    """List the slots of a series' factors, given the slot of each input's first function."""
    if isinstance(series, ReframedSeries):
        series = series.inner
    series = series.subset(np.flatnonzero(series.terms.varying & (series.coefficients != 0)))
    if isinstance(series, RidgeSeries):
        return _ridge_sum(series, first_slots)
    if isinstance(series, PolynomialSeries):
        series = series.subset(basis_of(series.terms, series.families).layout.original_indices)
        owners = series.terms.owners
        slots = first_slots[series.terms.inputs] + series.terms.values - 1
        kinds = series.terms.inputs
    else:
        series = series.subset(sort_order(series.terms))
        owners, slots = _walsh_factors(series.terms, first_slots)
        kinds = slots
    # Within a term, the commonest kind of factor comes first, so that more terms share the rest.
    order = np.lexsort((kinds, -np.bincount(kinds)[kinds], owners))
    lengths = np.bincount(owners, minlength=series.terms.size)
    return _Sum(lengths, slots[order], series.coefficients, is_walsh=not isinstance(series, PolynomialSeries))


def _ridge_sum(series: RidgeSeries, first_slots: np.ndarray) -> _Sum:
    """List the factors of the terms in directions, and then those of the terms in inputs."""
    profile = _sum_of(series.extended.subset(np.flatnonzero(series.is_in_directions)), first_slots)
    rest = _sum_of(series.extended.subset(np.flatnonzero(~series.is_in_directions)), first_slots)
    return _Sum(
        lengths=np.append(profile.lengths, rest.lengths),
        slots=np.append(profile.slots, rest.slots),
        coefficients=np.append(profile.coefficients, rest.coefficients),
        is_walsh=False,
        split=len(profile.lengths),
    )


def _paired(lengths: np.ndarray, slots: np.ndarray, one: int, free: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Write each term as its first factor times the product of the rest.

    `one` is the slot that holds 1, and `free` is the first unused slot. The result is the ``(terms, 2)`` slots, and
    the ``(products, 2)`` slots of each round of products. A round adds one factor to each rest, from the last backward.
    """
    offsets = offsets_of(lengths)
    rest = np.where(lengths > 1, slots[offsets[1:] - 1], one)
    rounds = []
    for from_end in range(2, int(lengths.max(initial=0))):
        rows = np.flatnonzero(lengths > from_end)
        factors = slots[offsets[rows + 1] - from_end]
        # Two slots are packed into one integer, to find the distinct pairs.
        pairs, pair_of_row = np.unique((rest[rows] << 32) | factors, return_inverse=True)
        rounds.append(np.column_stack([pairs & 0xFFFFFFFF, pairs >> 32]))
        rest[rows] = free + pair_of_row
        free += len(pairs)
    return np.column_stack([slots[offsets[:-1]], rest]), rounds


def lower(inputs: Inputs, outputs: Sequence[Bundle], *, refuse_far: bool = False, exact: bool = False) -> Lowered:
    """Build the program that computes all of these outputs. It stops at a point that the inputs cannot take.

    With `refuse_far`, it also stops at a point far out in the inputs' distribution. An `exact` program gives the same
    bits as the evaluation of a batch. Its caller computes each cdf, and where that is not enough, `InexactError` is
    raised.
    """
    factors = Factors(inputs, refuse_far=refuse_far, exact=exact)
    cells = []
    sums: list[_Sum] = []
    means: list[float] = []
    for output in outputs:
        if isinstance(output, OneCell):  # its own coefficients give the bits of a batch, and need no loadings
            parts = [output.shared]
            is_used = output.shared.coefficients != 0
            cells.append(Cells(slice(len(sums), len(sums) + 1), link=output.link))
        else:
            parts = output.components
            is_used = output.matrix.any(axis=1)
            cells.append(Cells(slice(len(sums), len(sums) + len(parts)), output.loadings, output.offset))
        first_slots = factors.first_slots(output.shared, output.terms.take(np.flatnonzero(is_used)))
        sums += [_sum_of(part, first_slots) for part in parts]
        means += [part.mean for part in parts]

    steps = factors.steps
    empty = np.zeros(0, np.int64)  # There may be no sums at all.
    lengths = np.concatenate([empty, *(series.lengths for series in sums)])
    slots = np.concatenate([empty, *(series.slots for series in sums)])
    terms, rounds = _paired(lengths, slots, one=inputs.dim, free=len(steps.owners))
    starts = offsets_of(np.array([len(series.lengths) for series in sums], np.int64))
    return Lowered(
        dim=inputs.dim,
        steps=steps.listed,
        owners=np.array(steps.owners),
        products=rounds,
        terms=terms,
        coefficients=np.concatenate([empty, *(series.coefficients for series in sums)]).astype(float),
        starts=starts,
        splits=starts[:-1] + np.array([series.split for series in sums], np.int64),
        means=np.array(means),
        are_walsh=np.array([series.is_walsh for series in sums], bool),
        outputs=cells,
        wanted=list(steps.wanted),
    )

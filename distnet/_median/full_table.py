"""``keep_coefficients``: write every estimate, and select from what was written."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from functools import partial

import numpy as np

from .._errors import DamagedError
from .._kernels.screening.rules import Rules
from .._kernels.terms import Terms, concatenate
from .._kernels.walsh.nets import codes_by_net, digit_codes, look_up
from .._sets.members import Members, Ruled
from .._sets.partitions import Partition, cut
from .._sets.patterns import build_patterns
from .._store.run import RunStore
from .._store.table import EstimateTable
from .context import Context
from .scored import Scored, Scoring
from .selection import Best, TopTerms
from .transform import read_spectra

COLUMNS_EACH = 1 << 18


def _key(context: Context, candidates: Members) -> str:
    text = json.dumps([candidates.describe(), context.design.replicates], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _stretches(size: int) -> list[slice]:
    return [slice(start, min(start + COLUMNS_EACH, size)) for start in range(0, size, COLUMNS_EACH)]


def _walk(rules: Rules, partitions: list[Partition], rows: range) -> Terms:
    patterns = build_patterns(rules)
    terms = concatenate([partition.terms(rules, patterns) for partition in partitions])
    return terms.take(np.arange(rows.start, rows.stop))


def _listers(rules: Rules, size: int) -> tuple[list[Callable[[], Terms]], int]:
    """For each stretch of columns, a function that lists it in Gray order; and the largest support."""
    patterns = build_patterns(rules)
    partitions = cut(rules, patterns, COLUMNS_EACH // 2, size)
    edges = np.cumsum([0] + [partition.size(rules, patterns) for partition in partitions])
    listers: list[Callable[[], Terms]] = []
    for columns in _stretches(size):
        first, last = np.searchsorted(edges, [columns.start, columns.stop - 1], side="right") - 1
        rows = range(columns.start - edges[first], columns.stop - edges[first])
        listers.append(partial(_walk, rules, partitions[first : last + 1], rows))
    return listers, partitions[-1].units.members.shape[1]


def _write_indices(table: EstimateTable, columns: slice, lister: Callable[[], Terms]) -> None:
    try:
        table.terms(columns)
    except DamagedError:
        table.write_terms(columns, lister())


def _write_estimates(store: RunStore, table: EstimateTable, net: int, columns: slice) -> None:
    with contextlib.suppress(DamagedError):
        table.estimates.read_complete((net, slice(None), columns))
        return
    [codes] = codes_by_net(table.terms(columns), digit_codes(store.nets[net : net + 1]), 1)
    estimates = np.empty((store.samples.width, len(codes)))
    for output, row in enumerate(estimates):
        look_up(read_spectra(store, range(net, net + 1), output)[0], codes, row)
    table.estimates.write((net, slice(None), columns), estimates)


def write_table(context: Context, candidates: Members, size: int) -> str:
    """Returns the table's key in the store."""
    store, design, stretches = context.store, context.design, _stretches(size)
    table = EstimateTable(store, _key(context, candidates))
    chunk = min(size, COLUMNS_EACH)
    if isinstance(candidates, Ruled):
        listers, width = _listers(candidates.rules(context.inputs.dim, design.columns, design.precision), size)
        table.prepare(design.replicates, size, width, chunk)
        context.tasks.map(
            "list", [partial(_write_indices, table, *pair) for pair in zip(stretches, listers, strict=True)]
        )
    else:
        terms = candidates.terms
        table.prepare(design.replicates, size, max(1, int(terms.lengths.max())), chunk)
        for columns in stretches:
            _write_indices(table, columns, partial(terms.take, np.arange(columns.start, columns.stop)))
    cells = [(net, columns) for columns in stretches for net in range(design.replicates)]
    context.tasks.map("estimate", [partial(_write_estimates, store, table, *cell) for cell in cells])
    return _key(context, candidates)


def _score(table: EstimateTable, output: int, columns: slice, keep: int) -> Scored:
    return Scored.of(table.terms(columns), table.estimates.read_complete((slice(None), output, columns))).best(keep)


def select(selection: TopTerms, candidates: Members, size: int) -> Best:
    table = EstimateTable(selection.context.store, _key(selection.context, candidates))
    output = selection.scorer.output
    scorings = [Scoring(partial(_score, table, output, columns, selection.keep)) for columns in _stretches(size)]
    return selection.best(selection.listed(scorings))

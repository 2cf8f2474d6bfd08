"""The option ``keep_coefficients``: store every net's estimate of every candidate, and select from that table.

This follows Algorithm 3.2 of Ye, Wang and Pan to the letter, with no screening. The table has a column for each
candidate Walsh index. A set that is given by rules fills them in the Gray order of their Section 4.3.
"""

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
from .scored import ListTask, Scored
from .selection import Best, TopTerms
from .transform import read_spectra

COLUMNS_EACH = 1 << 18  # candidates in one chunk of the table, and so in one task


def _key(context: Context, candidates: Members) -> str:
    """Name the table in the store, by a digest of the candidates and the number of nets."""
    text = json.dumps([candidates.describe(), context.design.replicates], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _stretches(size: int) -> list[slice]:
    """Cut `size` columns into the table's chunks."""
    return [slice(start, min(start + COLUMNS_EACH, size)) for start in range(0, size, COLUMNS_EACH)]


def _walk(rules: Rules, partitions: list[Partition], rows: range) -> Terms:
    """List these `rows` of the partitions, which are counted end to end."""
    patterns = build_patterns(rules)
    terms = concatenate([partition.terms(rules, patterns) for partition in partitions])
    return terms.take(np.arange(rows.start, rows.stop))


def _listers(rules: Rules, size: int) -> tuple[list[Callable[[], Terms]], int]:
    """Return a function for each stretch of columns that lists it in Gray order, and the largest support's size."""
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
    """Store the candidates of these columns, unless they are there already."""
    try:
        table.terms(columns)
    except DamagedError:
        table.write_terms(columns, lister())


def _write_estimates(store: RunStore, table: EstimateTable, net: int, columns: slice) -> None:
    """Store one net's estimates in these columns, for all outputs, unless they are there already."""
    with contextlib.suppress(DamagedError):
        table.estimates.read_complete((net, slice(None), columns))
        return
    [codes] = codes_by_net(table.terms(columns), digit_codes(store.nets[net : net + 1]), 1)
    estimates = np.empty((store.samples.width, len(codes)))
    for output, row in enumerate(estimates):
        look_up(read_spectra(store, range(net, net + 1), output)[0], codes, row)
    table.estimates.write((net, slice(None), columns), estimates)


def write_table(context: Context, candidates: Members, size: int) -> str:
    """Store the `size` candidates and all their estimates. Return the table's key in the store."""
    store = context.store
    design = context.design
    key = _key(context, candidates)
    table = EstimateTable(store, key)
    stretches = _stretches(size)
    chunk = min(size, COLUMNS_EACH)

    if isinstance(candidates, Ruled):
        listers, width = _listers(candidates.rules(context.inputs.dim, design.columns, design.precision), size)
        table.prepare(design.replicates, size, width, chunk)
        pairs = zip(stretches, listers, strict=True)
        context.tasks.map("list", [partial(_write_indices, table, columns, lister) for columns, lister in pairs])
    else:
        terms = candidates.terms
        table.prepare(design.replicates, size, max(1, int(terms.lengths.max())), chunk)
        for columns in stretches:
            _write_indices(table, columns, partial(terms.take, np.arange(columns.start, columns.stop)))

    nets = range(design.replicates)
    writes = [partial(_write_estimates, store, table, net, columns) for columns in stretches for net in nets]
    context.tasks.map("estimate", writes)
    return key


def _score(table: EstimateTable, output: int, columns: slice, keep: int) -> Scored:
    """Return the best `keep` candidates of these columns."""
    terms = table.terms(columns)
    estimates = table.estimates.read_complete((slice(None), output, columns))
    return Scored.of(terms, estimates).best(keep)


def select(selection: TopTerms, candidates: Members, size: int) -> Best:
    """Find the best ``selection.keep`` candidates in the table that `write_table` stored."""
    table = EstimateTable(selection.context.store, _key(selection.context, candidates))
    output = selection.scorer.output
    list_tasks = [ListTask(partial(_score, table, output, columns, selection.keep)) for columns in _stretches(size)]
    return selection.best(selection.listed(list_tasks))

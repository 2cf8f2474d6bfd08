"""Which inputs matter, in the measure that suits them."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._answers.cell_indices import IndicesByName, indices_of
from .._answers.groups import by_block, grouping, split_blocks
from .._api.surrogate import Surrogate, contents
from .._series.totals import rough_totals

_NEGLIGIBLE = 0.01  # of the variance
_FOUND = WeakKeyDictionary[Surrogate, Any]()  # several plots need them, and sampled effects take seconds


def has_sobol(surrogate: Surrogate) -> bool:
    inputs = contents(surrogate)[0]
    return not split_blocks(inputs, grouping(inputs, None))


def influence(surrogate: Surrogate) -> Any:
    if surrogate not in _FOUND:
        _FOUND[surrogate] = surrogate.sobol() if has_sobol(surrogate) else surrogate.shapley()
    return _FOUND[surrogate]


def used_inputs(surrogate: Surrogate) -> list[int]:
    """Those that move the one output, the strongest first."""
    inputs, fit = contents(surrogate)
    bundle = fit.outputs[0].series
    sizes = np.abs(bundle.loadings).max(axis=1, initial=0)
    totals = rough_totals(bundle.terms, bundle.matrix * sizes, inputs.dim)
    return [j for j in np.argsort(-totals, kind="stable").tolist() if totals[j] > 1e-20]


def negligible_inputs(surrogate: Surrogate) -> tuple[list[str], float]:
    """Those that hardly matter to any output, even together, and the most variance that they are likely to share in."""
    inputs, fit = contents(surrogate)
    groups = by_block(inputs)
    found = indices_of(fit, groups)
    parts = [found.aggregate]
    if isinstance(found, IndicesByName) and len(fit.judged) > 1:
        parts = [indices.aggregate for indices in found.values()]
    totals = np.nan_to_num([each.total_order for each in parts])  # a masked cell has none
    order = np.argsort(totals.max(axis=0), kind="stable")
    least = np.setdiff1d(order[np.cumsum(totals[:, order], axis=1).max(axis=0) <= _NEGLIGIBLE], groups.fixed)
    names = [inputs.names[j] for j in np.flatnonzero(np.isin(groups.places, least))]
    untested = set(fit.settings.get("untested", ()))  # a table's constant and repeated columns
    pairs = ((each, own) for each, own in zip(parts, totals, strict=True) if not np.isnan(each.total_order).any())
    most = max((float(each.interval(own[least].sum())[1]) for each, own in pairs), default=0.0)
    return [name for name in names if name not in untested], most

"""Which inputs matter: by Sobol' indices where those are defined, and otherwise by Shapley effects.

Sobol' indices need independent inputs. Correlated ones have them only together, as a group. So they are undefined if
the groups that were stated with the inputs separate any that are correlated. An input in no group is a group of its
own.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._answers.cell_indices import IndicesByName, indices_of
from .._answers.groups import by_block, grouping, split_blocks
from .._answers.leading_directions import active_ridge
from .._api.surrogate import Surrogate, contents
from .._series.totals import rough_totals

_NEGLIGIBLE_SHARE = 0.01  # of the variance, which the total indices of all negligible inputs may add up to
_ROUND_OFF_TOTAL = 1e-20  # an input with a smaller total owes its terms to round-off
_CACHE = WeakKeyDictionary[Surrogate, Any]()  # several plots need the indices, and sampled effects take seconds


class NegligibleInputs(NamedTuple):
    """The inputs that hardly matter, and the upper end of the 95% interval for their joint share of the variance."""

    names: list[str]
    share_bound: float


def has_sobol(surrogate: Surrogate) -> bool:
    """Tell whether Sobol' indices are defined, which needs the groups of inputs to be independent of each other."""
    inputs, _ = contents(surrogate)
    stated_groups = grouping(inputs, groups=None)
    return not split_blocks(inputs, stated_groups)  # the sets of correlated inputs that span several groups


def influence(surrogate: Surrogate) -> Any:
    """Return the result of `Surrogate.sobol` if `has_sobol`, and else that of `Surrogate.shapley`."""
    if surrogate not in _CACHE:
        _CACHE[surrogate] = surrogate.sobol() if has_sobol(surrogate) else surrogate.shapley()
    return _CACHE[surrogate]


def used_inputs(surrogate: Surrogate) -> list[int]:
    """Return the positions of the inputs on which the surrogate's only output depends, the strongest first."""
    inputs, fit = contents(surrogate)
    bundle = fit.outputs[0].series  # its values are ``offset + terms(x) @ matrix @ loadings``
    component_sizes = np.abs(bundle.loadings).max(axis=1, initial=0)
    matrix = bundle.matrix * component_sizes
    ridge = active_ridge(bundle)
    # These are total Sobol' indices as if the inputs were independent, which suffices to rank them.
    totals = ridge.rough_totals(matrix) if ridge else rough_totals(bundle.terms, matrix, inputs.dim)
    return [j for j in np.argsort(-totals, kind="stable").tolist() if totals[j] > _ROUND_OFF_TOTAL]


def negligible_inputs(surrogate: Surrogate) -> NegligibleInputs:
    """Find the inputs that hardly matter to any output, even together.

    Correlated inputs count as one group. Groups are taken from the weakest up, while the sum of their total indices,
    which bounds their joint total index, stays negligible for every output.
    """
    inputs, fit = contents(surrogate)
    groups = by_block(inputs)  # `places` has each input's group, and `fixed` lists the groups that do not vary
    all_indices = indices_of(fit, groups)
    by_output = [all_indices.aggregate]  # pooled over the elements of a curve or field
    if isinstance(all_indices, IndicesByName) and len(fit.judged) > 1:  # several outputs, or unrelated columns
        by_output = [indices.aggregate for indices in all_indices.values()]
    totals = np.nan_to_num([indices.total_order for indices in by_output])  # (outputs, groups); NaN if masked

    weakest_first = np.argsort(totals.max(axis=0), kind="stable")
    joint_shares = np.cumsum(totals[:, weakest_first], axis=1).max(axis=0)
    negligible = np.setdiff1d(weakest_first[joint_shares <= _NEGLIGIBLE_SHARE], groups.fixed)
    names = [inputs.names[j] for j in np.flatnonzero(np.isin(groups.places, negligible))]
    untested = set(fit.settings.get("untested", ()))  # a table's constant and repeated columns

    upper_ends = [
        float(indices.interval(output_totals[negligible].sum())[1])
        for indices, output_totals in zip(by_output, totals, strict=True)
        if not np.isnan(indices.total_order).any()
    ]
    return NegligibleInputs([name for name in names if name not in untested], max(upper_ends, default=0.0))

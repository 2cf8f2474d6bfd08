"""How a budget of runs is shared among digital nets and held-out points, for a study without a goal.

A *net* is a sequence of quasi-random points, which is *whole* if its size is a power of two. *Held-out* points take no
part in a fit, and measure its error. A larger budget only lengthens each sequence, so every earlier run is reused.
"""

from .._kernels.walsh.nets import MAX_COLUMNS
from .._kernels.walsh.walsh_cells import NETS
from .._store.design import MOST_REPEATS, Design

# These constants were chosen by trial, unless a comment derives them.

# Up to this budget no run is held out, and cross-validation gives the error.
SMALL_BUDGET = 1024
# The runs of its budget that a store of format 1 leaves unspent.
_RESERVE = 4
# With fewer runs every model is hard to fit, and none of them can be spared for a repeat.
_LEAST_BUDGET_FOR_REPEATS = 32
# Repeats take up to one run in so many, which raises an error that falls like 1 / runs by 5%.
_RUNS_FOR_A_REPEAT = 20
# Telling noise from values that depend on the rest of their batch takes two repeats at one point, and one at another.
_FEWEST_REPEATS = 3


def most_repeats(budget: int) -> int:
    """Return how many of a budget's runs may be repeats."""
    if budget < _LEAST_BUDGET_FOR_REPEATS:
        return 0
    return min(max(budget // _RUNS_FOR_A_REPEAT, _FEWEST_REPEATS), MOST_REPEATS)


def design_for(budget: int, spread: int | None) -> Design:
    """Share a budget among the nets and the held-out points.

    The first net takes the first `spread` points. Then the nets double one at a time, so that at most one is not whole.
    A store of format 1 has no `spread`, and only whole nets.
    """
    # At most 3/16 of the budget is held out, up to 768 runs. Of a larger budget it is 1/16, up to 16,384 runs.
    held_out = min(3 * budget // 16, max(768, budget // 16), 1 << 14)
    if spread is not None:
        held_out = min(held_out, max(0, budget - SMALL_BUDGET) // 2)
    points = budget - held_out
    sizes = [min(points, spread or 0)] + [0] * (NETS - 1)
    whole_size = 1
    while sum(sizes) < points:
        for net in range(NETS):
            affordable = sizes[net] + points - sum(sizes)
            sizes[net] = max(sizes[net], min(whole_size, affordable))
        whole_size *= 2
    if spread is None:
        sizes = [1 << (size.bit_length() - 1) for size in sizes]
        held_out = max(0, held_out - _RESERVE)
    return Design(tuple(sizes), held_out, MAX_COLUMNS, 64, 1 << 13, spread)

"""A straight-line program, packed for the kernel that runs it at one point."""

import numpy as np

from ..._kernels import one_point
from ..._kernels.terms import offsets_of
from .steps import Lowered, Piecewise, Require, Spline, Step, width_of


def _sizes(step: Step) -> tuple[int, int]:
    """The second slot or the input, and the numbers in a row of its table."""
    if isinstance(step, Spline):
        return step.other, step.rows.shape[1]
    if isinstance(step, Piecewise):
        return step.other, step.coefficients.shape[2]
    return step.input if isinstance(step, Require) else getattr(step, "other", 0), 0


def constants_of(step: Step) -> np.ndarray:
    """Those of learned functions go piece by piece: the anchor, the recurrence and the coefficients."""
    if isinstance(step, Piecewise):
        return np.hstack([each.reshape(len(step.anchors), -1) for each in step[2:]]).ravel()
    return np.hstack([np.zeros(0), *(np.ravel(each) for each in step if isinstance(each, float | np.ndarray))])


def packed_steps(program: Lowered, start: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A record for each step, and their constants, which the records count from ``start``."""
    constants = [constants_of(step) for _, step in program.steps]
    ends = offsets_of(np.array([*map(len, constants)])) + start
    records = [
        (one_point.KINDS.index(type(step).__name__), slot, step.source, width_of(step), *_sizes(step), *ends[n : n + 2])
        for n, (slot, step) in enumerate(program.steps)
    ]
    return np.array(records, np.int64), np.concatenate(constants)


def packed(program: Lowered) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays, since each argument of a kernel costs time. `one_point.run` has their layout."""
    records, constants = packed_steps(program, len(program.coefficients) + len(program.means))
    products = program.all_products
    head = len(records), len(program.owners), len(products), len(program.means), program.dim
    parts = head, records, program.owners, products, program.starts, program.are_walsh, program.terms
    whole = np.concatenate([np.ravel(each) for each in parts]).astype(np.uint32)
    return whole, np.concatenate([program.coefficients, program.means, constants])

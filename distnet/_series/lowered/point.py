"""A straight-line program, packed for the kernel that runs it at one point.

The program is a list of steps, each of which reads and writes numbered floats, its *slots*. A step becomes one row of
integers: its kind, first slot, source slot, width, second operand, row length, and the range of its constants.
"""

import numpy as np

from ..._kernels import one_point
from ..._kernels.terms import offsets_of
from .steps import Lowered, Piecewise, Require, Spline, Step, width_of


def _operand(step: Step) -> int:
    """Return a step's second slot, or the input that a `Require` blames, or 0 if it has neither."""
    return step.input if isinstance(step, Require) else getattr(step, "other", 0)


def _row_length(step: Step) -> int:
    """Return how many numbers a row of a step's table has, or 0 if it has no table."""
    if isinstance(step, Spline):
        return int(step.rows.shape[1])
    if isinstance(step, Piecewise):
        return int(step.coefficients.shape[2])
    return 0


def constants_of(step: Step) -> np.ndarray:
    """Return a step's floats and arrays as one vector, in the order of its fields.

    Those of learned functions go piece by piece: the anchor, the recurrence and the coefficients.
    """
    if isinstance(step, Piecewise):
        tables = (step.anchors, step.recurrences, step.coefficients)
        return np.hstack([table.reshape(len(step.anchors), -1) for table in tables]).ravel()
    constants = [np.ravel(field) for field in step if isinstance(field, float | np.ndarray)]
    return np.hstack([np.zeros(0), *constants])


def packed_steps(program: Lowered, start: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of integers for each step, and the constants of all steps.

    A row ends with the range of its step's constants, which are counted from `start`.
    """
    constants = [constants_of(step) for _, step in program.steps]
    offsets = offsets_of(np.array([len(vector) for vector in constants])) + start
    records = []
    for n, (slot, step) in enumerate(program.steps):
        kind = one_point.KINDS.index(type(step).__name__)
        records.append(
            (kind, slot, step.source, width_of(step), _operand(step), _row_length(step), offsets[n], offsets[n + 1])
        )
    return np.array(records, np.int64), np.concatenate(constants)


def packed(program: Lowered) -> tuple[np.ndarray, np.ndarray]:
    """Pack a program into one array of integers and one of floats, in the layout that `one_point.run` describes.

    There are only two, since each argument of a kernel costs time.
    """
    records, constants = packed_steps(program, len(program.coefficients) + len(program.means))
    products = program.all_products
    direction_slots = program.directions.keys()
    directions = [n for n, (slot, step) in enumerate(program.steps) if slot in direction_slots and width_of(step)]
    header = (len(records), len(program.owners), len(products), len(program.means), program.dim, len(directions))
    by_sum = (program.starts, program.are_walsh, program.splits)
    sections = (header, records, directions, program.owners, products, *by_sum, program.terms)
    integers = np.concatenate([np.ravel(section) for section in sections]).astype(np.uint32)
    return integers, np.concatenate([program.coefficients, program.means, constants])

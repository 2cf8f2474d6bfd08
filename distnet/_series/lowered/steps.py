"""The neutral form of a surrogate: a straight-line program.

The inputs fill the first slots, a word as its place among the input's words. The next slot holds 1. Each step reads
its ``source``, and fills the following slots. Products of two slots fill more, and a sum of terms reads two each.
"""

from typing import NamedTuple

import numpy as np


class Require(NamedTuple):
    """Stops the program for that input, unless the source lies in this range. It fills no slot."""

    source: int
    low: float
    high: float
    input: int


class Affine(NamedTuple):
    """``(source - shift) / divisor``."""

    source: int
    shift: float
    divisor: float


class Clip(NamedTuple):
    source: int
    low: float
    high: float


class Logarithm(NamedTuple):
    source: int


class Fraction(NamedTuple):
    """What is left of the source after rounding it to a whole number."""

    source: int


class Replace(NamedTuple):
    """The ``value`` where the slot ``other`` is positive, and else the source."""

    source: int
    other: int
    value: float


class Combination(NamedTuple):
    """Of the slots from the source on."""

    source: int
    weights: np.ndarray


class Search(NamedTuple):
    """How many edges are at most the source."""

    source: int
    edges: np.ndarray


class Spline(NamedTuple):
    """The slot ``other`` picks a row ``(origin, scale, c_0, c_1, ...)``: ``sum c_n ((source - origin) scale)^n``."""

    source: int
    other: int
    rows: np.ndarray


class Polynomials(NamedTuple):
    """From degree 1 on. A row ``(a, b, c)`` means ``p_n = ((t - a) p_{n-1} - b p_{n-2}) c``."""

    source: int
    recurrence: np.ndarray


class Piecewise(NamedTuple):
    """Learned functions, on the piece that the slot ``other`` picks. `Pieces` says what an anchor does."""

    source: int
    other: int
    anchors: np.ndarray  # (pieces, 2)
    recurrences: np.ndarray  # (pieces, degree, 3)
    coefficients: np.ndarray  # (pieces, functions, degree + 1)


class Signs(NamedTuple):
    """For each binary digit of a source in [0, 1), 1 for a 0 and -1 for a 1."""

    source: int
    digits: int


Step = (
    Require | Affine | Clip | Logarithm | Fraction | Replace | Combination | Search | Spline | Polynomials | Piecewise
    | Signs
)  # fmt: skip


def width_of(step: Step) -> int:
    match step:
        case Polynomials():
            return len(step.recurrence)
        case Piecewise():
            return int(step.coefficients.shape[1])
        case Signs():
            return step.digits
    return int(not isinstance(step, Require))


class Cells(NamedTuple):
    """One output: ``offset + sums[own] @ loadings``. A number has no loadings, and is its one sum."""

    own: slice
    loadings: np.ndarray | None = None
    offset: np.ndarray | None = None

    @property
    def size(self) -> int:
        return 1 if self.offset is None else len(self.offset)


class Lowered(NamedTuple):
    dim: int
    steps: list[tuple[int, Step]]  # each after its first slot
    owners: np.ndarray  # for each slot up to the products, the input on which it depends
    products: list[np.ndarray]  # (products, 2), in rounds that read only earlier ones
    terms: np.ndarray  # (terms, 2), sorted by their sum and then by their second slot
    coefficients: np.ndarray
    starts: np.ndarray  # (sums + 1,) ranges of terms
    means: np.ndarray  # by sum, added last
    outputs: list[Cells]

    @property
    def all_products(self) -> np.ndarray:
        return np.vstack([self.terms[:0], *self.products])

    @property
    def width(self) -> int:
        return sum(each.size for each in self.outputs)

    @property
    def is_smooth(self) -> bool:
        return not any(isinstance(step, Signs) for _, step in self.steps)


class Steps:
    """A growing list, in which equal steps share their slots."""

    def __init__(self, dim: int) -> None:
        self.listed: list[tuple[int, Step]] = []
        self.owners = [*range(dim), 0]
        self._known: dict[tuple[object, ...], int] = {}

    def add(self, step: Step, *, afresh: bool = False) -> int:
        """Its first slot."""
        key = type(step), *((each.shape, each.tobytes()) if isinstance(each, np.ndarray) else each for each in step)
        if afresh or key not in self._known:
            self._known[key] = len(self.owners)
            self.listed.append((len(self.owners), step))
            self.owners += [self.owners[step.source]] * width_of(step)
        return self._known[key]

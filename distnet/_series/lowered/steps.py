"""The neutral form of a surrogate: a straight-line program.

The inputs fill the first slots, a word as its place among the input's words. The next slot holds 1. Each step reads
its ``source``, and fills the following slots. Products of two slots fill more, and a sum of terms reads two each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..link import Link


class Require(NamedTuple):
    """Stops the program for that input, unless the source lies in this range. It fills no slot."""

    source: int
    low: float
    high: float
    input: int


class Given(NamedTuple):
    """The caller works it out, and puts it at the place ``other`` of the point. No export has one."""

    source: int
    other: int


class InexactError(Exception):
    """No program has the bits of a batch."""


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


class Bisection(NamedTuple):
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
    Require | Affine | Clip | Logarithm | Fraction | Replace | Combination | Bisection | Spline | Polynomials
    | Piecewise | Signs | Given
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
    """One output: ``offset + sums[own] @ loadings``. A number has no loadings, and is its one sum.

    The sum of a yes-or-no output then passes through its ``link``.
    """

    own: slice
    loadings: np.ndarray | None = None
    offset: np.ndarray | None = None
    link: Link | None = None

    @property
    def size(self) -> int:
        return 1 if self.offset is None else len(self.offset)


class Lowered(NamedTuple):
    dim: int
    steps: list[tuple[int, Step]]  # each after its first slot
    owners: np.ndarray  # for each slot up to the products, the input on which it depends
    products: list[np.ndarray]  # (products, 2), in rounds that read only earlier ones
    terms: np.ndarray  # (terms, 2); within a sum, those with the same second slot tend to be neighbours
    coefficients: np.ndarray
    starts: np.ndarray  # (sums + 1,) ranges of terms
    means: np.ndarray  # by sum, added last
    are_walsh: np.ndarray  # by sum
    outputs: list[Cells]
    given: list[tuple[int, Callable[[float], float]]]  # for each `Given`, the input and the function of it

    @property
    def all_products(self) -> np.ndarray:
        return np.vstack([self.terms[:0], *self.products])

    @property
    def width(self) -> int:
        return sum(each.size for each in self.outputs)

    @property
    def is_smooth(self) -> bool:
        return not self.are_walsh.any()


class Steps:
    """A growing list, in which equal steps share their slots."""

    def __init__(self, dim: int) -> None:
        self.listed: list[tuple[int, Step]] = []
        self.owners = [*range(dim), 0]
        self.given: list[tuple[int, Callable[[float], float]]] | None = None
        self._dim = dim
        self._known: dict[tuple[object, ...], int] = {}

    def add_given(self, source: int, function: Callable[[float], float]) -> int:
        assert self.given is not None
        if source >= self._dim:
            raise InexactError
        self.given += [(source, function)] * ((source, function) not in self.given)
        return self.add(Given(source, self._dim + self.given.index((source, function))))

    def add(self, step: Step, *, afresh: bool = False) -> int:
        """Its first slot."""
        key = type(step), *((each.shape, each.tobytes()) if isinstance(each, np.ndarray) else each for each in step)
        if afresh or key not in self._known:
            self._known[key] = len(self.owners)
            self.listed.append((len(self.owners), step))
            self.owners += [self.owners[step.source]] * width_of(step)
        return self._known[key]

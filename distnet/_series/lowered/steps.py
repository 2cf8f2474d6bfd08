"""The form of a surrogate that every export shares: a straight-line program on numbered slots.

Each slot holds one float, and is written once. The slots are, in order:

1. The inputs. A category is given as its position among the input's categories.
2. The constant 1.
3. The results of the steps. A step reads the slot `source`, and fills the next `width_of` slots. Together, the steps
   check the inputs and compute every function of a single input or direction.
4. Products of two earlier slots.

Each series is then a sum of terms, and each term is a coefficient times two slots. For example, ``3 p_2(x)`` for one
input that is uniform on [0, 10] becomes::

    slot 0       x
    slot 1       1
                 Require(source=0, low=0, high=10)
    slot 2       Affine(source=0, shift=0, divisor=10)        the probability
    slot 3       Affine(source=2, shift=0.5, divisor=0.5)     mapped to [-1, 1]
    slots 4, 5   Polynomials(source=3)                        p_1 and p_2
    sum          3 * slot 5 * slot 1

A *direction* is a `Combination` of functions of many inputs. Later steps treat it like one more input. So each step's
slot depends on one input or direction, which is its *owner*, and a gradient needs only one slope for each slot.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.marginals import Distribution
from ..link import Link


class Require(NamedTuple):
    """A check that stops the program, and blames `input`, unless the source is in this range. It fills no slot."""

    source: int
    low: float
    high: float
    input: int


class Given(NamedTuple):
    """A value that the caller computes from the source, and puts at position `other` of the point.

    Only predictions at a single point use this step, and no export does.
    """

    source: int
    other: int


class Wanted(NamedTuple):
    """What the caller computes for a `Given`: the normal score of an input if `is_score`, or else its probability."""

    input: int
    marginal: Distribution
    is_score: bool


class Bounded(NamedTuple):
    """The `bounded_score` of the source, which is ``source / sqrt(source^2 + squared_bend)``.

    Only predictions at a single point use this step. An export has a `Spline` in its place.
    """

    source: int
    squared_bend: float


class InexactError(Exception):
    """No program can give the same bits as the evaluation of a batch of points."""


class Affine(NamedTuple):
    """The value ``(source - shift) / divisor``."""

    source: int
    shift: float
    divisor: float


class Clip(NamedTuple):
    """The source, limited to the range from `low` to `high`."""

    source: int
    low: float
    high: float


class Logarithm(NamedTuple):
    """The natural logarithm of the source."""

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
    """The weighted sum of consecutive slots, of which the source is the first."""

    source: int
    weights: np.ndarray


class Bisection(NamedTuple):
    """The number of the ascending `edges` that are at most the source."""

    source: int
    edges: np.ndarray


class Spline(NamedTuple):
    """The slot ``other`` picks a row ``(origin, scale, c_0, c_1, ...)``: ``sum c_n ((source - origin) scale)^n``."""

    source: int
    other: int
    rows: np.ndarray


class Polynomials(NamedTuple):
    """Orthonormal polynomials of the source ``t``, in one slot for each degree from 1 on.

    A row ``(a, b, c)`` of the recurrence means ``p_n = ((t - a) p_{n-1} - b p_{n-2}) c``.
    """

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
    | Piecewise | Signs | Given | Bounded
)  # fmt: skip


def width_of(step: Step) -> int:
    """Return how many slots a step fills."""
    match step:
        case Polynomials():
            return len(step.recurrence)
        case Piecewise():
            return int(step.coefficients.shape[1])
        case Signs():
            return step.digits
    return int(not isinstance(step, Require))


class Cells(NamedTuple):
    """One output: ``offset + all_sums[sums] @ loadings``. A scalar has no loadings, and is its one sum.

    The sum of a yes-or-no output then passes through its ``link``.
    """

    sums: slice  # which of the program's sums are its components
    loadings: np.ndarray | None = None
    offset: np.ndarray | None = None
    link: Link | None = None

    @property
    def size(self) -> int:
        """The number of cells in the output."""
        return 1 if self.offset is None else len(self.offset)


class Lowered(NamedTuple):
    """A whole program, for `dim` inputs. The module's docstring describes its slots."""

    dim: int
    steps: list[tuple[int, Step]]  # each after its first slot
    owners: np.ndarray  # for each slot up to the products, the slot of the input or direction on which it depends
    products: list[np.ndarray]  # (products, 2), in rounds that read only earlier ones
    terms: np.ndarray  # (terms, 2); within a sum, those with the same second slot tend to be neighbours
    coefficients: np.ndarray
    starts: np.ndarray  # (sums + 1,) ranges of terms
    splits: np.ndarray  # by sum, the term from which a batch adds up a second part, apart from the first
    means: np.ndarray  # by sum, added last
    are_walsh: np.ndarray  # by sum
    outputs: list[Cells]
    wanted: list[Wanted]  # what the caller must compute for each `Given` step

    @property
    def directions(self) -> dict[int, Combination]:
        """The step of each direction, by its slot."""
        return {slot: step for slot, step in self.steps if isinstance(step, Combination) and self.owners[slot] == slot}

    @property
    def weight_count(self) -> int:
        """The number of weights in all directions, without those that are zero."""
        return sum(int(np.count_nonzero(step.weights)) for step in self.directions.values())

    @property
    def all_products(self) -> np.ndarray:
        """The ``(products, 2)`` slots that are multiplied, through all rounds."""
        return np.vstack([self.terms[:0], *self.products])

    @property
    def width(self) -> int:
        """The number of cells in all outputs."""
        return sum(output.size for output in self.outputs)

    @property
    def has_gradient(self) -> bool:
        """Whether no sum is a Walsh series, which is piecewise constant."""
        return not self.are_walsh.any()


class Steps:
    """The steps of a program that is being built. Equal steps share their slots.

    While `is_exact`, steps must round just as NumPy and SciPy do for a batch of points. No table can stand in for a cdf
    then, so the caller computes it, and appends it to the point. `wanted` has the position of each such value there.
    `Lowered` describes the rest.
    """

    def __init__(self, dim: int) -> None:
        self.listed: list[tuple[int, Step]] = []
        self.owners = [*range(dim), 0]
        self.is_exact = False
        self.wanted: dict[Wanted, int] = {}
        self._dim = dim
        self._known: dict[tuple[object, ...], int] = {}

    def add_given(self, source: int, marginal: Distribution, *, is_score: bool) -> int:
        """Leave an input's normal score or its probability to the caller, and return the slot of that value."""
        assert self.is_exact
        if source >= self._dim:  # The caller knows only the inputs.
            raise InexactError
        position = self.wanted.setdefault(Wanted(source, marginal, is_score), self._dim + len(self.wanted))
        return self.add(Given(source, position))

    def add_direction(self, step: Combination) -> int:
        """Add a combination that owns itself and all that is computed from it, and return its slot."""
        slot = self.add(step, afresh=True)
        self.owners[slot] = slot
        return slot

    def add(self, step: Step, *, afresh: bool = False) -> int:
        """Add a step, and return its first slot. An equal step is reused, unless `afresh` asks for the next slots."""
        fields = ((field.shape, field.tobytes()) if isinstance(field, np.ndarray) else field for field in step)
        key = (type(step), *fields)
        if afresh or key not in self._known:
            self._known[key] = len(self.owners)
            self.listed.append((len(self.owners), step))
            self.owners += [self.owners[step.source]] * width_of(step)
        return self._known[key]

"""The settings of the `Median` method, which are the arguments of Algorithm 3.2 of Ye, Wang and Pan."""

from dataclasses import KW_ONLY, dataclass, field, fields

from .._errors import ArgumentTypeError, DistnetError, flag, real_number, whole_number
from .._kernels.screening.vote import MAX_VOTERS
from .._moved import public
from .._sets.index_sets import MAX_M, IndexSet, UniversalSet

_MOST_HELD_OUT = 1 << 22  # points


@public
@dataclass(frozen=True)
class Median:
    """The universal median digital-net algorithm of Ye, Wang and Pan.

    Each of R random nets estimates every candidate's Walsh coefficient. The candidates with the
    largest median absolute estimate are kept, with the median signed estimate as their coefficient.

    Parameters
    ----------
    m : int
        Each net has ``N = 2^m`` points.
    candidates : index set
        The set K. `UniversalSet` needs no smoothness or weights.
    replicates : odd int, optional
        R. By default, the smallest that meets the paper's rule for `delta` and `failure_probability`.
    terms : int, optional
        How many terms to keep; N by default.
    precision : int
        E, the binary digits of each coordinate, from `m` to 64.
    delta, failure_probability : float
        The paper's delta, in (0, 0.1), and delta', in (0, 1). Here they only set the default R. A smaller `delta`
        gives fewer nets, and a larger constant in the paper's error bound. `failure_probability` is the probability
        with which that bound may fail, and a smaller one gives more nets.
    keep_coefficients : bool
        Also store every replicate's estimate of every candidate; see `coefficient_table`.
    validation : int
        Extra evaluations, held out to measure the error.

    Examples
    --------
    >>> import distnet
    >>> distnet.Median(8, distnet.UniversalSet(tau=1), replicates=9).replicates
    9
    """

    m: int
    candidates: IndexSet = field(default_factory=UniversalSet)
    _: KW_ONLY
    replicates: int | None = None
    terms: int | None = None
    precision: int = 60
    delta: float = 0.02
    failure_probability: float = 1e-3
    keep_coefficients: bool = False
    validation: int = 1024

    def __post_init__(self) -> None:
        m = whole_number("m", self.m, 1, MAX_M)
        replicates = None if self.replicates is None else whole_number("replicates", self.replicates, 1, MAX_VOTERS)
        checked = {
            "m": m,
            "replicates": replicates,
            "terms": None if self.terms is None else whole_number("terms", self.terms, 1),
            "precision": whole_number("precision", self.precision, m, 64),
            "delta": real_number("delta", self.delta, 0, 0.1, "()"),
            "failure_probability": real_number("failure_probability", self.failure_probability, 0, 1, "()"),
            "keep_coefficients": flag("keep_coefficients", self.keep_coefficients),
            "validation": whole_number("validation", self.validation, 0, _MOST_HELD_OUT),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.replicates is not None and self.replicates % 2 == 0:
            raise DistnetError(
                f"replicates (R) must be odd, so that a median is one of the estimates; got {self.replicates}. "
                f"Use {self.replicates + 1}."
            )
        if not isinstance(self.candidates, IndexSet):
            raise ArgumentTypeError(f"candidates must be an index set such as UniversalSet(); got {self.candidates!r}.")

    def __repr__(self) -> str:
        arguments = [str(self.m), repr(self.candidates)]
        for option in fields(self)[2:]:
            value = getattr(self, option.name)
            if value != option.default:
                arguments.append(f"{option.name}={value}")
        return f"Median({', '.join(arguments)})"

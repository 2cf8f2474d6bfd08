"""`Adaptive`, the public class that holds and checks the settings of the adaptive method."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._errors import ArgumentTypeError, DistnetError, real_number, suggestion, whole_number
from .._moved import public
from .goals.goal import Goal

# The fewest runs of a study. Fewer leave too little to both fit a series and validate it.
MIN_BUDGET = 16
# The most runs of a study, about 67 million.
MAX_BUDGET = 1 << 26
# With this factor, the cap on terms lies above half the runs of any study, where it has no effect.
MAX_TERM_FACTOR = 10_000
BASES = ("auto", "learned", "polynomial", "walsh")
EFFORTS = ("full", "quick")


@public
@dataclass(frozen=True, repr=False)
class Adaptive:
    """Fit a sparse series to ``budget`` evaluations. There is nothing to tune.

    A larger budget on the same store reuses every evaluation.

    Parameters
    ----------
    budget : int
        The evaluations to spend, held-out and existing ones included; at least 16.
    basis : {"auto", "learned", "polynomial", "walsh"}, default "auto"
        "learned" replaces an input's polynomials, where that is better, by piecewise ones with the kinks, jumps and
        steep ends that the data show. Walsh functions suit other roughness. "auto" chooses for each output.
    tolerance : float, optional
        Start small, and double the evaluations until every output's `Surrogate.error` is at most this. That is
        the relative error ``||surrogate - model|| / ||model||``.
    allow_failures : float, default 0
        The share of points, below 1, that may fail without stopping the run.
    effort : {"full", "quick"}, default "full"
        "quick" only searches for a sparse series, and tries learned functions only with ``basis="learned"``. "full"
        also tries Gaussian processes. That takes seconds, and lowers the error for up to some thousands of evaluations.
    goal : Probability, Calibration, Minimum or Accuracy, optional
        Choose each run by what the earlier ones show, for up to 1,000 inputs. Without one, the design is fixed.
    batch : int, optional
        How many of a goal's points are being run at once. By default it suits the workers. If it is given, the
        chosen points do not depend on the number of workers.
    term_factor : float, default 1
        Multiplies the cap on the terms of a polynomial series, which is there to bound the time of a large fit.
        Raise it if the surrogate's summary says that the cap binds. `plan` gives the cost.

    See Also
    --------
    Median : The median digital-net algorithm, which is the other method.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], 2, method, seed=1)
    >>> round(surrogate.mean, 3)
    1.5
    """

    budget: int
    _: KW_ONLY
    basis: str = "auto"
    tolerance: float | None = None
    allow_failures: float = 0.0
    effort: str = "full"
    goal: Goal | None = None
    batch: int | None = None
    term_factor: float = 1.0

    def __repr__(self) -> str:
        return f"Adaptive({', '.join(f'{name}={value!r}' for name, value in stated_arguments(self).items())})"

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", whole_number("budget", self.budget, MIN_BUDGET, MAX_BUDGET))
        object.__setattr__(self, "allow_failures", real_number("allow_failures", self.allow_failures, 0, 1, "[)"))
        object.__setattr__(self, "term_factor", real_number("term_factor", self.term_factor, 1, MAX_TERM_FACTOR))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", real_number("tolerance", self.tolerance, 0, math.inf, "()"))
        if self.batch is not None:
            object.__setattr__(self, "batch", whole_number("batch", self.batch, 1, MAX_BUDGET))
        if not isinstance(self.goal, Goal | None):
            raise ArgumentTypeError(
                f"goal must be a distnet.Probability, Calibration, Minimum or Accuracy; got {self.goal!r}."
            )
        if self.goal and self.basis == "walsh":
            raise DistnetError('Walsh functions need runs on digital nets. Leave out the goal, or basis="walsh".')
        if self.basis not in BASES:
            raise DistnetError(f"There is no basis {self.basis!r}. {suggestion(self.basis, BASES)}")
        if self.effort not in EFFORTS:
            raise DistnetError(f"There is no effort {self.effort!r}. {suggestion(self.effort, EFFORTS)}")


def stated_arguments(settings: Adaptive) -> dict[str, Any]:
    """Return the arguments that describe the settings, in a store and to the user. Some count only if they are set."""
    unset = {"goal": None, "batch": None, "term_factor": 1.0}
    return {name: value for name, value in vars(settings).items() if name not in unset or value != unset[name]}

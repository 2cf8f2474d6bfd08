"""The cap on the number of terms of a polynomial series, which bounds the time of a large fit.

A pass over the runs costs terms times runs. A cap that grows with the fourth root of the runs keeps the time for each
run nearly level on one machine. `Adaptive.term_factor` raises it, for users who have more time or a cluster.
"""

from ..._problem.inputs import Inputs
from ..._series.families import PROBABILITY, Families

# Terms for each unit of the fourth root of the runs, if all inputs have Legendre polynomials. Chosen by trial.
_WITH_LEGENDRE = 220
# The same for other polynomials and for correlated inputs, whose passes need double precision and a preconditioner.
_WITH_OTHERS = 100


def is_all_legendre(inputs: Inputs, families: Families) -> bool:
    """Tell whether the inputs are independent, and each has Legendre polynomials in its probability."""
    return inputs.copula is None and all(families[j].variable == PROBABILITY for j in range(inputs.dim))


def term_cap(runs: int, factor: float, *, is_legendre: bool = True) -> int:
    """Return the cap for so many runs, at this `factor` times its usual height."""
    return int((_WITH_LEGENDRE if is_legendre else _WITH_OTHERS) * factor * runs**0.25)

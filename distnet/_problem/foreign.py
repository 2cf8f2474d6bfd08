"""Reading the distributions of chaospy and OpenTURNS, and SciPy's multivariate normal.

`split` takes a joint distribution apart into marginals and a Gaussian copula, and `adapt` converts one marginal.
Neither library is imported here: their objects are recognised by the modules of their classes.
"""

import contextlib
import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError
from .choice import MAX_VALUES, Choice
from .scipy_names import freeze

# The end of each message that refuses a dependence other than a Gaussian copula.
_DEPENDENT = (
    "distnet does not read that. Give their marginals and correlations to distnet.Correlated. Or make independent "
    "quantities the inputs, and derive the rest in the model."
)
# The families of chaospy that are known to have two true bounds. Others may have them too.
_BOUNDED = ["Beta", "PERT", "Triangle", "Kumaraswamy", "PowerLaw", "Wigner", "TruncNormal", "TruncExponential"]
# Those that are known to have a true lower bound.
_BOUNDED_BELOW = {*_BOUNDED, "Gamma", "Weibull", "Chi", "ChiSquared", "Maxwell", "Rayleigh", "Nakagami", "Wald", "F"}
_Map = Callable[[np.ndarray], Any]


def _library(given: Any) -> str | None:
    """Return "chaospy" or "openturns" for a distribution of that library, and None for anything else."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
    if "chaospy" in libraries and hasattr(given, "stochastic_dependent"):
        return "chaospy"
    return "openturns" if "openturns" in libraries and hasattr(given, "computeCDF") else None


def is_foreign(given: Any) -> bool:
    """Tell whether an object is a distribution of chaospy or OpenTURNS."""
    return _library(given) is not None


def is_joint(given: Any) -> bool:
    """Tell whether `split` can take an object apart."""
    return is_foreign(given) or type(given).__name__ == "multivariate_normal_frozen"


class Parts(NamedTuple):
    """A joint distribution as marginals and a Gaussian copula."""

    names: list[str] | None  # if it has any of its own
    marginals: list[Any]
    correlation: np.ndarray | None  # (inputs, inputs), of the normal scores; None if they are independent


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    """Return the correlation matrix of independent groups of inputs, from that of each group."""
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


def _normal_parts(means: Any, covariance: Any) -> Parts:
    """Split a multivariate normal distribution. A component without variance becomes a fixed input."""
    deviations = np.sqrt(np.diag(covariance))
    marginals = [
        freeze("norm", {"loc": mean, "scale": deviation}) if deviation else Choice([mean])
        for mean, deviation in zip(np.ravel(means).tolist(), deviations.tolist(), strict=True)
    ]
    scales = np.where(deviations > 0, deviations, 1)
    correlation = covariance / np.outer(scales, scales)
    np.fill_diagonal(correlation, 1)
    return Parts(None, marginals, correlation)


def _copula_matrix(joint: Any) -> np.ndarray:
    """Return the correlation matrix of an OpenTURNS distribution, whose copula must be Gaussian or independent."""
    if hasattr(joint, "getImplementation"):
        joint = joint.getImplementation()
    if joint.getClassName() == "BlockIndependentDistribution":
        return _side_by_side([_copula_matrix(block) for block in joint.getDistributionCollection()])
    if joint.getDimension() == 1:
        return np.eye(1)
    copula = joint if joint.isCopula() else joint.getCopula().getImplementation()
    if copula.hasIndependentCopula():
        return np.eye(copula.getDimension())
    if copula.getClassName() == "NormalCopula":
        return np.array(copula.getShapeMatrix())
    if hasattr(copula, "getCopulaCollection"):
        return _side_by_side([_copula_matrix(block) for block in copula.getCopulaCollection()])
    raise DistnetError(f"The parts of this distribution are dependent, and {_DEPENDENT}")


def _joined(groups: list[Parts]) -> Parts:
    """Join groups of inputs that are independent of each other."""
    marginals = [marginal for group in groups for marginal in group.marginals]
    blocks = [np.eye(len(group.marginals)) if group.correlation is None else group.correlation for group in groups]
    return Parts(None, marginals, _side_by_side(blocks))


def _chaospy_parts(joint: Any) -> Parts:
    """Split a distribution of chaospy.

    That library has no public way to a copula's parameters, so they are read from the arguments of its text form.
    """
    if not joint.stochastic_dependent:
        marginals = [joint] if len(joint) == 1 else [joint[j] for j in range(len(joint))]
        return Parts(None, marginals, None)

    kind = type(joint).__name__
    arguments = list(getattr(joint, "_repr_args", ()))
    if kind == "MvNormal":
        parameters = vars(joint)["_parameters"]
        if not any(map(is_foreign, parameters.values())):
            return _normal_parts(parameters["mean"], np.asarray(parameters["covariance"], float))
    elif kind == "Nataf":
        inner = _chaospy_parts(arguments[0])
        if inner.correlation is None:
            return inner._replace(correlation=np.array(arguments[1], float))
    elif kind == "J" and all(map(is_foreign, arguments)):
        # The arguments are independent if no two of them draw on the same random variable.
        variables = [set().union(*vars(argument)["_dependencies"]) for argument in arguments]
        if sum(map(len, variables)) == len(set().union(*variables)):
            return _joined([_chaospy_parts(argument) for argument in arguments])
    raise DistnetError(f"The parts of this distribution are dependent, and {_DEPENDENT}")


def split(joint: Any) -> Parts:
    """Take a joint distribution apart, or refuse it if its dependence is no Gaussian copula."""
    if _library(joint) == "chaospy":
        return _chaospy_parts(joint)
    if _library(joint) is None:
        return _normal_parts(joint.mean, joint.cov)
    correlation = None if joint.hasIndependentCopula() else _copula_matrix(joint)
    names = list(joint.getDescription())
    are_distinct = len(set(names)) == len(names)
    are_defaults = all(re.fullmatch(r"[Xxv]\d*|marginal \d+|", name) for name in names)
    marginals = [joint.getMarginal(j) for j in range(joint.getDimension())]
    return Parts(names if are_distinct and not are_defaults else None, marginals, correlation)


def refuse_ties(specs: Sequence[Any]) -> None:
    """Refuse inputs that chaospy derives from one another. An object listed twice stands for two independent ones."""
    distinct = {id(spec): spec for spec in specs if _library(spec) == "chaospy"}
    if len(distinct) <= 1:
        return
    chaospy = sys.modules["chaospy"]
    with contextlib.suppress(chaospy.StochasticallyDependentError):
        if not chaospy.J(*distinct.values()).stochastic_dependent:
            return
    raise DistnetError(f"Some of these chaospy distributions are dependent on each other, and {_DEPENDENT}")


class Adapted:
    """A continuous distribution of another library, the `source`, behind SciPy's names for its methods."""

    def __init__(self, kind: str, ppf: _Map, cdf: _Map, ends: Sequence[float], source: Any) -> None:
        self.kind = kind
        self.source = source
        self._ppf = ppf
        self._cdf = cdf
        self._ends = ends

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the source, since the maps may be local functions."""
        return _continuous, (self.source,)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.ravel(self._ppf(unit)) if len(unit) else unit

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.ravel(self._cdf(values)) if len(values) else values

    def support(self) -> Sequence[float]:
        return self._ends


def _from_openturns(given: Any) -> Adapted:
    def ppf(unit: np.ndarray) -> Any:
        return given.computeQuantile(unit.tolist())

    def cdf(values: np.ndarray) -> Any:
        return given.computeCDF(values[:, None].tolist())

    span = given.getRange()
    low = span.getLowerBound()[0] if span.getFiniteLowerBound()[0] else -math.inf
    high = span.getUpperBound()[0] if span.getFiniteUpperBound()[0] else math.inf
    return Adapted(given.getName(), ppf, cdf, (low, high), given)


def _from_chaospy(given: Any) -> Adapted:
    # chaospy cuts every tail off somewhere. A true bound is one that the quantiles come close to.
    least, low, high, most = np.ravel(given.ppf(np.array([1e-9, 1e-3, 1 - 1e-3, 1 - 1e-9]))).tolist()
    near = (high - low) / 10
    lower = float(np.ravel(given.lower)[0])
    upper = float(np.ravel(given.upper)[0])
    kind = type(given).__name__
    has_lower = least - lower < near or kind in _BOUNDED_BELOW
    has_upper = upper - most < near or kind in _BOUNDED
    ends = (lower if has_lower else -math.inf, upper if has_upper else math.inf)
    return Adapted(kind, given.ppf, given.cdf, ends, given)


def _continuous(given: Any) -> Adapted:
    """Wrap a continuous distribution of either library. Pickles refer to this function by its name."""
    return _from_openturns(given) if _library(given) == "openturns" else _from_chaospy(given)


def _discrete(given: Any) -> Choice | None:
    """Return a discrete distribution as a `Choice`, or None for a continuous one."""
    if _library(given) == "openturns":
        return Choice(np.ravel(given.getSupport()), np.ravel(given.getProbabilities())) if given.isDiscrete() else None
    if not given.interpret_as_integer:
        return None
    first = math.ceil(given.lower[0])
    last = math.floor(given.upper[0])
    if last - first >= MAX_VALUES:
        raise DistnetError(f"it has more than {MAX_VALUES:,} values. Use SciPy's distribution.")
    values = np.arange(first, last + 1.0)
    return Choice(values, np.diff(given.cdf(values), prepend=0).clip(0))


def _by_name(law: Adapted) -> Any:
    """Recognise a uniform, normal or lognormal distribution by its quantiles, and leave any other as it is.

    Bounds and SciPy's distributions are faster, and a store can name them.
    """
    from scipy.special import ndtr

    low, high = law.support()
    unit = ndtr(np.array([-4, -2.5, -1, 0, 1, 2.5, 4]))
    quantiles = law.ppf(unit)
    one_below, median, one_above = quantiles[2:5]  # at the normal scores -1, 0 and 1
    spread = one_above - one_below

    def without_round_off(number: float) -> float:
        return float(f"{number:.12g}") if abs(number) > 1e-13 * spread else 0.0

    tolerance = {"rtol": 1e-11, "atol": 1e-10 * spread}
    if math.isfinite(high - low) and np.allclose(quantiles, low + (high - low) * unit, **tolerance):
        return low, high
    guesses = {"norm": {"loc": without_round_off(median), "scale": without_round_off(spread / 2)}}
    if quantiles[0] > 0:
        sigma = math.log(one_above / median)
        guesses["lognorm"] = {"s": float(f"{sigma:.12g}"), "scale": without_round_off(median)}
    for family, parameters in guesses.items():
        guess = freeze(family, parameters)
        if np.allclose(guess.ppf(unit), quantiles, **tolerance):
            return guess
    return law


def adapt(given: Any) -> Any:
    """Convert one input's distribution to bounds, a `Choice`, or an object with SciPy's methods."""
    if len(split(given).marginals) > 1:
        raise DistnetError("this is a joint distribution. Pass it as all the inputs, or give each input its marginal.")
    return _discrete(given) or _by_name(_continuous(given))

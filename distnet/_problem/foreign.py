"""The distributions of chaospy and OpenTURNS."""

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

_DEPENDENT = (
    "distnet does not read that. Give their marginals and correlations to distnet.Correlated. Or make independent "
    "quantities the inputs, and derive the rest in the model."
)
# Of chaospy's laws, those with a true lower bound; and with both. Others may have one too.
_BOUNDED = ["Beta", "PERT", "Triangle", "Kumaraswamy", "PowerLaw", "Wigner", "TruncNormal", "TruncExponential"]
_BOUNDED_BELOW = {*_BOUNDED, "Gamma", "Weibull", "Chi", "ChiSquared", "Maxwell", "Rayleigh", "Nakagami", "Wald", "F"}
_Map = Callable[[np.ndarray], Any]


def _library(given: Any) -> str | None:
    libraries = {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
    if "chaospy" in libraries and hasattr(given, "stochastic_dependent"):
        return "chaospy"
    return "openturns" if "openturns" in libraries and hasattr(given, "computeCDF") else None


def is_foreign(given: Any) -> bool:
    return _library(given) is not None


def is_joint(given: Any) -> bool:
    return is_foreign(given) or type(given).__name__ == "multivariate_normal_frozen"


class Parts(NamedTuple):
    names: list[str] | None  # if it has any of its own
    marginals: list[Any]
    correlation: np.ndarray | None  # of the normal scores


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


def _normal_parts(means: Any, covariance: Any) -> Parts:
    deviations = np.sqrt(np.diag(covariance))
    pairs = zip(np.ravel(means).tolist(), deviations.tolist(), strict=True)
    marginals = [freeze("norm", {"loc": mean, "scale": own}) if own else Choice([mean]) for mean, own in pairs]
    correlation = covariance / np.outer(*[np.where(deviations > 0, deviations, 1)] * 2)
    np.fill_diagonal(correlation, 1)
    return Parts(None, marginals, correlation)


def _copula_matrix(joint: Any) -> np.ndarray:
    own = joint.getImplementation() if hasattr(joint, "getImplementation") else joint
    if own.getClassName() == "BlockIndependentDistribution":
        return _side_by_side([*map(_copula_matrix, own.getDistributionCollection())])
    if own.getDimension() == 1:
        return np.eye(1)
    own = own if own.isCopula() else own.getCopula().getImplementation()
    if own.hasIndependentCopula():
        return np.eye(own.getDimension())
    if own.getClassName() == "NormalCopula":
        return np.array(own.getShapeMatrix())
    if hasattr(own, "getCopulaCollection"):
        return _side_by_side([*map(_copula_matrix, own.getCopulaCollection())])
    raise DistnetError(f"The parts of this distribution are dependent, and {_DEPENDENT}")


def _chaospy_parts(joint: Any) -> Parts:
    """It has no public way to a copula's parameters, but the text form of each lists them."""
    kind, arguments = type(joint).__name__, list(getattr(joint, "_repr_args", ()))
    if not joint.stochastic_dependent:
        return Parts(None, [joint] if len(joint) == 1 else [joint[j] for j in range(len(joint))], None)
    if kind == "MvNormal" and not any(map(is_foreign, (own := vars(joint)["_parameters"]).values())):
        return _normal_parts(own["mean"], np.asarray(own["covariance"], float))
    if kind == "Nataf" and (inner := _chaospy_parts(arguments[0])).correlation is None:
        return inner._replace(correlation=np.array(arguments[1], float))
    if kind == "J" and all(map(is_foreign, arguments)):
        sources = [set().union(*vars(each)["_dependencies"]) for each in arguments]
        if sum(map(len, sources)) == len(set().union(*sources)):
            parts = [*map(_chaospy_parts, arguments)]
            blocks = [np.eye(len(own.marginals)) if own.correlation is None else own.correlation for own in parts]
            return Parts(None, [each for own in parts for each in own.marginals], _side_by_side(blocks))
    raise DistnetError(f"The parts of this distribution are dependent, and {_DEPENDENT}")


def split(joint: Any) -> Parts:
    if _library(joint) == "chaospy":
        return _chaospy_parts(joint)
    if _library(joint) is None:
        return _normal_parts(joint.mean, joint.cov)
    correlation = None if joint.hasIndependentCopula() else _copula_matrix(joint)
    names = list(joint.getDescription())
    own = len(set(names)) == len(names) and not all(re.fullmatch(r"[Xxv]\d*|marginal \d+|", name) for name in names)
    return Parts(names if own else None, [joint.getMarginal(j) for j in range(joint.getDimension())], correlation)


def refuse_ties(specs: Sequence[Any]) -> None:
    """Inputs that chaospy derives from one another. One object that is listed twice stands for two like inputs."""
    own = list({id(spec): spec for spec in specs if _library(spec) == "chaospy"}.values())
    if len(own) > 1:
        chaospy = sys.modules["chaospy"]
        with contextlib.suppress(chaospy.StochasticallyDependentError):
            if not chaospy.J(*own).stochastic_dependent:
                return
        raise DistnetError(f"Some of these chaospy distributions are dependent on each other, and {_DEPENDENT}")


class Adapted:
    def __init__(self, kind: str, ppf: _Map, cdf: _Map, ends: Sequence[float], source: Any) -> None:
        self.kind, self._ppf, self._cdf, self._ends, self.source = kind, ppf, cdf, ends, source

    def __reduce__(self) -> tuple[Any, ...]:
        return _continuous, (self.source,)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.ravel(self._ppf(unit)) if len(unit) else unit

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.ravel(self._cdf(values)) if len(values) else values

    def support(self) -> Sequence[float]:
        return self._ends


def _continuous(given: Any) -> Adapted:
    if _library(given) == "openturns":
        span = given.getRange()
        low = span.getLowerBound()[0] if span.getFiniteLowerBound()[0] else -math.inf
        high = span.getUpperBound()[0] if span.getFiniteUpperBound()[0] else math.inf
        maps = (lambda unit: given.computeQuantile(unit.tolist())), (lambda x: given.computeCDF(x[:, None].tolist()))
        return Adapted(given.getName(), *maps, (low, high), given)
    # chaospy cuts every tail off somewhere. A true bound is one that the quantiles come close to.
    least, low, high, most = np.ravel(given.ppf(np.array([1e-9, 1e-3, 1 - 1e-3, 1 - 1e-9]))).tolist()
    lower, upper, near = float(np.ravel(given.lower)[0]), float(np.ravel(given.upper)[0]), (high - low) / 10
    kind = type(given).__name__
    lower = lower if least - lower < near or kind in _BOUNDED_BELOW else -math.inf
    ends = lower, upper if upper - most < near or kind in _BOUNDED else math.inf
    return Adapted(kind, given.ppf, given.cdf, ends, given)


def _discrete(given: Any) -> Choice | None:
    if _library(given) == "openturns":
        return Choice(np.ravel(given.getSupport()), np.ravel(given.getProbabilities())) if given.isDiscrete() else None
    if not given.interpret_as_integer:
        return None
    first, last = math.ceil(given.lower[0]), math.floor(given.upper[0])
    if last - first >= MAX_VALUES:
        raise DistnetError(f"it has more than {MAX_VALUES:,} values. Use SciPy's distribution.")
    values = np.arange(first, last + 1.0)
    return Choice(values, np.diff(given.cdf(values), prepend=0).clip(0))


def _by_name(law: Adapted) -> Any:
    """The commonest laws as SciPy's, which are faster and which a store can name."""
    from scipy.special import ndtr

    (low, high), unit = law.support(), ndtr(np.array([-4, -2.5, -1, 0, 1, 2.5, 4]))
    found = law.ppf(unit)

    def tidy(number: float) -> float:
        return float(f"{number:.12g}") if abs(number) > 1e-13 * (found[4] - found[2]) else 0.0

    tolerance = {"rtol": 1e-11, "atol": 1e-10 * (found[4] - found[2])}
    if math.isfinite(high - low) and np.allclose(found, low + (high - low) * unit, **tolerance):
        return low, high
    guesses = [("norm", {"loc": tidy(found[3]), "scale": tidy((found[4] - found[2]) / 2)})]
    if found[0] > 0:
        guesses.append(("lognorm", {"s": float(f"{math.log(found[4] / found[3]):.12g}"), "scale": tidy(found[3])}))
    frozen = (freeze(*guess) for guess in guesses)
    return next((each for each in frozen if np.allclose(each.ppf(unit), found, **tolerance)), law)


def adapt(given: Any) -> Any:
    """One input's distribution, in a form that distnet takes."""
    if len(split(given)[1]) > 1:
        raise DistnetError("this is a joint distribution. Pass it as all the inputs, or give each input its marginal.")
    return _discrete(given) or _by_name(_continuous(given))

"""What `Surrogate.given` changes about the inputs: fixed values, new distributions, and joint samples."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError, suggestion
from .._packing import packed, unpacked
from .choice import Choice, Levels
from .copula import Block, Copula, scores_of, unit_of
from .foreign import Adapted
from .inputs import Inputs
from .marginals import Distribution, Marginal, as_marginal, restore_marginal
from .names import position_of

_END = 1e-4  # the most of a sample's law that lies beyond its last value


class JointSample(NamedTuple):
    columns: dict[str, np.ndarray]  # by input; words are their codes
    worth: float  # as many independent points


class _Interpolated:
    """The law of a continuous sample. Any value of its ``parent`` stays allowed."""

    kind = "sample"

    def __init__(self, values: np.ndarray, parent: Marginal) -> None:
        self._values, counts = np.unique(values, return_counts=True)
        self._shares = (np.cumsum(counts) - counts / 2) / len(values)
        self._shares[[0, -1]] = min(self._shares[0], _END), max(self._shares[-1], 1 - _END)  # which may be repeated
        self._ends = min(parent.low, self._values[0]), max(parent.high, self._values[-1])

    def support(self) -> tuple[float, float]:
        return self._ends

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self._values, self._shares)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.interp(unit, self._shares, self._values)


class _Conditional(NamedTuple):
    """The law of an input whose normal score has this mean and deviation."""

    parent: Marginal
    mean: float
    deviation: float

    def support(self) -> tuple[float, float]:
        return self.parent.low, self.parent.high

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return unit_of((scores_of(self.parent.probability(values)) - self.mean) / self.deviation)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return self.parent.quantile(unit_of(self.mean + self.deviation * scores_of(unit)))


def _law_of(values: np.ndarray, parent: Marginal) -> tuple[Marginal, np.ndarray]:
    """Also the values' normal scores under it."""
    if parent.discrete or not np.ptp(values):
        words = parent.words if isinstance(parent, Levels) else ()
        listed = np.array(words)[parent.place(values)] if isinstance(parent, Levels) and words else values
        law = Levels(Choice(listed))
        return law, scores_of(law.probability(law.nodes[np.unique(listed, return_inverse=True)[1]]))
    return (own := Distribution(_Interpolated(values, parent))), scores_of(own.probability(values))


def _checked(inputs: Inputs, j: int, given: Any) -> Marginal:
    name, old = inputs.names[j], inputs.marginals[j]
    given = given.item() if isinstance(given, np.ndarray | np.generic) and not given.ndim else given
    try:
        law = as_marginal(Choice([given]) if isinstance(given, numbers.Real | str) else given)
    except DistnetError as error:
        raise type(error)(f"Input {name!r}: {error}") from error.__cause__
    words, known = (each.words if isinstance(each, Levels) else () for each in (law, old))
    if bool(words) != bool(known):
        raise DistnetError(f"Input {name!r} takes {'words' if known else 'numbers'}; got {given!r}.")
    if unknown := [each for each in words if each not in known]:
        raise DistnetError(f"No run has {name} = {unknown[0]!r}. {suggestion(unknown[0], known)}")
    if old.low == old.high and (law.low, law.high) != (old.low, old.high):
        raise DistnetError(f"{name!r} is {old} in all runs, so they tell nothing of it. Free it in a new study.")
    return law


@dataclass(frozen=True)
class Conditions:
    laws: Mapping[str, Marginal] = field(default_factory=dict)  # one of a single value fixes its input
    samples: tuple[JointSample, ...] = ()

    @classmethod
    def of(cls, inputs: Inputs, given: Mapping[Any, Any]) -> "Conditions":
        places = {position_of("input", key, inputs.names): each for key, each in given.items()}
        return cls({inputs.names[j]: _checked(inputs, j, each) for j, each in places.items()})

    def record(self, with_objects: bool) -> dict[str, Any]:
        """JSON, but for the user's own objects where a distribution has no name."""
        laws = {}
        for name, law in self.laws.items():
            laws[name] = dict(law.description)
            if isinstance(law, Distribution) and "custom" in law.description:
                if not with_objects:
                    raise DistnetError(
                        f"The distribution given for {name!r} cannot be stored by name. Pickle this surrogate, or save "
                        "the one before given."
                    )
                laws[name]["source"] = law.source.source if isinstance(law.source, Adapted) else law.source
        samples = [[{name: packed(own) for name, own in each.columns.items()}, each.worth] for each in self.samples]
        return {"laws": laws, "samples": samples}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Conditions":
        laws = {
            name: as_marginal(own["source"]) if "custom" in own else restore_marginal(own)
            for name, own in record["laws"].items()
        }
        samples = (JointSample({n: unpacked(v) for n, v in own.items()}, worth) for own, worth in record["samples"])
        return cls(laws, tuple(samples))

    def then(self, later: "Conditions") -> "Conditions":
        """Where both name an input, the later ones count."""
        taken = {*later.laws, *(name for each in later.samples for name in each.columns)}
        samples = [
            own._replace(columns={n: v for n, v in own.columns.items() if n not in taken}) for own in self.samples
        ]
        laws = {name: law for name, law in self.laws.items() if name not in taken}
        return Conditions(laws | dict(later.laws), (*(each for each in samples if each.columns), *later.samples))


def in_old_terms(old: Marginal, new: Marginal, values: np.ndarray) -> np.ndarray:
    """A word's code depends on the other words."""
    if isinstance(old, Levels) and isinstance(new, Levels) and old.words:
        return np.asarray(old.nodes[np.searchsorted(old.words, new.words)][new.place(values)])
    return values


class Changed:
    """The inputs under some conditions. Those that are correlated with a fixed or sampled one follow it."""

    def __init__(self, old: Inputs, conditions: Conditions) -> None:
        self.old, places = old, {name: j for j, name in enumerate(old.names)}
        self._laws = {places[name]: law for name, law in conditions.laws.items()}
        self.fixed = {
            j: float(in_old_terms(old.marginals[j], law, np.array([law.low]))[0])
            for j, law in self._laws.items()
            if law.low == law.high
        }
        self._samples = [{places[name]: own for name, own in each.columns.items()} for each in conditions.samples]
        self._pairs, self.kept = dict(old.correlation), np.setdiff1d(np.arange(old.dim), [*self.fixed])
        for block in old.copula.blocks if old.copula else ():
            self._condition(block)
        if not np.setdiff1d(self.kept, old.fixed).size:
            raise DistnetError("This fixes every input. For one point, use predict and interval.")
        blocks = [self._block(*each) for each in zip(self._samples, conditions.samples, strict=True)]
        new, marginals = {j: n for n, j in enumerate(self.kept.tolist())}, dict(enumerate(old.marginals)) | self._laws
        pairs = {(new[i], new[j]): own for (i, j), own in self._pairs.items() if i in new and j in new}
        self.inputs = Inputs([old.names[j] for j in new], [marginals[j] for j in new], old.groups, old.outputs, pairs)
        if blocks:
            self.inputs.copula = Copula.of(
                [*(self.inputs.copula.blocks if pairs and self.inputs.copula else ()), *blocks], pairs
            )
        self.moved = np.array([new[j] for j in sorted(self._laws) if j in new], int)  # among the new inputs

    def _condition(self, block: Block) -> None:
        members, old = block.members.tolist(), self.old
        sampled = {j: own for each in self._samples for j, own in each.items()}
        sample = next((each for each in self._samples if each.keys() & set(members)), {})
        known = {j: np.atleast_1d(own) for j, own in (self.fixed | sample).items() if j in members}
        for j in (j for j in members if j in self._laws and j not in known and self._laws[j].discrete):
            raise DistnetError(f"{old.names[j]!r} is correlated with other inputs, so its new law must be continuous.")
        if not known:
            return
        rest, matrix = [j for j in members if j not in known and j not in sampled], block.factor @ block.factor.T
        a, b = np.searchsorted(members, rest), np.searchsorted(members, [*known])
        slopes = np.linalg.solve(matrix[np.ix_(b, b)], matrix[np.ix_(b, a)])
        scores = np.broadcast_arrays(*(scores_of(old.marginals[j].probability(own)) for j, own in known.items()))
        reach = np.where(np.isinf(old.high - old.low)[[*known]], np.inf, 3.0)  # a bound's score is infinite
        means = np.clip(np.transpose(scores), -reach, reach) @ slopes
        covariance = matrix[np.ix_(a, a)] - matrix[np.ix_(a, b)] @ slopes
        deviations, self._pairs = (
            np.sqrt(covariance.diagonal()),
            {ij: own for ij, own in self._pairs.items() if ij[0] not in members},
        )
        if sample:
            draws = np.random.default_rng(0).standard_normal(means.shape) @ np.linalg.cholesky(covariance).T
            for j, own in zip(rest, (means + draws).T, strict=True):
                sample[j] = self._laws.get(j, old.marginals[j]).quantile(unit_of(own))
            return
        for m, j in enumerate(rest):
            self._laws.setdefault(j, Distribution(_Conditional(old.marginals[j], means[0, m], deviations[m])))
            ties = covariance[m, :m] / deviations[m] / deviations[:m]
            self._pairs |= {(i, j): float(own) for i, own in zip(rest, ties, strict=False) if abs(own) > 1e-12}

    def _block(self, columns: dict[int, np.ndarray], sample: JointSample) -> Block:
        """Its rows are in order along their longest axis, so that a small step in the index is often a small one."""
        members = sorted(columns)
        laws, scores = zip(*(_law_of(columns[j], self.old.marginals[j]) for j in members), strict=True)
        self._laws |= zip(members, laws, strict=True)
        rows = np.column_stack(scores)
        order = np.argsort(rows @ np.linalg.eigh(rows.T @ rows)[1][:, -1], kind="stable")
        return Block(np.searchsorted(self.kept, members), np.eye(len(members)), rows[order], sample.worth)

    def old_points(self, points: np.ndarray) -> np.ndarray:
        """From the new inputs'. They may lie outside the old ranges."""
        whole = np.empty((len(points), self.old.dim))
        whole[:, self.kept], whole[:, [*self.fixed]] = points, [*self.fixed.values()]
        for n in self.moved.tolist():
            whole[:, self.kept[n]] = self.old_values(n, points[:, n])
        return whole

    def old_values(self, n: int, values: np.ndarray) -> np.ndarray:
        return in_old_terms(self.old.marginals[self.kept[n]], self.inputs.marginals[n], values)

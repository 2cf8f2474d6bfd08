"""What `Surrogate.given` changes about the inputs: fixed values, new distributions, and joint samples.

`Conditions` records what the user asked for, and can be stored. `Changed` works out the inputs that result, in which
those that are correlated with a fixed or a sampled input follow it. A "law" is an input's marginal distribution.

Under a Gaussian copula, the normal scores ``ndtri(cdf(x))`` of the free inputs stay normal, with the usual conditional
mean and covariance. In a joint sample, the rows nearest to the fixed values are moved to them (`joint_samples`). A
*block* is a set of inputs that depend on each other and on no others.
"""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError, listing, suggestion
from .._packing import packed, unpacked
from .choice import Choice, Levels, choice_as_spelled
from .copula import Block, Copula, scores_of, unit_of
from .foreign import Adapted
from .inputs import Inputs
from .joint_samples import given_each_row, given_values
from .marginals import Distribution, Marginal, as_marginal, restore_marginal
from .names import position_of
from .subsets import known_scores

# The most probability that a sample's law puts on its least or its greatest value.
_END = 1e-4
# A conditional correlation below this is round-off.
_NO_CORRELATION = 1e-12


class JointSample(NamedTuple):
    """Draws from the joint distribution of some inputs, such as a posterior."""

    columns: dict[str, np.ndarray]  # the (rows,) values of each input, by name; a category is held as its code
    effective_size: float  # the number of independent draws that would tell as much


class _Interpolated:
    """The law of a continuous sample, with a piecewise linear cdf. Any value of its `parent` stays allowed."""

    kind = "sample"

    def __init__(self, values: np.ndarray, parent: Marginal) -> None:
        self._values, counts = np.unique(values, return_counts=True)
        self._shares = (np.cumsum(counts) - counts / 2) / len(values)
        # An extreme value that is repeated would otherwise keep a large probability to itself.
        self._shares[0] = min(self._shares[0], _END)
        self._shares[-1] = max(self._shares[-1], 1 - _END)
        self._ends = min(parent.low, self._values[0]), max(parent.high, self._values[-1])

    def support(self) -> tuple[float, float]:
        return self._ends

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self._values, self._shares)

    def ppf(self, unit: np.ndarray) -> np.ndarray:
        return np.interp(unit, self._shares, self._values)


class _Conditional(NamedTuple):
    """The law of an input whose normal score under `parent` has this mean and standard deviation."""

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
    """Return the empirical law of a sample of the input `parent`, and the sample's normal scores under that law."""
    if not parent.discrete and np.ptp(values):
        law = Distribution(_Interpolated(values, parent))
        return law, scores_of(law.probability(values))
    if isinstance(parent, Levels) and parent.words:
        values = np.array(parent.words)[parent.place(values)]
    levels = Levels(choice_as_spelled(values.tolist()))
    _, places = np.unique(values, return_inverse=True)
    return levels, scores_of(levels.probability(levels.nodes[places]))


def _rank_scores(values: np.ndarray, seed: int) -> np.ndarray:
    """Return the normal scores of the values' ranks. Ties are broken at random."""
    order = np.lexsort((np.random.default_rng(seed).random(len(values)), values))
    return scores_of((np.argsort(order) + 0.5) / len(values))


def _categories_of(law: Marginal) -> tuple[str, ...]:
    return law.words if isinstance(law, Levels) else ()


def _checked_law(inputs: Inputs, j: int, given: Any) -> Marginal:
    """Turn what the user gave for input `j` into a law, and refuse one that the runs can say nothing about."""
    name = inputs.names[j]
    old = inputs.marginals[j]
    if isinstance(given, np.ndarray | np.generic) and not given.ndim:
        given = given.item()
    try:
        law = as_marginal(Choice([given]) if isinstance(given, numbers.Real | str) else given)
    except DistnetError as error:
        raise type(error)(f"Input {name!r}: {error}") from error.__cause__
    if isinstance(law, Levels) and isinstance(old, Levels):
        law = law.spelled_like(old)

    categories = _categories_of(law)
    known = _categories_of(old)
    if bool(categories) != bool(known):
        raise DistnetError(f"Input {name!r} takes {'words' if known else 'numbers'}; got {given!r}.")
    for category in categories:
        if category not in known:
            raise DistnetError(f"No run has {name} = {category!r}. {suggestion(category, known)}")
    if old.low == old.high and (law.low, law.high) != (old.low, old.high):
        raise DistnetError(f"{name!r} is {old} in all runs, so they tell nothing of it. Free it in a new study.")
    return law


@dataclass(frozen=True)
class Conditions:
    """New laws for some inputs, by name, and joint samples of some. No two samples share an input."""

    laws: Mapping[str, Marginal] = field(default_factory=dict)  # one of a single value fixes its input
    samples: tuple[JointSample, ...] = ()

    @classmethod
    def of(cls, inputs: Inputs, given: Mapping[Any, Any]) -> "Conditions":
        """Check a user's values or distributions, whose keys are the names or the positions of inputs."""
        specs = {position_of("input", key, inputs.names): spec for key, spec in given.items()}
        return cls({inputs.names[j]: _checked_law(inputs, j, spec) for j, spec in specs.items()})

    def record(self, with_objects: bool) -> dict[str, Any]:
        """Return these conditions as JSON.

        A distribution without a name is refused, unless `with_objects` allows the user's own object in the record.
        """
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
        samples = []
        for sample in self.samples:
            columns = {name: packed(column) for name, column in sample.columns.items()}
            samples.append([columns, sample.effective_size])
        return {"laws": laws, "samples": samples}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Conditions":
        """Rebuild conditions from their `record`."""
        laws = {
            name: as_marginal(description["source"]) if "custom" in description else restore_marginal(description)
            for name, description in record["laws"].items()
        }
        samples = []
        for packed_columns, effective_size in record["samples"]:
            columns = {name: unpacked(column) for name, column in packed_columns.items()}
            samples.append(JointSample(columns, effective_size))
        return cls(laws, tuple(samples))

    def fixed_values(self, inputs: Inputs) -> dict[int, float]:
        """Return the values of the inputs that these conditions fix, by index. A category is its code in `inputs`."""
        values = {}
        for name, law in self.laws.items():
            if law.low == law.high:
                j = inputs.names.index(name)
                [value] = in_old_terms(inputs.marginals[j], law, np.array([law.low]))
                values[j] = float(value)
        return values

    def then(self, later: "Conditions", inputs: Inputs) -> "Conditions":
        """Add later conditions on the same `inputs`. Where both name an input, the later ones count.

        A sample keeps the column of an input that a later law names, since the other columns depend on it.
        """
        combined = self
        for sample in later.samples:
            combined = combined._with_sample(sample, inputs)
        return Conditions({**combined.laws, **later.laws}, combined.samples)

    def _with_sample(self, sample: JointSample, inputs: Inputs) -> "Conditions":
        """Add a sample, which takes along all inputs that are tied to its own, except those already fixed."""
        laws = {name: law for name, law in self.laws.items() if name not in sample.columns}
        fixed = Conditions(laws).fixed_values(inputs)
        apart = []
        for earlier in self.samples:
            if earlier.columns.keys() & sample.columns.keys():
                sample = _with_columns_of(earlier, sample, inputs, fixed)
            else:
                apart.append(earlier)
        return Conditions(laws, (*apart, _with_correlated_inputs(sample, inputs, fixed, apart)))


class _SampleTable(NamedTuple):
    """A joint sample as one array."""

    numbers: list[int]  # of the input in each column
    values: np.ndarray  # (rows, columns)
    is_discrete: np.ndarray  # (columns,)


def _as_table(sample: JointSample, inputs: Inputs) -> _SampleTable:
    numbers = [inputs.names.index(name) for name in sample.columns]
    is_discrete = np.array([inputs.marginals[j].discrete for j in numbers])
    return _SampleTable(numbers, np.column_stack(list(sample.columns.values())), is_discrete)


def _as_columns(inputs: Inputs, numbers: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Name the columns of moved rows, which must stay within their inputs' ranges."""
    rows = np.clip(rows, inputs.low[numbers], inputs.high[numbers])
    return {inputs.names[j]: column for j, column in zip(numbers.tolist(), rows.T, strict=True)}


def _with_columns_of(earlier: JointSample, sample: JointSample, inputs: Inputs, fixed: dict[int, float]) -> JointSample:
    """Extend a sample by the other columns of an earlier one, which follow the columns that both have."""
    numbers, table, is_discrete = _as_table(earlier, inputs)
    known = {j: sample.columns.get(inputs.names[j], fixed.get(j)) for j in numbers}
    is_known = np.array([values is not None for values in known.values()])
    if is_known.all():
        return sample
    targets = np.column_stack(np.broadcast_arrays(*(values for values in known.values() if values is not None)))
    drawn = given_each_row(table, is_discrete, is_known, targets)
    columns = sample.columns | _as_columns(inputs, np.array(numbers)[~is_known], drawn)
    return JointSample(columns, min(sample.effective_size, earlier.effective_size))


def _with_correlated_inputs(
    sample: JointSample, inputs: Inputs, fixed: dict[int, float], others: Sequence[JointSample]
) -> JointSample:
    """Extend a sample by draws of the inputs that the Gaussian copula ties to it, unless `others` have them."""
    columns = dict(sample.columns)
    for block in inputs.copula.blocks if inputs.copula else ():
        members = {inputs.names[j]: j for j in block.members.tolist()}
        sampled = {j: columns[name] for name, j in members.items() if name in columns}
        known = {j: np.array([fixed[j]]) for j in members.values() if j in fixed} | sampled
        free = [
            j for name, j in members.items() if j not in known and not any(name in other.columns for other in others)
        ]
        if not sampled or not free:
            continue
        slopes, covariance = block.conditional_normal(list(known), free)
        means = known_scores(inputs, known) @ slopes
        draws = np.random.default_rng(0).standard_normal(means.shape) @ np.linalg.cholesky(covariance).T
        for j, scores in zip(free, (means + draws).T, strict=True):
            columns[inputs.names[j]] = inputs.marginals[j].quantile(unit_of(scores))
    return sample._replace(columns=columns)


def in_old_terms(old: Marginal, new: Marginal, values: np.ndarray) -> np.ndarray:
    """Express values of an input's new law in the codes of its old one. A category's code depends on the others."""
    if isinstance(old, Levels) and isinstance(new, Levels) and old.words:
        return np.asarray(old.nodes[np.searchsorted(old.words, new.words)][new.place(values)])
    return values


class Changed:
    """The inputs under some conditions. Those that are tied to a fixed or a sampled input follow it.

    `inputs` are the new ones, which lack those that are `fixed`. `kept` has their indices among the `old` ones.
    `moved` has the indices, among the new inputs, of those whose distribution has changed.
    """

    def __init__(self, old: Inputs, conditions: Conditions) -> None:
        self.old = old
        self.fixed = conditions.fixed_values(old)
        self.kept = np.setdiff1d(np.arange(old.dim), list(self.fixed))
        self.notes: list[str] = []
        if not np.setdiff1d(self.kept, old.fixed).size:
            raise DistnetError("This fixes every input. For one point, use predict and interval.")
        self._laws = {old.names.index(name): law for name, law in conditions.laws.items()}
        self._pairs = dict(old.correlation)

        samples: list[JointSample] = []
        for number, sample in enumerate(conditions.samples):  # a store may hold one without its correlated inputs
            samples.append(_with_correlated_inputs(sample, old, self.fixed, [*samples, *conditions.samples[number:]]))
        sampled = {old.names.index(name) for sample in samples for name in sample.columns}
        for block in old.copula.blocks if old.copula else ():
            self._condition_block(block, sampled)
        sample_blocks = []
        for sample in samples:
            conditioned = self._given_fixed_inputs(sample)
            if conditioned is not None:
                sample_blocks.append(self._sample_block(conditioned))

        places = {j: place for place, j in enumerate(self.kept.tolist())}
        marginals = [self._laws.get(j, old.marginals[j]) for j in places]
        pairs = {(places[i], places[j]): value for (i, j), value in self._pairs.items() if {i, j} <= places.keys()}
        self.inputs = Inputs([old.names[j] for j in places], marginals, old.groups, old.outputs, pairs)
        if sample_blocks:
            normal_blocks = self.inputs.copula.blocks if self.inputs.copula else []
            self.inputs.copula = Copula.of([*normal_blocks, *sample_blocks], pairs)
        self.moved = np.array([places[j] for j in sorted(self._laws) if j in places], int)

    def _condition_block(self, block: Block, sampled: set[int]) -> None:
        """Condition a block of the Gaussian copula on its fixed members. A sample replaces a block that it touches."""
        members = block.members.tolist()
        free = [j for j in members if j not in self.fixed]
        is_sampled = bool(sampled & set(members))
        for j in free:
            if not is_sampled and j in self._laws and self._laws[j].discrete:
                name = self.old.names[j]
                raise DistnetError(f"{name!r} is correlated with other inputs, so its new law must be continuous.")
        known = {j: np.array([self.fixed[j]]) for j in members if j in self.fixed}
        if known or is_sampled:
            self._pairs = {pair: value for pair, value in self._pairs.items() if pair[0] not in members}
        if is_sampled or not known:
            return
        slopes, covariance = block.conditional_normal(list(known), free)
        [means] = known_scores(self.old, known) @ slopes
        deviations = np.sqrt(covariance.diagonal())
        for place, j in enumerate(free):
            self._laws.setdefault(j, Distribution(_Conditional(self.old.marginals[j], means[place], deviations[place])))
            correlations = covariance[place, :place] / deviations[place] / deviations[:place]
            for i, correlation in zip(free[:place], correlations.tolist(), strict=True):
                if abs(correlation) > _NO_CORRELATION:
                    self._pairs[i, j] = correlation

    def _given_fixed_inputs(self, sample: JointSample) -> JointSample | None:
        """Return the sample of the inputs that are not fixed, given those that are. It is None if all are."""
        numbers, table, is_discrete = _as_table(sample, self.old)
        is_fixed = np.isin(numbers, list(self.fixed))
        if not is_fixed.any():
            return sample
        if is_fixed.all():
            return None
        fixed_numbers = [j for j in numbers if j in self.fixed]
        fixed_values = np.array([self.fixed[j] for j in fixed_numbers])
        rows, is_supported = given_values(table, is_discrete, is_fixed, fixed_values)
        if not is_supported:
            self.notes.append(
                f"The posterior has next to no samples at the value given for {self._names(fixed_numbers)}, so how its "
                "other inputs follow is a guess. Fix it first, and calibrate after that."
            )
        columns = _as_columns(self.old, np.array(numbers)[~is_fixed], rows)
        return JointSample(columns, sample.effective_size * len(rows) / len(table))

    def _names(self, numbers: list[int]) -> str:
        return listing(repr(self.old.names[j]) for j in numbers)

    def _sample_block(self, sample: JointSample) -> Block:
        """Give the sampled inputs their laws. One that was given a new law keeps its ranks, as in a copula."""
        members = sorted(self.old.names.index(name) for name in sample.columns)
        restated = [j for j in members if j in self._laws]
        scores = []
        for j in members:
            values = sample.columns[self.old.names[j]]
            if j in restated:
                scores.append(_rank_scores(values, seed=j))
            else:
                self._laws[j], column = _law_of(values, self.old.marginals[j])
                scores.append(column)
        if restated and len(restated) < len(members):
            self.notes.append(
                f"The new distribution of {self._names(restated)} keeps its rank correlations, but the posterior's "
                "other inputs keep their distributions. To match the data under it, give it first, and then calibrate."
            )
        return Block.of_sample(np.searchsorted(self.kept, members), np.column_stack(scores), sample.effective_size)

    def old_points(self, points: np.ndarray) -> np.ndarray:
        """Turn ``(n, new inputs)`` points into ``(n, old inputs)`` ones, which may lie outside the old ranges."""
        old_points = np.empty((len(points), self.old.dim))
        old_points[:, self.kept] = points
        old_points[:, list(self.fixed)] = list(self.fixed.values())
        for n in self.moved.tolist():
            old_points[:, self.kept[n]] = self.old_values(n, points[:, n])
        return old_points

    def old_values(self, n: int, values: np.ndarray) -> np.ndarray:
        """Express values of the new input number `n` as values of the old input that it came from."""
        return in_old_terms(self.old.marginals[self.kept[n]], self.inputs.marginals[n], values)

"""Whether existing runs came from this model, at the cost of as few model runs as can show that they did not.

A *witness* is an existing run that is made again. It is *telling* for an output if that is not at 0 or at its usual
value, which would look the same in any unit. Each output is compared at one telling witness, and mostly one serves
all. A *cell* is one number of a run.

1. The *excess* is the difference beyond what the table's rounding explains. If there is none, the output agrees.
2. An excess may yet be innocent: the model may be noisy, or steep in an input that was rounded. So the run is
   repeated with its inputs moved within their rounding, and the change is the *scatter*.
3. Further witnesses follow, until an excess is within the scatter, or all are clearly beyond it.

The tolerances were chosen by trial.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.record import Record
from .._problem.choice import Levels
from .._problem.inputs import Inputs
from .rounding import Rounding, last_place, significant_digits
from .telling_runs import covering_runs, is_telling, output_sizes

_SAMPLE_NUMBERS = 1 << 20  # of a larger table, evenly spaced rows are looked at
_FEWEST_SAMPLE_ROWS = 8  # however wide they are
_TYPICAL_RANK = 2 / 3  # of an output's sizes: well above 0, and below outliers and markers of failure

_SOLVER_SHARE = 2.5e-5  # of an output's spread, by which a solver may differ between machines
_SOLVER_DIGITS = 1e-6  # of a value, for the same reason
_ROUND_OFF = 1e-11  # of the largest value of an output
_NEGLIGIBLE_SHARE = 5e-3  # of an output's spread: the most that passes on a cause that is only likely
_COARSEST_SHARE = 0.1  # of an output's range; values that look coarser, such as flags, are exact
_THREE_DIGITS = 5e-3  # the relative error of rounding to three digits, which is always thought possible
_RESAMPLING = 2e-3  # of a curve's own range, as other steps along its axis may change it

_COARSEST_INPUT = 0.02  # of a column's range; values that look coarser were more likely chosen than rounded
_COARSEST_LEVEL = 5e-4  # the same for the evenly spaced levels of a grid

_AGREEING_RATIO = 1.5  # an excess of up to so many times the scatter of repeats agrees
_GROSS_RATIO = 50  # one difference so far beyond the scatter counts, although other runs agree
_MOST_REPEATS = 6  # for one output; each doubling of the outputs adds one, as each is a chance of a false alarm
_PATIENCE = 3  # a noisy model whose repeats are often equal gets so many times more
_FALSE_ALARM = 1e-3  # roughly the probability with which normal noise is refused at any one repeat

# The model's cells at a point, or None if it fails there.
Evaluate = Callable[[np.ndarray], np.ndarray | None]


class Mismatch(NamedTuple):
    """A value of an existing run that is not the model's."""

    point: np.ndarray
    output: str
    existing: float
    model: float


def _sample_rows(record: Record, rows: np.ndarray) -> np.ndarray:
    """Keep the rows that have not failed, thinned to what is quickly read."""
    rows = rows[~record.failed[rows]]
    room = max(_FEWEST_SAMPLE_ROWS, _SAMPLE_NUMBERS // (record.inputs.dim + record.outputs.width))
    return rows[:: len(rows) // room + 1]


def _spreads(values: np.ndarray) -> np.ndarray:
    """Return each column's range, or twice the interquartile range of its distinct values if that is less.

    Neither outliers nor a value that most rows share can then distort it.
    """
    ordered = np.sort(values, axis=0)
    is_new = np.vstack([np.ones(values.shape[1], bool), ordered[1:] != ordered[:-1]])
    ranks = np.cumsum(is_new, axis=0) - 1
    columns = np.arange(values.shape[1])
    lower = ordered[np.argmax(ranks >= ranks[-1] // 4, axis=0), columns]
    upper = ordered[np.argmax(ranks >= ranks[-1] - ranks[-1] // 4, axis=0), columns]
    return np.minimum(2 * (upper - lower), ordered[-1] - ordered[0])


def _is_grid(column: np.ndarray) -> bool:
    """Say whether a column has evenly spaced levels, each equally often."""
    levels, counts = np.unique(column, return_counts=True)
    gaps = np.diff(levels)
    return len(levels) > 1 and np.ptp(counts) == 0 and np.allclose(gaps, gaps[0], rtol=1e-9, atol=0)


class _InputRounding:
    """How far the point that a run was made at can be from the one in the table."""

    def __init__(self, inputs: Inputs, points: np.ndarray) -> None:
        self._inputs = inputs
        # A value that was just out of its range has been moved to the bound, and has that bound's digits.
        is_bound = (points == inputs.low) | (points == inputs.high)
        self._rounding = Rounding.of(np.where(is_bound, np.nan, points))
        self._ranges = np.ptp(points, axis=0)
        self._largest_errors = np.zeros(inputs.dim)
        for j, marginal in enumerate(inputs.marginals):
            is_exact = marginal.discrete and not (isinstance(marginal, Levels) and marginal.is_sample)
            if is_exact or j in inputs.fixed:
                continue
            if not self._ranges[j]:
                self._ranges[j] = np.ptp(marginal.quantile(np.array([0.01, 0.99])))
            coarsest_share = _COARSEST_LEVEL if _is_grid(points[:, j]) else _COARSEST_INPUT
            self._largest_errors[j] = self._ranges[j] * coarsest_share

    def _errors(self, point: np.ndarray) -> np.ndarray:
        """Return by how much rounding may have moved each coordinate of a point."""
        return np.minimum(self._rounding.steps(point) / 2, self._largest_errors)

    def share(self, point: np.ndarray) -> float:
        """Return the largest error as a share of its input's range. A linear model errs by that share of its own."""
        varying = self._ranges > 0
        return float(np.max(self._errors(point)[varying] / self._ranges[varying], initial=0))

    def moved(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a point that rounds to this one, as far from it as can be within the inputs' ranges."""
        shift = self._errors(point) * rng.choice([-1, 1], len(point))
        leaves = self._inputs.outside((point + shift)[None])[0]
        return point + np.where(leaves, -shift, shift)


class _OutputRounding:
    """How far an honest value in the table can be from the model's, noise aside."""

    def __init__(self, record: Record, values: np.ndarray) -> None:
        self._record = record
        outputs = record.outputs
        values = np.where(np.isfinite(values), values, 0)
        self.spreads = _spreads(values)
        self._ranges = np.ptp(values, axis=0)
        self._rounding = Rounding.of(values)
        self._solver_errors = _SOLVER_SHARE * self.spreads
        magnitudes = np.abs(values).max(axis=0)

        # The cells of an array come from one solver, and were written in one format.
        is_one_quantity = not (outputs.is_plain or outputs.has_loose_columns)
        for cells in outputs.maskable:
            magnitudes[cells] = magnitudes[cells].max()
            varying = self._ranges[cells] > 0
            if varying.any():
                steps = self._rounding.decimal_step[cells]
                np.minimum(steps, np.median(steps[varying]), out=steps, where=~varying)
            self._ranges[cells] = self._ranges[cells].max()
            if is_one_quantity:
                self._solver_errors[cells] = self._solver_errors[cells].max()
        self._solver_errors += _ROUND_OFF * magnitudes

    def _own_axis_tolerance(self, row: int, name: str, existing: np.ndarray) -> np.ndarray:
        """Return the tolerance for a curve on its own axis, whose cells are its two ends and interpolated values."""
        cells = self._record.outputs.cells[name]
        ends, values = np.split(existing[cells], [2])
        tolerance = _NEGLIGIBLE_SHARE * self.spreads[cells]
        tolerance[:2] += _RESAMPLING * np.ptp(ends)
        tolerance[2:] = tolerance[2:].max() + _RESAMPLING * np.ptp(values)
        if result := self._record.raw.get(row):
            step = Rounding.of(result.part(name)[:, None]).steps(values)
            tolerance[2:] += np.minimum(step / 2, _THREE_DIGITS * np.abs(values).max())
        return tolerance

    def tolerance(self, row: int, existing: np.ndarray, model: np.ndarray, input_share: float) -> np.ndarray:
        """Return the tolerance of each cell, for a `row` of the record whose inputs may be off by `input_share`.

        `existing` and `model` are the table's and the model's cells. `input_share` is relative to the inputs' ranges.
        """
        steps = self._rounding.steps(existing)
        coarsest = np.maximum(_COARSEST_SHARE * self._ranges, _THREE_DIGITS * np.abs(existing))
        rounding = np.minimum(steps / 2, coarsest)

        # The table may have cut digits off, the model may round too, and the inputs' rounding has its effect.
        likely = steps / 2 + last_place(model) / 2 + _SOLVER_DIGITS * np.abs(existing) + input_share * self.spreads
        negligible = np.where(self.spreads > 0, _NEGLIGIBLE_SHARE * self.spreads, _SOLVER_DIGITS * np.abs(existing))
        tolerance = rounding + np.minimum(likely, negligible) + self._solver_errors

        outputs = self._record.outputs
        for name in outputs.curves:
            tolerance[outputs.cells[name]] = self._own_axis_tolerance(row, name, existing)
            tolerance[outputs.cells[name]] += _ROUND_OFF * np.abs(existing[outputs.cells[name]])
        return tolerance


def _penalties(points: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Rate runs as witnesses, with the best lowest: typical outputs, many digits, and inputs that differ."""
    atypical = np.zeros(len(points))
    for column in sizes.T:
        levels, ranks = np.unique(column, return_inverse=True)
        atypical += np.abs((ranks + 0.5) / len(levels) - _TYPICAL_RANK) / sizes.shape[1]
    digits = significant_digits(points).mean(axis=1) + significant_digits(values).mean(axis=1)
    closest_pair = np.diff(np.sort(points, axis=1), axis=1).min(axis=1, initial=np.inf)
    # If two inputs of a run are nearly equal, it cannot show that their columns were swapped.
    hides_swap = closest_pair <= np.quantile(closest_pair, 0.5, method="lower")
    return atypical + hides_swap - digits / 2


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(values), axis=None) / np.sqrt(values.size))


class Witnesses:
    """Rows of a record that the model can make again, from the best witness to the worst."""

    def __init__(self, record: Record, rows: np.ndarray) -> None:
        """Choose among ``rows``, of which at least one has not failed."""
        self.record = record
        rows = _sample_rows(record, rows)
        points = record.points(rows)
        values = record.values(rows)
        self.input_rounding = _InputRounding(record.inputs, points)
        self.output_rounding = _OutputRounding(record, values)

        # The model need not work outside the inputs' ranges.
        inside = ~record.inputs.outside(points).any(axis=1)
        usable = np.flatnonzero(inside) if inside.any() else np.arange(len(rows))
        sizes = output_sizes(values[usable], record.outputs)
        order = np.argsort(_penalties(points[usable], values[usable], sizes), kind="stable")
        self.rows = rows[usable[order]]
        self.points = points[usable[order]]
        self.values = values[usable[order]]
        self.telling = is_telling(sizes)[order]  # (witnesses, outputs)

    @property
    def first_point(self) -> np.ndarray:
        """The point that tells about the most outputs."""
        point: np.ndarray = self.points[covering_runs(self.telling)[0]]
        return point

    def excess(self, run: int, model: np.ndarray) -> np.ndarray:
        """Return by cell how much of a witness's difference from the model rounding does not explain."""
        has_value = np.isfinite(self.values[run])
        existing = np.where(has_value, self.values[run], 0)
        share = self.input_rounding.share(self.points[run])
        tolerance = self.output_rounding.tolerance(int(self.rows[run]), existing, model, share)
        excess = np.where(np.isfinite(model), np.abs(model - existing) - tolerance, np.inf)
        return np.where(has_value, np.maximum(excess, 0), 0)


class _Evidence:
    """The differences of one output from the model, and the scatter of the model's repeats, in the same unit."""

    def __init__(self, outputs: int) -> None:
        self._outputs = outputs  # that are being compared
        self._differences: list[float] = []
        self._changes: list[float] = []  # between a run and its repeat, unless there was none
        # A noisy count, or a noisy value that is often 0, can come twice by chance. So the scatter
        # may be as large as the last digit of the model's values, without showing.
        self._resolution = 0.0

    def add(self, excess: np.ndarray, change: np.ndarray, resolution: np.ndarray) -> None:
        """Count one run and its repeat. Each argument has a value for each cell that is in doubt."""
        self._differences.append(_root_mean_square(excess))
        if change.any():
            self._changes.append(_root_mean_square(change))
        self._resolution = max(self._resolution, float(resolution.min()))

    @property
    def _scatter(self) -> float:
        """The root mean square of the changes between a run and its repeat, or 0 if there were none."""
        return _root_mean_square(np.array(self._changes or [0]))

    @property
    def agrees(self) -> bool:
        """Whether a run is within the scatter, and none is far beyond it."""
        is_gross = max(self._differences) > _GROSS_RATIO * max(self._scatter, self._resolution)
        return min(self._differences) <= _AGREEING_RATIO * self._scatter and not is_gross

    @property
    def is_clearly_off(self) -> bool:
        """Whether to refuse at once. By noise, n runs all miss by r times the scatter about once in r^n times."""
        ratio = (self._outputs / _FALSE_ALARM) ** (1 / len(self._differences))
        return bool(min(self._differences) > ratio * max(self._scatter, self._resolution))

    def is_worth_a_repeat(self, repeats: int) -> bool:
        """Say whether to go on after so many repeats, counting also those at which the model failed."""
        most = _MOST_REPEATS + int(math.log2(self._outputs))
        return len(self._changes) < most and repeats < most * (_PATIENCE if self._changes else 1)


class Comparison:
    """Witnesses against the model. A run that is made for one output serves the others too."""

    def __init__(self, witnesses: Witnesses, evaluate: Evaluate) -> None:
        self._witnesses = witnesses
        self._evaluate = evaluate
        self._results: dict[tuple[int, int], np.ndarray | None] = {}  # by witness and attempt

    def mismatch(self, first_point: np.ndarray, first_values: np.ndarray) -> Mismatch | None:
        """Compare every output, given the model's cells at one point of the record."""
        witnesses = self._witnesses
        made = np.flatnonzero((witnesses.points == first_point).all(axis=1))[:1].tolist()
        for run in made:
            self._results[run, 0] = first_values
        chosen = made + covering_runs(witnesses.telling, made)
        for name, telling in zip(witnesses.record.outputs.names, witnesses.telling.T, strict=True):
            first = next(run for run in chosen if telling[run])
            others = [run for run in np.flatnonzero(telling).tolist() if run != first]
            if mismatch := self._compare(name, [first, *others]):
                return mismatch
        return None

    def _result(self, run: int, attempt: int) -> np.ndarray | None:
        """Return the model's cells for a run, which all outputs share. Odd attempts move its inputs."""
        if (run, attempt) not in self._results:
            point = self._witnesses.points[run]
            if attempt % 2:
                point = self._witnesses.input_rounding.moved(point, np.random.default_rng([run, attempt]))
            self._results[run, attempt] = self._evaluate(point)
        return self._results[run, attempt]

    def _compare(self, name: str, runs: list[int]) -> Mismatch | None:
        """Compare one output at these runs in turn, until the evidence is clear or no repeat is left."""
        witnesses = self._witnesses
        cells = witnesses.record.outputs.cells[name]
        spreads = witnesses.output_rounding.spreads[cells]
        scales = np.where(spreads > 0, spreads, spreads.max() or 1)  # so that an array's small cells count too
        evidence = _Evidence(len(witnesses.record.outputs.names))
        in_doubt = np.zeros(len(scales), bool)
        mismatch = None
        for turn, run in enumerate(itertools.cycle(runs)):
            if not evidence.is_worth_a_repeat(turn):
                break
            attempt = 2 * (turn // len(runs))
            model = self._result(run, attempt)
            if model is None:
                continue
            excess = witnesses.excess(run, model)[cells] / scales
            in_doubt |= excess > 0
            if not in_doubt.any():
                return None
            if mismatch is None:
                worst = cells.start + int(np.argmax(excess))
                mismatch = Mismatch(witnesses.points[run], name, witnesses.values[run, worst], model[worst])

            repeat = self._result(run, attempt + 1)
            if repeat is None:
                continue
            with np.errstate(invalid="ignore"):  # a cell may have no value
                change = np.nan_to_num((repeat - model)[cells] / scales, posinf=0, neginf=0)
            resolution = last_place(model[cells]) / scales
            evidence.add(excess[in_doubt], change[in_doubt], resolution[in_doubt])
            if evidence.agrees:
                return None
            if evidence.is_clearly_off:
                break
        return mismatch

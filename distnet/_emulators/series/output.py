"""One fitted output of a model, with all that is known about its error.

An output is an array of *cells*, and a scalar is an array of one. The `Output` holds

- the series of all cells, as a `Bundle`: ``cells = offset + components @ loadings``;
- a *stand-in*, if the series' terms are not orthonormal, as for correlated inputs. That is a second series, of no use
  for predictions, whose coefficients give the moments and the indices;
- an `Assessment`, with the relative error figures overall and by cell, and the `Evidence`, which is the absolute errors
  and standard deviations behind them;
- the *error map*, which says how the error varies from point to point, and the `Coverage`, which lists the regions
  without a run.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np

from ..._fitters.candidate import History, Processes
from ..._series.bundle import Bundle, OneCell
from ..._series.series import ROUND_OFF, Series
from ..noise.noise import Noise
from .accuracy import ErrorFigures, Extrapolation, factors_of
from .coverage import Coverage
from .error_map import ErrorSizes
from .selection import Selection

# With an error of more standard deviations than this, a series says too little about the model's own variance.
_POOR_ERROR = 0.5


def pooled_ratio(errors: np.ndarray, sizes: np.ndarray) -> float:
    """Return the ratio of the two root sums of squares, over the cells that are not masked."""
    known = ~np.isnan(errors)
    if not known.any():
        return math.nan
    return float(np.hypot.reduce(errors[known]) / (np.hypot.reduce(sizes[known]) or 1.0))


def cell_rms(by_cell: np.ndarray) -> float:
    """Return the root mean square over the cells. A masked or infinite cell counts as 0."""
    return float(np.hypot.reduce(np.nan_to_num(by_cell, posinf=0))) / math.sqrt(len(by_cell))


class RunCounts(NamedTuple):
    """How many runs a fit rests on."""

    good: int  # those that did not fail
    effective_size: int  # as many independent points would settle a coefficient as well


class Evidence(NamedTuple):
    """What the validation runs say about each cell. It is NaN where there are no such runs."""

    errors: np.ndarray  # the root mean square error, in the cell's own unit
    deviations: np.ndarray  # the model's standard deviation
    spreads: np.ndarray  # the standard deviation of the error's logarithm; empty if the overall interval serves
    examples: np.ndarray  # (some runs, actual and predicted, cells)
    scores: np.ndarray  # those of some runs on the first principal component, if there is one
    tested_errors: np.ndarray | None = None  # the errors before those away from the runs were added
    widths: np.ndarray | None = None  # of the stretch of an axis that each cell stands for, if they differ

    @property
    def weights(self) -> np.ndarray | float:
        """The weight of each cell's standard deviation in a figure for all cells."""
        return 1.0 if self.widths is None else np.sqrt(self.widths)

    def pooled(self, errors: np.ndarray, sizes: np.ndarray) -> float:
        """Return the `pooled_ratio`, with each cell at its weight."""
        return pooled_ratio(errors * self.weights, sizes * self.weights)

    def with_added(self, added: np.ndarray, spread: float) -> "Evidence":
        """Add an independent error to each cell, whose logarithm has this standard deviation."""
        errors = np.hypot(self.errors, added)
        added_share = (added / np.maximum(errors, np.finfo(float).tiny)) ** 2
        spreads = np.sqrt((1 - added_share) * self.spreads**2 + added_share * spread**2)
        return self._replace(errors=errors, spreads=spreads)


class CellAccuracy(NamedTuple):
    """The fields of `ErrorFigures`, with an entry for each cell."""

    error: np.ndarray
    error_over_std: np.ndarray
    low_factor: np.ndarray
    high_factor: np.ndarray
    extrapolation: Extrapolation = Extrapolation()


def _model_deviation(accuracy: ErrorFigures, moments: Bundle) -> float:
    """Estimate the standard deviation of a model with one cell, which includes what its series misses."""
    if not math.isnan(accuracy.deviation):
        return accuracy.deviation
    if accuracy.error_over_std > _POOR_ERROR:  # so the runs must tell it
        actual = accuracy.pairs[:, 0]
        return float(np.hypot.reduce(actual - actual.mean())) / math.sqrt(len(actual))
    explained_share = 1 - np.nan_to_num(accuracy.error_over_std) ** 2
    return moments.deviation.item() / math.sqrt(explained_share)


class Assessment(NamedTuple):
    """An output's error figures, and the evidence behind them."""

    overall: ErrorFigures
    by_cell: CellAccuracy
    evidence: Evidence
    map_units: np.ndarray  # (2, cells): the units of an error map's usual and extra sizes

    @classmethod
    def of_figures(cls, accuracy: ErrorFigures, moments: Bundle) -> "Assessment":
        """Assess one cell whose relative errors were measured. Its error map is in the output's own unit."""
        deviation = _model_deviation(accuracy, moments)
        by_cell = CellAccuracy(
            error=np.array([accuracy.error], float),
            error_over_std=np.array([accuracy.error_over_std], float),
            low_factor=np.array([accuracy.low_factor], float),
            high_factor=np.array([accuracy.high_factor], float),
            extrapolation=accuracy.extrapolation,
        )
        evidence = Evidence(
            errors=np.array([accuracy.error_over_std * deviation]),
            deviations=np.array([deviation]),
            spreads=np.empty(0),
            examples=accuracy.pairs[..., None],
            scores=np.empty(0),
        )
        return cls(accuracy, by_cell, evidence, map_units=np.ones((2, 1)))

    @classmethod
    def of_evidence(
        cls,
        evidence: Evidence,
        moments: Bundle,
        factors: tuple[float, float],
        extrapolation: Extrapolation = Extrapolation(),  # noqa: B008 - a tuple
    ) -> "Assessment":
        """Assess cells whose absolute errors were measured. Their error map is relative to those errors.

        The ``factors`` give the 95% interval for the error of all cells together.
        """
        deviations = evidence.deviations
        is_constant = np.maximum(evidence.errors, deviations) <= ROUND_OFF * np.abs(moments.mean)
        errors = np.where(is_constant, 0, evidence.errors)
        norms = np.hypot(moments.mean, deviations)
        overall = ErrorFigures(
            error=evidence.pooled(errors, norms),
            error_over_std=evidence.pooled(errors, deviations),
            low_factor=float(factors[0]),
            high_factor=float(factors[1]),
            pairs=np.empty((0, 2)),
            extrapolation=extrapolation,
        )

        with np.errstate(all="ignore"):
            over_norm = np.where(errors == 0, 0, errors / norms)
            over_std = np.where(errors == 0, 0, errors / deviations)
        low, high = factors_of(evidence.spreads) if len(evidence.spreads) else np.vstack(factors)
        by_cell = CellAccuracy(over_norm, over_std, low, high, extrapolation)
        tested = evidence.errors if evidence.tested_errors is None else evidence.tested_errors
        return cls(overall, by_cell, evidence, map_units=np.array([tested, evidence.errors]))

    def at(self, cell: int) -> ErrorFigures:
        """Return the figures of one cell."""
        return ErrorFigures(
            error=float(self.by_cell.error[cell]),
            error_over_std=float(self.by_cell.error_over_std[cell]),
            low_factor=float(self.by_cell.low_factor[cell]),
            high_factor=float(self.by_cell.high_factor[cell]),
            pairs=self.evidence.examples[..., cell],
            extrapolation=self.overall.extrapolation,
        )


class _OutputDetails(TypedDict, total=False):
    """The optional fields of an `Output`, as keyword arguments."""

    error_map: ErrorSizes | None
    history: History
    selections: tuple[Selection, ...]
    processes: tuple[Processes | None, ...]
    coverage: Coverage | None
    noise: Noise | None
    extremes: np.ndarray | None


@dataclass(frozen=True)
class Output:
    """The series of a scalar, a curve or a field, with all that is known about its error.

    Whatever it gives has an axis for the cells. `Fit.arranged` turns that into the shape that the user knows.
    """

    name: str
    series: Bundle
    assessment: Assessment
    stand_in: Bundle | None = None  # it has the moments, where the series' terms are not orthonormal
    error_map: ErrorSizes | None = None  # how the error varies from point to point
    history: History = ()  # the errors of fits to fewer runs, over the standard deviation
    selections: tuple[Selection, ...] = ()  # by component
    processes: tuple[Processes | None, ...] = ()  # by component
    coverage: Coverage | None = None  # where runs are lacking
    noise: Noise | None = None  # how a run scatters about the series, if the model is random
    extremes: np.ndarray | None = None  # (runs, cells): the few lowest values, and as many of the highest
    is_capped: bool = False  # the search for its series, or for that of a component, ended at the cap on terms

    @classmethod
    def of_number(
        cls,
        name: str,
        series: Series,
        accuracy: ErrorFigures,
        stand_in: Series | None = None,
        **details: Unpack[_OutputDetails],
    ) -> "Output":
        """Make the output of one cell. The ``details`` are any of the later fields."""
        moments = OneCell(stand_in or series.condensed)
        assessment = Assessment.of_figures(accuracy, moments)
        return cls(name, OneCell(series), assessment, moments if stand_in else None, **details)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the states of earlier releases too, which had one class for numbers and one for arrays."""
        if "assessment" not in state:
            state = state | _upgraded(**state)
        vars(self).update(state)

    @functools.cached_property
    def moments(self) -> Bundle:
        """The series whose coefficients give the mean, the variance and its shares."""
        return self.stand_in or self.series.condensed

    @property
    def accuracy(self) -> ErrorFigures:
        """The error figures of all cells together."""
        return self.assessment.overall

    @property
    def by_cell(self) -> CellAccuracy:
        """The error figures of each cell."""
        return self.assessment.by_cell

    @property
    def evidence(self) -> Evidence:
        """What the validation runs say about each cell."""
        return self.assessment.evidence

    @property
    def deviations(self) -> np.ndarray:
        """The model's standard deviation in each cell, which includes what the series misses."""
        return self.evidence.deviations

    @property
    def noise_share(self) -> float:
        """The share of a run's variance that is noise."""
        if not self.noise:
            return 0.0
        run_deviations = np.hypot(self.noise.deviations, self.moments.deviation)
        return pooled_ratio(self.noise.deviations, run_deviations) ** 2

    @property
    def error_units(self) -> np.ndarray:
        """The ``(2, cells)`` units of the usual and the extra size of the error at a point. See `Sizes`."""
        if self.error_map is None:
            return np.array([self.evidence.errors] * 2)
        # Only Gaussian processes see the error away from the runs. Without them, both sizes rest on the tests.
        tested_units, whole_units = self.assessment.map_units
        return np.array([tested_units, whole_units if self.error_map.work else tested_units])

    @property
    def error_inputs(self) -> np.ndarray:
        """The inputs on which the error depends most, and those that bound a gap in the runs. Some may repeat."""
        leading = self.error_map.leading if self.error_map else ()
        bounding = self.coverage.named if self.coverage else ()
        return np.array([*leading, *bounding], int)

    def held(self) -> "Output":
        """Return the same output without need of a store."""
        return replace(self, series=self.series.held)

    def cell(self, cell: int, name: str) -> "Output":
        """Return one cell as an output of its own."""
        error_map = None
        if self.error_map:
            usual, extra = self.error_units[:, cell].tolist()
            error_map = self.error_map.in_units(usual, extra) if math.isfinite(usual) else None
        accuracy = self.assessment.at(cell)
        if self.noise:
            accuracy = replace(accuracy, deviation=float(self.deviations[cell]))
        return Output.of_number(
            name,
            self.series.cell(cell),
            accuracy,
            self.stand_in.cell(cell) if self.stand_in else None,
            error_map=error_map,
            coverage=self.coverage,
            noise=self.noise.cell(cell) if self.noise else None,
            extremes=None if self.extremes is None else self.extremes[:, [cell]],
        )


def _upgraded(series: Series | Bundle, stand_in: Series | Bundle | None = None, **old: Any) -> dict[str, Any]:
    """Return the fields of an `Output` that an earlier release pickled in another form."""
    if isinstance(series, Series):
        assert not isinstance(stand_in, Bundle)
        number = Output.of_number(old["name"], series, old["accuracy"], stand_in)
        return {"series": number.series, "assessment": number.assessment, "stand_in": number.stand_in}
    assert not isinstance(stand_in, Series)
    evidence = old["evidence"]._replace(tested_errors=old.get("tested_errors"), widths=old.get("widths"))
    extrapolation = old.get("extrapolation", Extrapolation())
    return {"assessment": Assessment.of_evidence(evidence, stand_in or series, old["factors"], extrapolation)}


ArrayOutput = Output  # as released pickles name it

"""One fitted output and its errors. An output is an array of cells, and a number is an array of one."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._fitters.candidate import History, Processes
from ..._series.bundle import Bundle, OneCell
from ..._series.series import ROUND_OFF, Series
from ..noise.noise import Noise
from .accuracy import ErrorFigures, Extrapolation, factors_of
from .coverage import Coverage
from .error_map import ErrorSizes
from .selection import Selection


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
    good: int
    telling: int  # as many independent points would settle a coefficient as well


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
        share = (added / np.maximum(errors, np.finfo(float).tiny)) ** 2
        return self._replace(errors=errors, spreads=np.sqrt((1 - share) * self.spreads**2 + share * spread**2))


class CellAccuracy(NamedTuple):
    """The fields of `ErrorFigures`, with an entry for each cell."""

    error: np.ndarray
    error_over_std: np.ndarray
    low_factor: np.ndarray
    high_factor: np.ndarray
    extrapolation: Extrapolation = Extrapolation()


class Assessment(NamedTuple):
    """An output's error figures, and the evidence behind them."""

    overall: ErrorFigures
    by_cell: CellAccuracy
    evidence: Evidence
    map_units: np.ndarray  # (2, cells): the units of an error map's usual and extra sizes

    @classmethod
    def of_figures(cls, accuracy: ErrorFigures, moments: Bundle) -> "Assessment":
        """Assess one cell whose relative errors were measured. Its error map is in the output's own unit."""
        over_std = accuracy.error_over_std
        if not math.isnan(accuracy.deviation):
            deviation = accuracy.deviation
        elif over_std > 0.5:  # a poor series has little of the model's variance, so the runs must tell it
            actual = accuracy.pairs[:, 0]
            deviation = float(np.hypot.reduce(actual - actual.mean())) / math.sqrt(len(actual))
        else:
            deviation = moments.deviation.item() / math.sqrt(1 - np.nan_to_num(over_std) ** 2)
        figures = np.array([[accuracy.error], [over_std], [accuracy.low_factor], [accuracy.high_factor]], float)
        evidence = Evidence(
            errors=np.array([over_std * deviation]),
            deviations=np.array([deviation]),
            spreads=np.empty(0),
            examples=accuracy.pairs[..., None],
            scores=np.empty(0),
        )
        return cls(accuracy, CellAccuracy._make([*figures, accuracy.extrapolation]), evidence, np.ones((2, 1)))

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
            evidence.pooled(errors, norms),
            evidence.pooled(errors, deviations),
            float(factors[0]),
            float(factors[1]),
            np.empty((0, 2)),
            extrapolation,
        )
        with np.errstate(all="ignore"):
            error, over_std = np.where(errors == 0, 0, errors / [norms, deviations])
        low, high = factors_of(evidence.spreads) if len(evidence.spreads) else np.vstack(factors)
        tested = evidence.errors if evidence.tested_errors is None else evidence.tested_errors
        by_cell = CellAccuracy(error, over_std, low, high, extrapolation)
        return cls(overall, by_cell, evidence, np.array([tested, evidence.errors]))

    def at(self, cell: int) -> ErrorFigures:
        """Return the figures of one cell."""
        error, over_std, low, high = (float(figure[cell]) for figure in self.by_cell[:4])
        return ErrorFigures(error, over_std, low, high, self.evidence.examples[..., cell], self.overall.extrapolation)


@dataclass(frozen=True)
class Output:
    """The series of a number, a curve or a field, with all that is known about its error.

    Whatever it gives has an axis for the cells. `Fit.arranged` turns that into the shape that the user knows.
    """

    name: str
    series: Bundle
    assessment: Assessment
    stand_in: Bundle | None = None  # it has the moments, where the series' terms are not orthonormal
    error_map: ErrorSizes | None = None
    history: History = ()  # the errors of fits to fewer runs, over the standard deviation
    selections: tuple[Selection, ...] = ()  # by component
    processes: tuple[Processes | None, ...] = ()  # by component
    coverage: Coverage | None = None
    noise: Noise | None = None
    extremes: np.ndarray | None = None  # (runs, cells): the few lowest values, and as many of the highest

    @classmethod
    def of_number(
        cls, name: str, series: Series, accuracy: ErrorFigures, stand_in: Series | None = None, **details: Any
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
        return self.assessment.by_cell

    @property
    def evidence(self) -> Evidence:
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
        return pooled_ratio(self.noise.deviations, np.hypot(self.noise.deviations, self.moments.deviation)) ** 2

    @property
    def error_units(self) -> np.ndarray:
        """``(2, cells)``: the units of the usual and the extra size of the error at a point."""
        if self.error_map is None:
            return np.array([self.evidence.errors] * 2)
        # Only Gaussian processes see the error away from the runs. Without them, both sizes rest on the tests.
        return self.assessment.map_units[[0, 1] if self.error_map.work else [0, 0]]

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


def _upgraded(series: Series | Bundle, stand_in: Any = None, **old: Any) -> dict[str, Any]:
    """Return the fields of an `Output` that an earlier release pickled in another form."""
    if isinstance(series, Series):
        number = Output.of_number(old["name"], series, old["accuracy"], stand_in)
        return {"series": number.series, "assessment": number.assessment, "stand_in": number.stand_in}
    evidence = old["evidence"]._replace(tested_errors=old.get("tested_errors"), widths=old.get("widths"))
    extrapolation = old.get("extrapolation", Extrapolation())
    return {"assessment": Assessment.of_evidence(evidence, stand_in or series, old["factors"], extrapolation)}


ArrayOutput = Output  # as released pickles name it

"""The report's sections about a goal's answer, and about each output. A section is a list of blocks of HTML.

An image is made by `figure`, with Matplotlib, or by `chart`, which is far quicker but can draw only simple plots.
"""

from functools import partial

import numpy as np

from ..._answers.calibration.posterior import Posterior, sampled_of
from ..._answers.estimate import in_digits
from ..._answers.leading_directions import leading_directions
from ..._answers.optimum.result import Optimum
from ..._api import questions
from ..._api.direction_words import share_in_words
from ..._api.surrogate import Surrogate, contents, kept_runs
from ..._emulators.series.selection import in_one_sentence
from ..._markup import as_html, element, table, tag
from .. import plots
from ..answer import answer_by_runs
from ..arrays import MOST_INDEX_MAPS, ArrayPlots
from ..directions import DirectionPlots, direction_weights
from ..influence import has_sobol, influence, used_inputs
from ..optimum import MOST_SLICES, slices
from ..posterior import MOST_CORNERS, corner, predictive_band
from ..runs import RunPlots
from ..style import PanelGrid, grid_for
from .images import Inches, chart, figure
from .sliders import sliders
from .words import verdict

_PERCENTILES = (1, 5, 25, 50, 75, 95, 99)  # those in the table
_MARKED_PERCENTILES = (5, 50, 95)  # those drawn on the histogram
_MOST_BANDS = 6  # calibrated outputs whose data are plotted
_MOST_BARS = 15  # inputs in the bar chart of indices
_MOST_MAIN_EFFECTS = 8  # panels
_MOST_INTERACTIONS = 10  # rows of their table
_MOST_WEIGHED = 5  # inputs that the table of directions names for each
_LEAST_WEIGHT = 0.005  # a smaller weight would be printed as 0.00
_LEAST_INTERACTION = 5e-4  # of the variance; a smaller share would be printed as 0.000
_SMALL = (4.6, 3.3)  # inches, so that two images fit side by side
_WIDE = (9.6, 3)  # inches, for an image across the page
_ABOUT_RANGES = "The ranges are 95% intervals. They cannot allow for a narrow peak that no run has hit."


def _beside(image: str, rows: str) -> str:
    """Put a table beside an image."""
    return element("div", image + element("div", rows), class_="beside")


def _with_interval(value: float, ends: np.ndarray) -> str:
    low, high = ends
    return f"{value:.3f} ({low:.3f} to {high:.3f})"


def _size_of(grid: PanelGrid) -> Inches:
    """Return the size of an image with a small panel for each of several inputs."""
    return 2.5 * grid.columns + 0.3, 2.1 * grid.rows


def answer_section(surrogate: Surrogate) -> list[str]:
    """Give the answer to the surrogate's goal, if it had one, and show how it converged."""
    _, fit = contents(surrogate)
    if not fit.answer:
        return []
    final = fit.answer.history[-1]
    text = f"{final.title}: {final.in_words()}. The runs were chosen for this answer, so they tell less of the rest."
    return [tag("p", text), figure(partial(answer_by_runs, surrogate), "the answer over the runs", _WIDE)]


def posterior_section(posterior: Posterior) -> list[str]:
    """Show a posterior's table, its corner plot, and the data in their predictive bands."""
    count = min(len(posterior.names), MOST_CORNERS)
    side = 1.3 * count + 1.7
    parts = [
        tag("h2", "Calibration"),
        as_html(posterior),
        figure(partial(corner, posterior), "prior and posterior", (side, side), PanelGrid(count, count), sharey=False),
    ]
    for band in sampled_of(posterior).bands[:_MOST_BANDS]:
        parts.append(figure(partial(predictive_band, posterior, output=band.output), "data and band", _WIDE))
    return parts


def optimum_section(surrogate: Surrogate, optimum: Optimum) -> list[str]:
    """Show an optimum's table, and the slices through it."""
    grid = grid_for(min(len(optimum.x), MOST_SLICES))
    draw = partial(slices, surrogate, optimum=optimum)
    return [
        tag("h2", "Best design"),
        as_html(optimum),
        figure(draw, "slices through the optimum", _size_of(grid), grid),
    ]


class OutputSections:
    """The sections about a surrogate of one output.

    `among_many` says that the page describes many others too. The percentiles are then sampled more sparingly, to save
    time.
    """

    def __init__(self, surrogate: Surrogate, among_many: bool) -> None:
        self._among_many = among_many
        self._surrogate = surrogate
        self._inputs, self._fit = contents(surrogate)
        [self._output] = self._fit.outputs
        self.name = self._output.name
        self._indices = influence(surrogate).aggregate
        self._has_sobol = has_sobol(surrogate)
        self._shares = self._indices.total_order if self._has_sobol else self._indices.effects
        self._arrays = ArrayPlots(surrogate) if self._fit.layout.arrays else None
        self._is_map = bool(self._arrays and self._arrays.is_map)  # a field with two axes
        self._is_constant = not self._shares.any() and not self._output.accuracy.error_over_std > 0

    def verdict(self) -> list[str]:
        """Return the sentences for the top of the page, as plain text."""
        if self._is_constant:
            return ["The output is constant, so no input matters."]
        return verdict(self._surrogate, self._indices.names, self._shares)

    def body(self) -> list[str]:
        """Return the main sections: distribution, sliders, directions, sensitivity, accuracy and runs."""
        if self._is_constant:
            return []
        parts = [tag("h2", f"Output {self.name}"), tag("h3", "Distribution")]
        parts += self._array_distribution(self._arrays) if self._arrays else self._scalar_distribution()
        parts += sliders(self._surrogate)
        parts += self._directions()
        if self._shares.any():
            parts += self._sensitivity()
            parts += self._main_effects()
        return [*parts, *self._accuracy(), *self._runs()]

    def decay(self) -> list[str]:
        """Return the section on the coefficients, which only a scalar that varies has."""
        if self._arrays or not used_inputs(self._surrogate):
            return []
        image = chart(partial(plots.coefficient_decay, self._surrogate), "coefficient decay", _SMALL)
        return [tag("h3", f"Coefficient decay of {self.name}"), image]

    def _array_distribution(self, arrays: ArrayPlots) -> list[str]:
        if not arrays.is_map:
            return [figure(arrays.mean, "mean and percentiles", _WIDE)]
        return [
            figure(arrays.mean, "mean and spread", (7.4, 3), PanelGrid(1, 2)),
            figure(arrays.percentile_maps, "percentiles", (7.4, 3), PanelGrid(1, 2)),
        ]

    def _scalar_distribution(self) -> list[str]:
        probabilities = np.divide(_PERCENTILES, 100)
        runs = kept_runs(self._surrogate)
        quantiles = questions.quantile(self._inputs, self._fit, probabilities, among_many=self._among_many, runs=runs)
        estimates = np.column_stack([quantiles.value, quantiles.low, quantiles.high]).tolist()
        rows = []
        marks = {}
        for percentile, (value, low, high) in zip(_PERCENTILES, estimates, strict=True):
            rows.append([f"{percentile}%", *in_digits(value, low, high)])
            if percentile in _MARKED_PERCENTILES:
                marks[f"{percentile}%"] = value

        parts = []
        if self._output.noise:
            parts.append(tag("p", "The percentiles are for a new run, with its noise. The plot is of the mean."))
        histogram = chart(partial(plots.distribution, self._surrogate, marks=marks), "distribution", (5.0, 2.8))
        parts.append(_beside(histogram, table(["percentile", "value", "95% range: low", "high"], rows)))
        parts += [tag("p", f"Of the outermost percentiles: {note}") for note in quantiles.notes]
        return parts

    def _direction_table(self) -> str:
        directions = leading_directions(self._output, self._inputs)
        rows = []
        for row in np.flatnonzero(directions.weights.any(axis=1)).tolist():
            weights = directions.weights[row]
            largest = np.argsort(-np.abs(weights), kind="stable")[:_MOST_WEIGHED]
            named = [f"{self._inputs.names[j]} ({weights[j]:+.2f})" for j in largest if abs(weights[j]) > _LEAST_WEIGHT]
            effects = "straight" if directions.is_straight[row] else "curved"
            rows.append((row + 1, share_in_words(directions.shares[row]), effects, ", ".join(named)))
        return table(["direction", "variance explained, with those above", "effects", "largest weights"], rows)

    def _directions(self) -> list[str]:
        if not self._surrogate.directions.any():
            return []
        explanation = (
            "A direction adds up one effect of each input. An input's weight is the standard deviation of its effect, "
            "with the sign of its trend, and the squares of the weights add up to 1. The dots lie on a thin line if "
            "one direction alone explains the output."
        )
        if self._arrays:
            explanation += " They are for the cell that varies most."
        parts = [tag("h3", "Learned directions"), tag("p", explanation), self._direction_table()]

        along = DirectionPlots(self._surrogate)
        count = along.count
        size = _SMALL if count == 1 else _WIDE
        parts.append(chart(along.along, "the output against its directions", size, PanelGrid(1, count)))
        if count > 1:
            parts.append(figure(along.in_a_plane, "the output in the plane of two directions", _SMALL))
        draw = partial(direction_weights, self._surrogate, top=count)
        parts.append(chart(draw, "weights of the directions", (9.6, 2.1 * count), PanelGrid(count, 1)))
        return parts

    def _index_table(self) -> str:
        indices = self._indices
        order = np.argsort(-self._shares, kind="stable")
        if not self._has_sobol:
            effects = [(indices.names[j], _with_interval(indices.effects[j], indices.interval[j])) for j in order]
            return table(["input", "Shapley effect"], effects)
        rows = []
        for j in order:
            first_order = _with_interval(indices.first_order[j], indices.first_order_interval[j])
            total = _with_interval(indices.total_order[j], indices.total_order_interval[j])
            rows.append((indices.names[j], first_order, total))
        return table(["input", "first order", "total"], rows)

    def _interactions(self) -> list[str]:
        if not self._has_sobol:
            return []
        leading = list(self._indices.interactions.items())[:_MOST_INTERACTIONS]
        rows = [
            (" with ".join(names), _with_interval(share, self._indices.interval(share)))
            for names, share in leading
            if share >= _LEAST_INTERACTION
        ]
        return [table(["interaction", "share"], rows)] if rows else []

    def _sensitivity(self) -> list[str]:
        if self._has_sobol:
            explanation = (
                "Sobol' indices: an input's share of the variance alone (first order), "
                "and with its interactions (total)."
            )
        else:
            explanation = "Shapley effects: shares of the variance that add up to 1, and that suit correlated inputs."
        height = 0.9 + 0.26 * min(_MOST_BARS, len(self._shares))
        bars = chart(partial(plots.index_bars, self._surrogate, top=_MOST_BARS), "shares of variance", (5.0, height))
        parts = [
            tag("h3", "Which inputs matter"),
            tag("p", f"{explanation} {_ABOUT_RANGES}"),
            _beside(bars, self._index_table()),
            *self._interactions(),
        ]
        if self._arrays:
            parts.append(tag("p", "Those weigh each cell by its variance. Here they are cell by cell."))
            draw = partial(plots.sobol, self._surrogate)
            caption = "total indices by cell" if self._has_sobol else "effects by cell"
            if self._is_map:
                maps = min(MOST_INDEX_MAPS, len(self._shares))
                parts.append(figure(draw, caption, (3.3 * maps, 2.8), PanelGrid(1, maps)))
            else:
                parts.append(figure(draw, caption, _WIDE))
        return parts

    def _main_effects(self) -> list[str]:
        heading = "Main effects, on the average of the cells" if self._arrays else "Main effects"
        grid = grid_for(min(_MOST_MAIN_EFFECTS, self._inputs.dim))
        draw = partial(plots.main_effects, self._surrogate, top=_MOST_MAIN_EFFECTS)
        return [tag("h3", heading), chart(draw, "main effects", _size_of(grid), grid)]

    def _accuracy(self) -> list[str]:
        draw = partial(plots.predicted_vs_actual, self._surrogate)
        caption = "predicted against actual"
        if self._is_map:
            image = figure(draw, caption, (9.6, 5.4), PanelGrid(2, 3))
        elif self._arrays:
            image = figure(draw, caption, _WIDE)
        else:
            image = chart(draw, caption, _SMALL)
        parts = [tag("h3", "Error on unseen runs, and against the budget"), image]
        if np.isfinite(self._output.accuracy.error_over_std):
            parts.append(chart(partial(plots.error_by_budget, self._surrogate), "error against the budget", _SMALL))
        if self._output.selections:
            parts.append(tag("p", in_one_sentence(self._output.selections)))
        return parts

    def _runs(self) -> list[str]:
        coverage = self._output.coverage  # the regions without a run, and a sample of the runs
        if coverage is None:
            return []
        text = "Each row is one input, in percentiles. Runs that follow its distribution are evenly spread along it."
        if coverage.regions:
            text += f" There are no successful runs {coverage.lacking(self._inputs)}."
        if coverage.groups:
            text += f" The runs form {coverage.groups:,} clusters. Cross-validation left out each cluster as a whole."
        parts = [tag("h3", "Where the runs lie"), tag("p", text)]
        run_plots = RunPlots(self._inputs, coverage)
        if len(coverage.columns) >= 1:
            parts.append(chart(run_plots.by_input, "runs by input", _SMALL))
        if len(coverage.columns) >= 2:
            parts.append(chart(run_plots.in_a_plane, "runs in two inputs", _SMALL))
        return parts

"""What a report says of one output."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._answers.calibration.posterior import Posterior, sampled_of
from ..._answers.estimate import in_digits
from ..._answers.optimum.result import Optimum
from ..._api import questions
from ..._api.surrogate import Surrogate, contents, kept_runs
from ..._emulators.series.selection import in_one_sentence
from ..._markup import as_html, element, table, tag
from .. import plots
from ..answer import answer_by_runs
from ..arrays import ArrayPlots
from ..influence import has_sobol, influence, used_inputs
from ..optimum import MOST_SLICES, slices
from ..posterior import MOST_CORNERS, corner, predictive_band
from ..runs import RunPlots
from .images import chart, figure
from .sliders import sliders
from .words import verdict

_PERCENTILES, _MARKED = (1, 5, 25, 50, 75, 95, 99), (5, 50, 95)
_MOST_BANDS = 6
_SMALL, _WIDE = (4.6, 3.3), (9.6, 3)


def _beside(image: str, rows: str) -> str:
    return element("div", image + element("div", rows), class_="beside")


def _with_range(value: float, ends: np.ndarray) -> str:
    return "{:.3f} ({:.3f} to {:.3f})".format(value, *ends)


def answer_section(surrogate: Surrogate) -> list[str]:
    if not (answer := contents(surrogate)[1].answer):
        return []
    last = answer.history[-1]
    text = f"{last.title}: {last.in_words()}. The runs were chosen for this answer, so they tell less of the rest."
    return [tag("p", text), figure(partial(answer_by_runs, surrogate), "the answer over the runs", _WIDE)]


def posterior_section(posterior: Posterior) -> list[str]:
    count, bands = min(len(posterior.names), MOST_CORNERS), sampled_of(posterior).bands[:_MOST_BANDS]
    size = 1.3 * count + 1.7
    return [
        tag("h2", "Calibration"),
        as_html(posterior),
        figure(partial(corner, posterior), "prior and posterior", (size, size), (count, count), sharey=False),
        *(figure(partial(predictive_band, posterior, output=each.output), "data and band", _WIDE) for each in bands),
    ]


def optimum_section(surrogate: Surrogate, optimum: Optimum) -> list[str]:
    count = min(len(optimum.x), MOST_SLICES)
    grid = -(-count // 4), min(4, count)
    draw, size = partial(slices, surrogate, optimum=optimum), (2.5 * grid[1] + 0.3, 2.1 * grid[0])
    return [tag("h2", "Best design"), as_html(optimum), figure(draw, "slices through the optimum", size, grid)]


class Sections:
    def __init__(self, surrogate: Surrogate, among_many: bool) -> None:
        self._among_many = among_many
        self._surrogate = surrogate
        self._inputs, self._fit = contents(surrogate)
        [self._output] = self._fit.outputs
        self.name = self._output.name
        self._influence = influence(surrogate).aggregate
        self._has_sobol = has_sobol(surrogate)
        self._shares = self._influence.total_order if self._has_sobol else self._influence.effects
        self._arrays = ArrayPlots(surrogate) if self._fit.layout.arrays else None
        self._is_map = bool(self._arrays and self._arrays.is_map)
        self._constant = not self._shares.any() and not self._output.accuracy.error_over_std > 0

    def _plot(self, plot: Callable[..., Any], *layout: Any) -> str:
        return (figure if self._arrays else chart)(partial(plot, self._surrogate), *layout)

    def _chart(self, plot: Callable[..., Any], *layout: Any) -> str:
        """One that is the same for a curve as for a number."""
        return chart(partial(plot, self._surrogate), *layout)

    def verdict(self) -> list[str]:
        if self._constant:
            return ["The output is constant, so no input matters."]
        return verdict(self._surrogate, self._influence.names, self._shares)

    def _distribution(self) -> list[str]:
        if self._arrays and self._is_map:
            draws = {"mean and spread": self._arrays.mean, "percentiles": self._arrays.percentile_maps}
            return [figure(draw, caption, (7.4, 3), (1, 2)) for caption, draw in draws.items()]
        if self._arrays:
            return [self._plot(plots.mean, "mean and percentiles", _WIDE)]
        shares = np.divide(_PERCENTILES, 100)
        runs = kept_runs(self._surrogate)
        quantiles = questions.quantile(self._inputs, self._fit, shares, among_many=self._among_many, runs=runs)
        with_ranges = np.column_stack([quantiles.value, quantiles.low, quantiles.high]).tolist()
        rows = dict(zip(_PERCENTILES, with_ranges, strict=True))
        draw = partial(plots.distribution, marks={f"{each}%": rows[each][0] for each in _MARKED})
        header = ["percentile", "value", "95% range: low", "high"]
        cells = [[f"{each}%", *in_digits(*own)] for each, own in rows.items()]
        return [
            tag("p", "The percentiles are for a new run, with its noise. The plot is of the mean.")
            * bool(self._output.noise),
            _beside(self._plot(draw, "distribution", (5.0, 2.8)), table(header, cells)),
            *(tag("p", f"Of the outermost percentiles: {note}") for note in quantiles.notes),
        ]

    def _index_tables(self) -> list[str]:
        found, order = self._influence, np.argsort(-self._shares, kind="stable")
        if not self._has_sobol:
            rows = [(found.names[j], _with_range(found.effects[j], found.interval[j])) for j in order]
            return [table(["input", "Shapley effect"], rows)]
        kinds = (found.first_order, found.first_order_interval), (found.total_order, found.total_order_interval)
        indices = [(found.names[j], *(_with_range(index[j], ends[j]) for index, ends in kinds)) for j in order]
        leading = [(names, share) for names, share in list(found.interactions.items())[:10] if share >= 5e-4]
        pairs = [(" with ".join(names), _with_range(share, found.interval(share))) for names, share in leading]
        return [table(["input", "first order", "total"], indices), table(["interaction", "share"], pairs) * bool(pairs)]

    def _sensitivity(self) -> list[str]:
        count, panels = len(self._shares), min(8, self._inputs.dim)
        first, *more = self._index_tables()
        grid, maps = (-(-panels // 4), min(4, panels)), min(3, count)
        kind = (
            "Sobol' indices: an input's share of the variance alone (first order), and with its interactions (total)."
        )
        if not self._has_sobol:
            kind = "Shapley effects: shares of the variance that add up to 1, and that suit correlated inputs."
        parts = [
            tag("p", f"{kind} The ranges are 95% intervals. They fail if every run has missed a spike."),
            _beside(self._chart(plots.index_bars, "shares of variance", (5.0, 0.9 + 0.26 * min(15, count))), first),
            *more,
        ]
        if self._arrays:
            layout = ((3.3 * maps, 2.8), (1, maps)) if self._is_map else (_WIDE,)
            parts += [tag("p", "Those weigh each cell by its variance. Here they are cell by cell.")]
            parts += [self._plot(plots.sobol, f"{'total indices' if self._has_sobol else 'effects'} by cell", *layout)]
        heading = tag("h3", "Main effects" + ", on the average of the cells" * bool(self._arrays))
        return [
            *parts,
            heading,
            self._chart(plots.main_effects, "main effects", (2.5 * grid[1] + 0.3, 2.1 * grid[0]), grid),
        ]

    def _accuracy(self) -> list[str]:
        layout = ((9.6, 5.4), (2, 3)) if self._is_map else (_WIDE if self._arrays else _SMALL,)
        parts = [self._plot(plots.predicted_vs_actual, "predicted against actual", *layout)]
        if np.isfinite(self._output.accuracy.error_over_std):
            parts.append(self._chart(plots.error_by_budget, "error against the budget", _SMALL))
        if selections := self._output.selections:
            parts.append(tag("p", in_one_sentence(selections)))
        return parts

    def _runs(self) -> list[str]:
        if (coverage := self._output.coverage) is None:
            return []
        own = RunPlots(self._inputs, coverage)
        draws = [(own.by_input, "runs by input"), (own.in_a_plane, "runs in two inputs")][: len(coverage.columns)]
        text = "Runs that are spread like the inputs fill each row evenly."
        text += f" Runs with a value are lacking {coverage.lacking(self._inputs)}." * bool(coverage.regions)
        text += (
            f" They form {coverage.groups:,} groups of alike runs, each of which was tested as a whole."
            if coverage.groups
            else ""
        )
        return [tag("h3", "Where the runs lie"), tag("p", text), *(chart(*each, _SMALL) for each in draws)]

    def body(self) -> list[str]:
        if self._constant:
            return []
        return [
            tag("h2", f"Output {self.name}"),
            tag("h3", "Distribution"),
            *self._distribution(),
            *sliders(self._surrogate),
            *([tag("h3", "Which inputs matter"), *self._sensitivity()] if self._shares.any() else []),
            tag("h3", "Error on unseen runs, and against the budget"),
            *self._accuracy(),
            *self._runs(),
        ]

    def decay(self) -> list[str]:
        if self._arrays or not used_inputs(self._surrogate):
            return []
        plot = self._plot(plots.coefficient_decay, "coefficient decay", _SMALL)
        return [tag("h3", f"Coefficient decay of {self.name}"), plot]

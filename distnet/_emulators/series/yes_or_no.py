"""A yes-or-no output as an `Output`: the moments of its probability, and the error of that.

The series passes through a *link*, which is logistic or a clip to [0, 1], and a `LinkedCell` holds the two. The
probability's moments do not follow from the series' coefficients. They are read from a *stand-in*: a second series that
is made to have them. The output is *random* if runs at one point may differ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._problem.copula import scores_of
from ..._problem.inputs import Inputs
from ..._series.bundle import OneCell
from ..._series.link import Link
from ..._series.linked_cell import LinkedCell
from .accuracy import ErrorFigures
from .anova import stand_in_series
from .error_map import ErrorSizes
from .output import Assessment, Output
from .process_error import Sizes
from .sampled_anova import sampled_stand_in
from .shares import unseen_share

# The most of the model's variance that a classifier is taken to miss, which keeps its standard deviation finite.
_MOST_MISSED_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class ClassifierErrors(ErrorSizes):
    """The error of a predicted probability ``p`` is ``scale * sqrt(p (1 - p))``.

    With a scale of 1, that is the root mean square distance to a run's 0 or 1. For a random output it is the distance
    to the true probability, and the scale falls with the number of runs, as that of a binomial share does.
    """

    cell: LinkedCell
    scale: float
    # The error over the standard deviation if the output is random, where it looks so but is not known to be.
    error_if_random: float | None = None

    @property
    def leading(self) -> np.ndarray:
        return self.cell.used

    @property
    def columns(self) -> np.ndarray:
        return self.cell.used

    @property
    def work(self) -> int:
        return 0

    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        probabilities = self.cell.values(inputs, points)[:, 0]
        return Sizes(np.sqrt(probabilities * (1 - probabilities)), np.zeros(len(points)))

    def in_units(self, usual: float, extra: float) -> "ClassifierErrors":
        return replace(self, scale=self.scale * usual)

    def width(self, level: np.ndarray | float) -> np.ndarray:
        return self.scale * scores_of(0.5 + np.asarray(level) / 2)

    def record(self) -> dict[str, float | None]:
        """Return all but the cell, as JSON."""
        return {"scale": self.scale, "error_if_random": self.error_if_random}


def linked_moments(cell: LinkedCell, inputs: Inputs) -> OneCell:
    """Return the stand-in of a probability. A clipped series keeps its own moments, with a mean within 0 and 1."""
    if cell.link.kind == "logistic":
        return OneCell(sampled_stand_in(cell, inputs))
    moments = stand_in_series(cell.shared, inputs) or cell.shared
    coefficients = moments.coefficients.copy()
    constant_term = np.flatnonzero(~moments.terms.varying)[:1]
    coefficients[constant_term] += np.clip(moments.mean, 0, 1) - moments.mean
    return OneCell(moments.with_coefficients(coefficients))


def clipped(output: Output, link: Link, inputs: Inputs) -> Output:
    """Return an output that was fitted to zeros and ones like any scalar, with its values kept between them."""
    cell = LinkedCell(output.series.shared, link)
    return replace(output, series=cell, stand_in=linked_moments(cell, inputs))


def model_deviation(moments: OneCell, link: Link, error_over_std: float) -> float:
    """Return the standard deviation of the zeros and ones, or that of the true probability if they are random."""
    mean = moments.mean.item()
    of_runs = math.sqrt(mean * (1 - mean))
    if not link.is_random:
        return of_runs
    missed_share = min(error_over_std**2, _MOST_MISSED_SHARE)
    return min(of_runs, moments.deviation.item() / math.sqrt(1 - missed_share))


def classified(name: str, cell: LinkedCell, moments: OneCell, accuracy: ErrorFigures) -> Output:
    """Return the output of a classifier. Its tested runs may lack a rare answer, so they do not give its spread."""
    assessment = Assessment.of_figures(accuracy, moments)
    deviations = np.array([model_deviation(moments, cell.link, accuracy.error_over_std)])
    evidence = assessment.evidence._replace(errors=accuracy.error_over_std * deviations, deviations=deviations)
    return Output(name, cell, assessment._replace(evidence=evidence), moments)


def one_answer_note(output: Output, runs: int) -> list[str]:
    """Warn where every run of a scalar gave 0, or every run 1. It is fitted as a constant, but may be a rare event."""
    extremes = output.extremes
    if extremes is None or extremes.shape[1] > 1:
        return []
    if np.ptp(extremes) != 0 or extremes[0, 0] not in (0, 1):
        return []
    return [
        f"Each of the {runs:,} runs of {output.name!r} gave {extremes[0, 0]:.0f}, so it counts as a constant. If it is "
        f"a yes or a no, the other answer may still have a probability of up to {unseen_share(runs):.2g}."
    ]


def random_look_note(output: Output) -> list[str]:
    """Name both explanations where yeses and noes are mixed, and nothing has shown whether the output is random."""
    errors = output.error_map
    if not isinstance(errors, ClassifierErrors) or errors.error_if_random is None:
        return []
    return [
        f"The yeses and noes of {output.name!r} are mixed: it is random, or its boundary is too fine for these runs. "
        "The error figure and the intervals are for single runs. If it is random, the predicted probability errs by "
        f"only about {errors.error_if_random:.2g} of its standard deviation. Repeat some runs, or give noisy=True."
    ]

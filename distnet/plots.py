"""Matplotlib plots of a surrogate with one output, or of a goal's answer. They need the ``plot`` extra.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
Of a surrogate with several outputs, choose one first, as in ``surrogate["stress"]``.
"""

from ._views.answer import answer_by_runs
from ._views.directions import direction_weights, directions
from ._views.optimum import slices
from ._views.plots import coefficient_decay, main_effects, mean, predicted_vs_actual, sobol
from ._views.posterior import corner, predictive_band
from ._views.runs import runs

__all__ = [
    "answer_by_runs",
    "coefficient_decay",
    "corner",
    "direction_weights",
    "directions",
    "main_effects",
    "mean",
    "predicted_vs_actual",
    "predictive_band",
    "runs",
    "slices",
    "sobol",
]

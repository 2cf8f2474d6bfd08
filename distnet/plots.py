"""Matplotlib plots of a surrogate with one output. Each draws on ``ax``, or on a new figure, and returns the axes."""

from ._views.answer import answer_by_runs
from ._views.plots import coefficient_decay, main_effects, mean, predicted_vs_actual, sobol
from ._views.runs import runs

__all__ = ["answer_by_runs", "coefficient_decay", "main_effects", "mean", "predicted_vs_actual", "runs", "sobol"]

"""Surrogates and sensitivity indices of costly models, from random digital nets.

Start with `approximate`, or with `fit` for runs that exist. Names load on first use, so that importing
distnet costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import DistnetError, DistnetWarning, ModelError, StoreError
from ._moved import forward_old_names as _forward_old_names
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import plots as plots
    from ._answers.breaks import Break
    from ._answers.calibration.posterior import Posterior
    from ._answers.estimate import Estimate
    from ._answers.optimum.result import Optimum
    from ._answers.shapley import ShapleyEffects
    from ._answers.sobol import SobolIndices
    from ._api.command import Command
    from ._api.estimates import CoefficientTable, coefficient_table, estimates
    from ._api.exchange import Ingested, Points, ingest, points
    from ._api.fitting import fit
    from ._api.regressor import Regressor
    from ._api.running import Job, approximate, plan, status, submit
    from ._api.runs import Runs, runs
    from ._api.surrogate import Surrogate, load
    from ._design.goals.accuracy import Accuracy
    from ._design.goals.calibration import Calibration
    from ._design.goals.minimum import Minimum
    from ._design.goals.probability import Probability
    from ._design.settings import Adaptive
    from ._export.exporting import Exported
    from ._median.settings import Median
    from ._problem.choice import Choice
    from ._problem.curve import Curve
    from ._problem.given import Correlated
    from ._runner.planning import Limits, Plan
    from ._runner.progress import Status
    from ._sets.index_sets import ExplicitSet, SmoothnessSet, UniversalSet, WeightedSet
    from ._views.report import report

_forward_old_names()

# The public names that each module defines. A module is imported when one of its names is first used.
_NAMES_BY_MODULE = {
    "_answers.breaks": ["Break"],
    "_answers.calibration.posterior": ["Posterior"],
    "_answers.estimate": ["Estimate"],
    "_answers.optimum.result": ["Optimum"],
    "_answers.shapley": ["ShapleyEffects"],
    "_answers.sobol": ["SobolIndices"],
    "_api.command": ["Command"],
    "_api.estimates": ["CoefficientTable", "coefficient_table", "estimates"],
    "_api.exchange": ["Ingested", "Points", "ingest", "points"],
    "_api.fitting": ["fit"],
    "_api.regressor": ["Regressor"],
    "_api.running": ["Job", "approximate", "plan", "status", "submit"],
    "_api.runs": ["Runs", "runs"],
    "_api.surrogate": ["Surrogate", "load"],
    "_design.goals.accuracy": ["Accuracy"],
    "_design.goals.calibration": ["Calibration"],
    "_design.goals.minimum": ["Minimum"],
    "_design.goals.probability": ["Probability"],
    "_design.settings": ["Adaptive"],
    "_export.exporting": ["Exported"],
    "_median.settings": ["Median"],
    "_problem.choice": ["Choice"],
    "_problem.curve": ["Curve"],
    "_problem.given": ["Correlated"],
    "_runner.planning": ["Limits", "Plan"],
    "_runner.progress": ["Status"],
    "_sets.index_sets": ["ExplicitSet", "SmoothnessSet", "UniversalSet", "WeightedSet"],
    "_views.report": ["report"],
}

__all__ = [
    "Accuracy", "Adaptive", "Break", "Calibration", "Choice", "CoefficientTable", "Command", "Correlated", "Curve",
    "DistnetError", "DistnetWarning", "Estimate", "ExplicitSet", "Exported", "Ingested", "Job", "Limits", "Median",
    "Minimum", "ModelError", "Optimum", "Plan", "Points", "Posterior", "Probability", "Regressor", "Runs",
    "ShapleyEffects", "SmoothnessSet", "SobolIndices", "Status", "StoreError", "Surrogate", "UniversalSet",
    "WeightedSet", "approximate", "coefficient_table", "estimates", "fit", "ingest", "load", "plan", "points", "report",
    "runs", "status", "submit",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import a public name on its first use (PEP 562)."""
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'distnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plots"]

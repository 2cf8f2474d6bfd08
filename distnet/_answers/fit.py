"""The result of a run, as plain data."""

from dataclasses import dataclass
from typing import Any

from .._series.series import Series
from .accuracy import Accuracy


@dataclass(frozen=True)
class Output:
    name: str
    series: Series
    accuracy: Accuracy


@dataclass(frozen=True)
class Fit:
    outputs: list[Output]
    evaluations: int
    failures: int
    settings: dict[str, Any]  # JSON: the method, its arguments and the seed

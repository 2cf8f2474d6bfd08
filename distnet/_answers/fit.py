"""The result of a run, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import DistnetError, listing
from .._series.series import Series
from .accuracy import Accuracy

_PINNED = 0.02  # error over the standard deviation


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

    @property
    def notes(self) -> list[str]:
        return list(self.settings.get("notes", ()))

    def only(self, what: str) -> Output:
        """The one output, for a question that several would answer differently."""
        if len(self.outputs) > 1:
            raise DistnetError(
                f"Each output has its own {what}; choose one, as in surrogate[{self.outputs[0].name!r}].{what}."
            )
        return self.outputs[0]


def poor_fit_note(outputs: list[Output], remedy: str) -> list[str]:
    poor = [each for each in outputs if each.accuracy.is_poor]
    shares = listing(f"{max(0, 1 - each.accuracy.error_over_std**2):.0%} for {each.name!r}" for each in poor)
    return [f"The surrogate explains little of the variance: {shares}. {remedy}"] if poor else []


def heavy_tail_note(output: Output, values: Callable[[], np.ndarray]) -> list[str]:
    """Where one run holds much of the variance, runs that were not made hold more, unless the fit is exact."""
    if not output.accuracy.error_over_std * output.accuracy.high_factor > _PINNED:
        return []
    sample = values()
    sample = sample[np.isfinite(sample)]
    squares = ((sample - np.median(sample)) / (np.abs(sample).max() or 1.0)) ** 2
    share = float(squares.max() / (squares.sum() or 1.0))
    note = (
        f"{output.name!r} has a heavy tail: one run of {len(sample):,} holds {share:.0%} of its variance. The true "
        "variance and error may be far larger than these points show. Fit its logarithm, or narrow the inputs."
    )
    return [note] if share > max(0.3, 20 / len(sample)) or share > 0.9 else []

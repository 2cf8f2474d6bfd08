"""The result of a run, as plain data."""

from dataclasses import dataclass
from typing import Any

from .._errors import DistnetError, listing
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

"""The surrogate as users hold it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._answers.fit import Fit
from .._answers.sobol import SobolIndices, grouping, sobol_indices
from .._errors import listing, whole_number
from .._models.model import default_names
from .._problem.choice import Levels
from .._problem.inputs import Inputs
from .._problem.names import position_of
from .._store.fits import load_fit, save_fit
from .._store.location import Location


class Surrogate:
    """A fast stand-in for a model: one sparse orthonormal series per output.

    It comes from `approximate`, `fit` or `load`. With several outputs, `mean`, `variance` and the errors are
    arrays with one entry each, and ``surrogate[name]`` is the surrogate of one.
    """

    def __init__(self, inputs: Inputs, fit: Fit) -> None:
        self._inputs, self._fit = inputs, fit

    def _each(self, values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else np.array(values)

    def _side_by_side(self, arrays: list[np.ndarray]) -> np.ndarray:
        return arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=1)

    def __call__(self, x: Any) -> Any:
        """From ``(n, inputs)`` points in the user's units, or a named table, to ``(n,)`` or ``(n, outputs)``.

        A flat list of one value for each input is one point, and its result lacks the first axis.
        """
        points = self._inputs.as_points(x)
        values = self._side_by_side([output.series.values(self._inputs, points) for output in self._fit.outputs])
        return values[0] if self._inputs.is_one_point(x) else values

    predict = __call__

    def gradient(self, x: Any) -> np.ndarray:
        """``(n, inputs)``, or ``(n, outputs, inputs)``, in the user's units. Polynomial surrogates only."""
        points = self._inputs.as_points(x)
        slopes = self._side_by_side([output.series.gradient(self._inputs, points) for output in self._fit.outputs])
        slopes[..., list(self._inputs.worded)] = np.nan
        return slopes[0] if self._inputs.is_one_point(x) else slopes

    @property
    def bounds(self) -> np.ndarray:
        """``(inputs, 2)``: each input's least and greatest value. It is NaN for words."""
        bounds = np.column_stack([self._inputs.low, self._inputs.high])
        bounds[list(self._inputs.worded)] = np.nan
        return bounds

    def __getitem__(self, output: str | int) -> "Surrogate":
        # Released programs know labelled outputs by the names of an array's columns.
        unnamed = default_names(len(self._fit.outputs))
        output = unnamed.index(output) if output in unnamed and output not in self.output_names else output
        chosen = self._fit.outputs[position_of("output", output, self.output_names)]
        return Surrogate(self._inputs, replace(self._fit, outputs=[chosen]))

    def __iter__(self) -> Iterator["Surrogate"]:
        return (self[name] for name in self.output_names)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(self._inputs.names)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self._fit.outputs)

    @property
    def indices(self) -> np.ndarray:
        """``(terms, inputs)`` Walsh indices or degrees, built on demand."""
        return self._fit.only("indices").series.terms.dense(self._inputs.dim)

    @property
    def coefficients(self) -> np.ndarray:
        return self._fit.only("coefficients").series.coefficients.copy()

    @property
    def basis(self) -> Any:
        """``"walsh"`` or ``"polynomial"``; a tuple of them if the outputs differ."""
        bases = tuple(output.series.basis for output in self._fit.outputs)
        return bases[0] if len(set(bases)) == 1 else bases

    @property
    def mean(self) -> Any:
        return self._each([output.series.mean for output in self._fit.outputs])

    @property
    def variance(self) -> Any:
        return self._each([output.series.variance for output in self._fit.outputs])

    @property
    def error(self) -> Any:
        """``||surrogate - model|| / ||model||`` in L2, estimated by cross-validation or on held-out points."""
        return self._each([output.accuracy.error for output in self._fit.outputs])

    @property
    def error_interval(self) -> Any:
        """The low and high end of a 95% interval for `error`."""
        accuracies = [output.accuracy for output in self._fit.outputs]
        return self._each([(each.error * each.low_factor, each.error * each.high_factor) for each in accuracies])

    @property
    def error_over_std(self) -> Any:
        """The same error relative to the output's standard deviation, which no offset can flatter."""
        return self._each([output.accuracy.error_over_std for output in self._fit.outputs])

    @property
    def evaluations(self) -> int:
        """Points at which the model was evaluated for this surrogate, held-out and failed ones included."""
        return self._fit.evaluations

    @property
    def failures(self) -> int:
        """Points that failed, and that the fit did without."""
        return self._fit.failures

    @property
    def seed(self) -> int:
        return int(self._fit.settings["seed"])

    @property
    def notes(self) -> tuple[str, ...]:
        """What `fit` left out, assumed or doubted."""
        return tuple(self._fit.notes)

    def sobol(self, groups: Mapping[str, Sequence[str]] | None = None) -> Any:
        """The `SobolIndices`; with several outputs, a dict of them by name.

        ``groups`` maps a name to inputs that count as one. By default they are those that came with the
        inputs, as in a SALib problem; ``{}`` keeps every input apart.
        """
        chosen = grouping(self._inputs, groups)
        found: dict[str, SobolIndices] = {
            output.name: sobol_indices(output.series, output.accuracy, chosen, self.evaluations - self.failures)
            for output in self._fit.outputs
        }
        return found if len(found) > 1 else found[self.output_names[0]]

    def main_effect(self, input: str | int, points: int = 200) -> tuple[np.ndarray, np.ndarray]:
        """The curve ``E[f | x_j] - E[f]`` as ``(x, effect)``, at evenly spaced quantiles of one input."""
        j, count = position_of("input", input, self._inputs.names), whole_number("points", points, 1)
        marginal = self._inputs.marginals[j]
        values = np.unique(marginal.quantile((np.arange(count) + 0.5) / count))
        values = marginal.nodes if isinstance(marginal, Levels) and len(marginal.nodes) <= count else values
        effects = [output.series.main_effect(self._inputs, j, values) for output in self._fit.outputs]
        return self._inputs.shown(j, values), self._side_by_side(effects)

    def save(self, path: Any, *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Store the series alone, without the evaluations, for `load`."""
        save_fit(Location(path, storage_options), self._inputs, self._fit)

    def __repr__(self) -> str:
        failed = f", {self.failures:,} failed" if self.failures else ""
        lines = [f"Surrogate of {listing(self.input_names, 6)}, from {self.evaluations:,} evaluations{failed}"]
        for part, output in zip(self, self._fit.outputs[:12], strict=False):
            series, (low, high) = output.series, part.error_interval
            lines.append(
                f"  {part.output_names[0]}: {series.terms.size:,} {series.basis} terms, mean {series.mean:.6g}, "
                f"standard deviation {series.variance**0.5:.4g}\n"
                f"    error {part.error:.2e} (95%: {low:.2e} to {high:.2e}), "
                f"{part.error_over_std:.2e} of the standard deviation"
            )
        if len(self.output_names) > 12:
            lines.append(f"  and {len(self.output_names) - 12:,} more outputs")
        return "\n".join([*lines, *(f"  note: {note}" for note in self.notes)])


def contents(surrogate: Surrogate) -> tuple[Inputs, Fit]:
    return surrogate._inputs, surrogate._fit  # noqa: SLF001 - the one way in, which keeps the public class small


def load(store: Any, *, inputs: Any = None, storage_options: Mapping[str, Any] | None = None) -> Surrogate:
    """The surrogate in a run's store, or one that `Surrogate.save` wrote.

    ``inputs`` is needed only if one of them has a distribution that the store cannot name.
    """
    return Surrogate(*load_fit(Location(store, storage_options), inputs))

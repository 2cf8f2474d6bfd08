"""The surrogate as users hold it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._answers.breaks import Break, breaks_of
from .._answers.cell_indices import indices_of
from .._answers.estimate import Estimate
from .._answers.fit import Fit
from .._answers.groups import grouping, require_whole_blocks
from .._answers.labelled import axes_of
from .._answers.shapley import effects_of
from .._emulators.series.response import main_effect
from .._errors import DistnetError, flag, warn, whole_number
from .._moved import public
from .._problem.choice import Levels
from .._problem.inputs import Inputs
from .._problem.names import position_of
from .._store.location import Location
from . import questions
from .indexing import cells_of, located, part_of
from .predicting import AtPoints
from .runs import NOT_KEPT, KeptRuns, Runs, narrowed
from .saving import load_fit, pickled, save_fit, unpickled
from .summary import summary, summary_html

if TYPE_CHECKING:
    from .._answers.calibration.posterior import Posterior
    from .._answers.optimum.result import Optimum
    from .._export.exporting import Exported

_KEPT_PARTS = 256


@public
class Surrogate(AtPoints):
    """A fast stand-in for a model: one sparse orthonormal series per output.

    It comes from `approximate`, `fit` or `load`. With several outputs, `mean`, `variance` and the errors are
    arrays with one entry each, and ``surrogate[name]`` is the surrogate of one. For a curve or field they have its
    shape, and ``surrogate[i, j]`` is that of a cell. Where shapes differ, answers are dicts by name.
    """

    def __init__(self, inputs: Inputs, fit: Fit, runs: KeptRuns = None) -> None:
        self._inputs, self._fit, self._runs = inputs, fit, runs

    def __getstate__(self) -> dict[str, Any]:
        return pickled(self._inputs, self._fit, self._runs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._inputs, self._fit, self._runs = unpickled(state)

    @cached_property
    def _parts(self) -> dict[tuple[int, int | None, str], "Surrogate"]:
        """Kept, so that ``surrogate[name](x)`` in a loop does not prepare its series each time."""
        return {}

    def __getitem__(self, output: Any) -> "Surrogate":
        if (part := self._parts.get(key := located(self._fit.layout, output))) is None:
            runs = self._runs and partial(narrowed, self._runs, cells_of(self._fit.layout, output))
            part = Surrogate(self._inputs, part_of(self._fit, output), runs)
            if len(self._parts) < _KEPT_PARTS:
                self._parts[key] = part
        return part

    def __iter__(self) -> Iterator["Surrogate"]:
        return (self[name] for name in self.output_names)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(self._inputs.names)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self._fit.layout.known_names)

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The labels along each axis of the curves and fields that has some."""
        layout = self._fit.layout
        axes = (each for name in layout.arrays for each in axes_of(layout, name).items())
        return {name: labels.copy() for name, labels in axes if labels is not None}

    @property
    def indices(self) -> np.ndarray:
        """``(terms, inputs)`` Walsh indices, degrees or numbers of learned functions, built on demand."""
        return self._fit.only("indices").series.terms.dense(self._inputs.dim)

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficient of each term. For a yes-or-no output that the classifier fits, they give the log-odds."""
        return self._fit.only("coefficients").series.cell(0).coefficients.copy()

    @property
    def basis(self) -> Any:
        """``"walsh"``, ``"polynomial"`` or ``"learned"``; a tuple of them if the outputs differ."""
        bases = tuple(output.series.basis for output in self._fit.outputs)
        return bases[0] if len(set(bases)) == 1 else bases

    @property
    def breaks(self) -> tuple[Break, ...]:
        """The jumps, kinks and steep ends that the runs show; for each output, the largest first."""
        inputs, fit, *_ = self._fit.origin or (self._inputs, self._fit)
        found = (each for output in fit.outputs for each in breaks_of(output, inputs, fit.runs.good))
        return tuple(each for each in found if each.input in self._inputs.names)

    @property
    def evaluations(self) -> int:
        """Points at which the model was evaluated for this surrogate, held-out and failed ones included."""
        return self._fit.evaluations

    @property
    def failures(self) -> int:
        """Points that failed, and that the fit did without."""
        return self._fit.failures

    @property
    def answer(self) -> Any:
        """That of the goal for which the runs were chosen: an `Estimate`, a `Posterior`, an `Optimum` or None."""
        return self._fit.answer and self._fit.answer.history[-1].result()

    @property
    def runs(self) -> Runs:
        """Those behind it. A saved or pickled surrogate has them only if they are few."""
        if self._runs is None:
            raise DistnetError(NOT_KEPT)
        return self._runs()

    @property
    def seed(self) -> int:
        return self._fit.seed

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings of the run, or what `fit` left out, assumed or doubted."""
        return tuple(self._fit.notes)

    def sobol(self, groups: Mapping[str, Sequence[str]] | None = None) -> Any:
        """The `SobolIndices`; with several outputs or cells, a dict by name that has their arrays and `aggregate` too.

        ``groups`` maps a name to inputs that count as one. By default they are those that came with the
        inputs, as in a SALib problem; ``{}`` keeps every input apart.
        """
        return indices_of(self._fit, require_whole_blocks(self._inputs, grouping(self._inputs, groups)))

    def shapley(self, groups: Mapping[str, Sequence[str]] | None = None) -> Any:
        """The `ShapleyEffects`, which suit correlated inputs too. Several outputs and ``groups`` go as in `sobol`."""
        return effects_of(self._inputs, self._fit, grouping(self._inputs, groups))

    def quantile(self, q: Any, *, of: str = "run") -> Estimate:
        """The value that the output stays below with the chance ``q``. A list of ``q`` adds a first axis.

        ``of`` is as in `interval`.
        """
        estimate = questions.quantile(self._inputs, self._fit, q, of, runs=self._runs)
        warn(estimate.notes)
        return estimate

    def probability(
        self, above: Any = None, below: Any = None, *, of: str = "run", combine: str | None = None
    ) -> Estimate:
        """The chance of an output above a limit, below one, or between two.

        A limit is a number, an array that broadcasts against one prediction, or a dict by output. With ``combine``,
        it is one chance: that ``"any"`` or ``"all"`` of the outputs or cells do so. ``of`` is as in `interval`.
        """
        estimate = questions.probability(self._inputs, self._fit, above, below, of, combine, self._runs)
        warn(estimate.notes)
        return estimate

    def calibrate(
        self,
        data: Any,
        noise: Any = None,
        *,
        over: Any = None,
        discrepancy: bool = False,
        failure_value: float | None = None,
        seed: int | None = None,
        encoding: str | None = None,
    ) -> "Posterior":
        """The inputs that match measurements. Their distributions are the prior, and the surrogate's error counts.

        Parameters
        ----------
        data : array, Curve, dict by output, table or file
            Shaped like a prediction, with NaN for gaps. A table has the inputs that were set, and what was measured.
            A value such as ``"<5"`` is a detection limit.
        noise : number, text, array, dict by output or covariance matrix, optional
            The measurements' standard deviation, such as ``0.5``, ``"10%"`` or ``"0.5 + 10%"``. By default it comes
            from a column such as ``conc_sd``, or is estimated for each output.
        over : list of str, optional
            The inputs to find. By default, all that the data do not set.
        encoding : str, optional
            That of a file of data which is not Unicode, such as ``"cp1251"``.
        discrepancy : bool
            Allow for a smooth mismatch between the model and the world.
        failure_value : float, optional
            A value that marks a gap in the data, such as -999.
        """
        from .calibrating import calibrate  # it loads much of SciPy

        found = calibrate(
            self._inputs, self._fit, self._runs, data, noise, over, discrepancy, seed, failure_value, encoding
        )
        warn(found.notes)
        return found

    def minimize(
        self,
        output: str | None = None,
        *,
        over: Any = None,
        subject_to: Any = None,
        chance: Any = None,
        maximize: bool = False,
        seed: int | None = None,
    ) -> "Optimum":
        """The inputs at which an output is least, by a global search.

        Parameters
        ----------
        over : list of str, optional
            The inputs to choose, by default all. The others keep varying, and then the output's mean counts.
        subject_to : dict, optional
            A range for each output, as in ``{"stress": (None, 250)}``.
        chance : float or dict by output, optional
            Where inputs vary, the allowed chance of leaving each range. Without it, the range is for the mean.
        """
        from .minimizing import minimize  # it loads much of SciPy

        question = {"output": output, "over": over, "subject_to": subject_to, "chance": chance, "maximize": maximize}
        optimum = minimize(self._inputs, self._fit, self._runs, question, seed)
        warn(optimum.notes)
        return optimum

    def given(self, inputs: "Mapping[str, Any] | Posterior") -> "Surrogate":
        """The surrogate with some inputs fixed and dropped, or with new distributions, or under a `Posterior`."""
        from .calibrating import given  # it loads much of SciPy

        found = Surrogate(*given(self._inputs, self._fit, inputs), self._runs)
        warn(found.notes)
        return found

    def main_effect(self, input: str | int, points: int = 200) -> tuple[np.ndarray, Any]:
        """The curve ``E[f | x_j] - E[f]`` as ``(x, effect)``, at evenly spaced quantiles of one input."""
        j, count = position_of("input", input, self._inputs.names), whole_number("points", points, 1)
        marginal = self._inputs.marginals[j]
        values = np.unique(marginal.quantile((np.arange(count) + 0.5) / count))
        values = marginal.nodes if isinstance(marginal, Levels) and len(marginal.nodes) <= count else values
        effects = [main_effect(output, self._inputs, j, values) for output in self._fit.outputs]
        return self._inputs.shown(j, values), self._fit.arranged(effects, 1)

    def save(self, path: Any, *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Store the surrogate, for `load`, with its runs if those are few. It is no copy of the run's store."""
        save_fit(Location(path, storage_options), self._inputs, self._fit, self._runs)

    def export(self, path: Any, *, tolerance: float | None = None, overwrite: bool = False) -> "Exported":
        """Write it for other programs. The ending chooses the format: .c, .py, .fmu, .onnx or .xlsx.

        ``tolerance`` drops the smallest terms, up to this root mean square over each output's standard deviation.
        A file that distnet did not write, or that has changed since, is replaced only with ``overwrite``.
        """
        from .._export.exporting import export

        return export(self._inputs, self._fit, path, tolerance, overwrite)

    def __repr__(self) -> str:
        return summary(self._inputs, self._fit)

    def _repr_html_(self) -> str:
        return summary_html(self._inputs, self._fit)


def kept_runs(surrogate: Surrogate) -> KeptRuns:
    return surrogate._runs  # noqa: SLF001 - which keeps the public class small


def contents(surrogate: Surrogate) -> tuple[Inputs, Fit]:
    return surrogate._inputs, surrogate._fit  # noqa: SLF001 - the one way in, which keeps the public class small


def in_memory(surrogate: Surrogate) -> Surrogate:
    """The same, with all its terms read."""
    return Surrogate(surrogate._inputs, surrogate._fit.held(), surrogate._runs)  # noqa: SLF001


def load(
    store: Any, *, inputs: Any = None, storage_options: Mapping[str, Any] | None = None, lazy: bool = False
) -> Surrogate:
    """The surrogate in a run's store, or one that `Surrogate.save` wrote.

    ``inputs`` is needed only if one of them has a distribution that the store cannot name. With ``lazy``, the
    terms of a large `Median` run stay in the store until a prediction needs them. Moments and indices do not.
    """
    found = Surrogate(*load_fit(Location(store, storage_options), inputs))
    return found if flag("lazy", lazy) else in_memory(found)

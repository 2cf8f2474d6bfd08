"""Cross-validate the members, weigh them, and turn the mix into one series."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._answers.accuracy import ValidationPredictions
from .._data.folds import TASK_ROWS, Rows, dense_rows, folds_of
from .._data.sample import InPlace, Sample, Tasks, Workspace
from .._design.method import Fitted
from .._errors import ModelError
from .._fitters.fresh import Fresh
from .._fitters.gp.fitter import Data, Member, Trained, learning_curve, members_for, train
from .._fitters.piecewise.refinement import search_and_learn
from .._fitters.sparse.race import fit_sparse
from .._fitters.sparse.training import scaling_of
from .._kernels.one_thread import one_thread
from .._kernels.term_order import sort_order
from .._kernels.term_table import first_occurrences
from .._kernels.terms import concatenate
from .._series.brackets import bracket_deviation, hides_brackets
from .._series.families import Families, variable_at
from .._series.polynomial import PolynomialSeries
from .._series.series import Series
from .correction import process_factor, progress_factor, search_factor
from .cross_validation import Entry, cross_validate, root_mean_square
from .distillation import teach
from .rule import RIVALS, winning_rival
from .stacking import shares_of

_FEWEST_POINTS = 10
_ROUND_OFF = 1e-10  # of the values' deviation
_FRESH_POINTS = 512
_TEACHING_SHARE, _PRUNING_SHARE = 0.2, 0.05  # of the mix's error
_OUTCLASSING = 20
_POOR_COPY = 2  # times the search's error: a mix that no series follows this closely is of no use
_STANDARD_ERROR = 0.25
_PART = 0.2  # of the error of a whole, below which that of one part hardly counts


class _Mix:
    """All values are scaled, until the end."""

    def __init__(self, sample: Sample, rows: Rows, space: Workspace, seed: int, beside: float) -> None:
        self._sample, self._rows, self._space, self._seed = sample, rows, space, seed
        self._scaling, self._families = scaling_of(rows.values), Families(sample.inputs)
        self._values, self._beside = self._scaling.apply(rows.values)[0], beside / self._scaling.scale

    def _trial(self, folds: list[np.ndarray], residuals: np.ndarray, error: float) -> ValidationPredictions:
        tested = self._rows.take(np.concatenate(folds))
        factor = (error + 1e-100) / (root_mean_square(residuals, tested.weights) + 1e-100)
        standard_error = _STANDARD_ERROR * min(1.0, math.sqrt(256 / len(self._values)))
        predicted = tested.values - residuals * self._scaling.scale
        return ValidationPredictions(
            tested.values, predicted, tested.weights, factor, standard_error, places=tested.places
        )

    def _alone(self, entry: Entry, final: Fitted, folds: list[np.ndarray]) -> Fitted:
        error = root_mean_square(entry.residuals, self._rows.weights[np.concatenate(folds)])
        error *= search_factor(entry.residuals, entry.results, final.own_error, *self._rows.points.shape)
        return final._replace(validation=self._trial(folds, entry.residuals, error))

    def _tested(self, basis: str, folds: list[np.ndarray]) -> Entry:
        [entry] = cross_validate([basis], self._sample, self._rows, self._scaling, folds, None, self._space.tasks)
        return entry

    def search_alone(self, final: Fitted) -> Fitted:
        folds = folds_of(len(self._values), 8)
        return self._alone(self._tested(final.series.basis, folds), final, folds)

    def at_round_off(self, searched: Fitted) -> bool:
        floor = _ROUND_OFF * float(self._values.std()) + 100 * np.finfo(float).eps * abs(self._origin)
        return not self._values.any() or bool(searched.own_error / self._scaling.scale <= floor)

    @property
    def _origin(self) -> float:
        return -self._scaling.offset / self._scaling.scale

    def _prepare(self) -> None:
        inputs, limits = self._sample.inputs, self._sample.most_degrees
        count = dense_rows(len(self._values), inputs.dim) or len(self._values)
        self._known = np.empty((count, inputs.dim))
        for j, column in enumerate(self._rows.points[:count].T):
            self._known[:, j] = variable_at(self._families[j], inputs.marginals[j], column)
        self._fresh = Fresh(self._sample, self._known, self._seed)
        # Where points have failed, an input may be left with one value.
        self._used = np.flatnonzero((np.ptp(self._known, axis=0) > 0) & (True if limits is None else limits > 0))
        cut = [
            self._families[j]._replace(recurrence=self._families[j].recurrence[: None if limits is None else limits[j]])
            for j in self._used.tolist()
        ]
        fresh, weights = self._fresh.points(0, 0, _FRESH_POINTS)
        variables = self._known[:, self._used]
        self._data = Data(variables, self._values[:count], cut, self._origin, fresh[:, self._used], weights)

    def _floor(self, learned: Fitted | None) -> float:
        """Other members err near a jump too, whether or not the folds show it."""
        return bracket_deviation(learned.series) / 2 / self._scaling.scale if learned else 0.0

    def _rival(
        self, rivals: list[Entry], learned: Fitted | None, mixed: np.ndarray | None, folds: list[np.ndarray]
    ) -> Fitted | None:
        floor, weights = self._floor(learned), self._rows.weights[np.concatenate(folds)]
        if (rival := winning_rival(rivals, floor, mixed, weights)) is None:
            return None
        if learned and rival.member == "learned":
            return self._alone(rival, learned, folds)
        final = fit_sparse(self._sample, self._space, "walsh")
        if learned and floor and hides_brackets(final.series, len(self._values)):
            charged = [
                replace(each, residuals=np.hypot(each.residuals, floor)) if each is rival else each for each in rivals
            ]
            if (again := winning_rival(charged, floor, mixed, weights)) and again.member == "learned":
                return self._alone(again, learned, folds)
        return self._alone(rival, final, folds)

    def outclassing(self, searched: Fitted, walsh: bool, learned: Fitted) -> Fitted | None:
        """With many points, the dense members take long, and do not gain this much on the search."""
        folds, bar = folds_of(len(self._values)), searched.own_error / _OUTCLASSING
        if len(folds) > 1 or learned.own_error > bar:
            return None
        rivals = [self._tested("learned", folds)]
        if not root_mean_square(rivals[0].residuals, self._rows.weights[folds[0]]) * self._scaling.scale < bar:
            return None
        if walsh and self._floor(learned):
            rivals.append(self._tested("walsh", folds))
        return self._rival(rivals, learned, None, folds)

    def with_dense(self, searched: Fitted, walsh: bool, learned: Fitted | None) -> Fitted:
        self._prepare()
        count = len(self._data.values)
        folds, tasks = folds_of(count), self._space.tasks if count <= TASK_ROWS else _InDriver(self._space.tasks)
        searches = ["polynomial", *["walsh"] * walsh, *["learned"] * bool(learned)]
        members: list[Member | str] = [*searches, *members_for(self._data)]
        minor = bool(self._values.std() < self._beside)  # a mix would hardly change the error of the whole
        floor = self._floor(learned)
        floors: dict[Member | str, float] = {"polynomial": searched.own_error / self._scaling.scale}
        floors |= dict.fromkeys(RIVALS, floor)
        entries = cross_validate(
            members, self._sample, self._rows, self._scaling, folds, self._data, tasks, hasty=minor, floors=floors
        )
        weights = self._rows.weights[np.concatenate(folds)]
        rivals = [entry for entry in entries if entry.member in RIVALS]
        entries = [entry for entry in entries if entry.member not in RIVALS]
        if not entries and (found := self._rival(rivals, learned, None, folds)):
            return found
        residuals = np.column_stack([entry.residuals for entry in entries])
        factors = np.array(
            [
                process_factor(entry.residuals, entry.results)
                if isinstance(entry.member, Member)
                else search_factor(entry.residuals, entry.results, searched.own_error, *self._rows.points.shape)
                for entry in entries
            ]
        )
        # Noise is the same for every member and every fit, and no factor may make one look better on it.
        tested = [entry.results for entry in entries if isinstance(entry.member, Member)]
        noise = min((np.mean([fold.noise_share for fold in own]) for own in tested), default=0.0)
        with one_thread():
            shares = shares_of(residuals * factors ** (1 - noise) * np.sqrt(weights)[:, None])
        mixed = np.sum(residuals * shares, axis=1)
        if found := self._rival(rivals, learned, mixed, folds):
            return found

        dense = [n for n, entry in enumerate(entries) if shares[n] and isinstance(entry.member, Member)]
        if not dense:
            return self._alone(entries[0], searched, folds)
        learned_from = count - len(folds[0])
        jobs = [partial(train, self._data, entries[n].results[0].learned, learned_from) for n in dense]
        trained: list[Trained] = tasks.map("members", jobs)
        for n, each in zip(dense, trained, strict=True):
            factors[n] *= progress_factor(entries[n].results, each.fresh_variance, *self._data.variables.shape)
        error = root_mean_square(np.sum(residuals * factors * shares, axis=1), weights)
        without_noise = math.hypot(error * math.sqrt(max(1 - noise, 0.15)), _PART * self._beside)
        taught, distance = self._teach(shares[dense], trained, without_noise)
        searched_error = root_mean_square(residuals[:, 0] * factors[0], weights)
        if entries[0].member == "polynomial" and distance > _POOR_COPY * searched_error:
            return self._alone(entries[0], searched, folds)
        series = self._total(taught, searched.series, 1 - float(shares[dense].sum()), without_noise)
        total = math.hypot(error, distance) + 1e-100
        validation = self._trial(folds, mixed, total)._replace(distance_share=(distance / total) ** 2)
        leader = entries[int(np.argmax(shares))]
        return Fitted(series, validation=validation, history=self._history(leader) or searched.history)

    def _history(self, entry: Entry) -> tuple[tuple[int, float], ...]:
        curve = learning_curve(self._data, entry.results[0].learned) if isinstance(entry.member, Member) else []
        return tuple((size, error * self._scaling.scale) for size, error in curve)

    def _teach(self, shares: np.ndarray, trained: list[Trained], error: float) -> tuple[Series, float]:
        def teacher(variables: np.ndarray) -> np.ndarray:
            with one_thread():
                parts = [each.values(self._data, variables[:, self._used]) for each in trained]
            return np.sum(np.array(parts) * shares[:, None], axis=0)

        return teach(teacher, self._sample, self._fresh, self._known, _TEACHING_SHARE * error, self._space.tasks)

    def _total(self, taught: Series, searched: Series, share: float, error: float) -> Series:
        """In the user's unit, without the terms that are small beside the error."""
        scaling, terms = self._scaling, concatenate([taught.terms, searched.terms])
        own = searched.coefficients / scaling.scale + self._origin * ~searched.terms.varying
        firsts = first_occurrences(terms)
        rows = np.flatnonzero(firsts == np.arange(terms.size))
        terms, coefficients = terms.take(rows), np.bincount(firsts, np.append(taught.coefficients, share * own))[rows]
        order = sort_order(terms, -np.where(terms.varying, np.abs(coefficients), np.inf))
        tails = np.cumsum(coefficients[order[:0:-1]] ** 2)
        if not self._sample.inputs.copula:  # with one, a term's size is not that of its coefficient
            order = order[: 1 + np.count_nonzero(tails > (_PRUNING_SHARE * error) ** 2)]
        terms, coefficients = terms.take(order), coefficients[order] * scaling.scale
        coefficients[0] += scaling.offset
        order = sort_order(terms, -np.abs(coefficients))
        return PolynomialSeries.of(terms.take(order), coefficients[order], self._families)


class _InDriver(InPlace):
    """One task at a time in this process, counted on the progress bar."""

    def __init__(self, counted: Tasks) -> None:
        self._counted = counted

    def map(self, stage: str, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        results = []
        for task in tasks:
            results.append(task())
            self._counted.step(stage)
        return results


def fit_mix(
    sample: Sample,
    rows: Rows,
    space: Workspace,
    basis: str,
    seed: int,
    *,
    dense: bool,
    learn: bool,
    beside: float = 0.0,
) -> Fitted:
    """A fit to all the rows, with its validation. Without ``dense`` members, that of the search alone."""
    if (seen := int(np.sum(rows.places >= 0))) < _FEWEST_POINTS:
        raise ModelError(f"Only {seen} points have a value, too few for a fit. Mend the model, or raise the budget.")
    mix, first = _Mix(sample, rows, space, seed, beside), "polynomial" if dense else basis
    searched, learned = (
        search_and_learn(sample, space, first, _PART * beside) if learn else (fit_sparse(sample, space, first), None)
    )
    if not dense or mix.at_round_off(searched):
        return mix.search_alone(learned or searched)
    walsh = basis == "auto" and sample.nets is not None
    return (learned and mix.outclassing(searched, walsh, learned)) or mix.with_dense(searched, walsh, learned)

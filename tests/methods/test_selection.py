"""The selection rule on made-up candidates, and a toy fitter in whole runs."""

import numpy as np
import pytest

import distnet
from distnet import Adaptive
from distnet._api.surrogate import contents
from distnet._data.folds import Rows, folds_of
from distnet._data.scaling import Scaling
from distnet._data.tasks import InPlace
from distnet._fitters.candidate import Candidate, Fitted, FoldPredictions, Predictor
from distnet._kernels.terms import constant_term
from distnet._selection import fitting
from distnet._selection.cross_validation import CrossValidation
from distnet._selection.rule import select
from distnet._series.walsh import WalshSeries


class MadeUp(Candidate):
    """It misses each run by white noise of this size."""

    def __init__(self, name, error, **traits):
        self.name, self.folds_seen = name, 0
        self.misses = error * np.random.default_rng(list(name.encode())).standard_normal(4000)
        vars(self).update(traits)

    def predict_fold(self, fold):
        self.folds_seen += 1
        return FoldPredictions(fold.values + self.misses[fold.places])

    def train(self, folds, workspace):
        pytest.fail("selection trains nothing")


def chosen(*candidates, runs=500, unit=1.0, **options):
    values, numbers = unit * np.random.default_rng(0).standard_normal(runs), np.arange(runs)
    rows = Rows(np.zeros((runs, 1)), values, np.ones(runs), numbers, numbers, numbers)
    return select(candidates, CrossValidation(rows, folds_of(numbers), Scaling.of(values), InPlace()), **options)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_stackable_candidates__share_by_their_inverse_variances(unit):
    found = chosen(MadeUp("a", 0.1 * unit), MadeUp("b", 0.2 * unit), unit=unit)
    assert found.weights == pytest.approx({"a": 0.8, "b": 0.2}, abs=0.06)
    assert found.errors == pytest.approx({"a": 0.1, "b": 0.2}, rel=0.1)
    assert found.reason.startswith("Cross-validation of 2 candidates chose a weighted sum: a (")


@pytest.mark.parametrize("error", [1.0, np.nan, np.inf])
def test_clear_loser__sees_one_fold(error):
    good, bad = MadeUp("good", 0.1), MadeUp("bad", error)
    assert chosen(bad, good).weights == {"good": 1}
    assert (good.folds_seen, bad.folds_seen) == (4, 1)


@pytest.mark.parametrize(
    ("error", "runs", "wins"), [(0.04, 60, True), (0.09, 60, False), (0.08, 500, True), (0.11, 500, False)]
)
def test_candidate_that_cannot_be_stacked__must_win_clearly_or_at_many_points(error, runs, wins):
    found = chosen(MadeUp("sum", 0.1), MadeUp("alone", error, stackable=False), runs=runs)
    assert found.weights == {"alone" if wins else "sum": 1}


def test_candidate_that_cannot_be_stacked__must_beat_the_sum_and_not_only_its_parts():
    parts = [MadeUp(name, 0.1) for name in "abcd"]
    assert set(chosen(*parts, MadeUp("alone", 0.06, stackable=False)).weights) == set("abcd")


def test_floor__counts_where_the_folds_show_less():
    assert chosen(MadeUp("a", 0.1), MadeUp("b", 0.001, stackable=False, floor=0.12)).weights == {"a": 1}
    assert chosen(MadeUp("a", 0.1), MadeUp("b", 0.001, floor=1.0)).weights == {"a": 1}


def test_correction__moves_the_weights():
    found = chosen(MadeUp("a", 0.1), MadeUp("b", 0.1, correction=lambda *_: 2.0))
    assert found.weights == pytest.approx({"a": 0.8, "b": 0.2}, abs=0.06)


def test_winner_that_may_fail_in_a_tail__ousts_nobody():
    def candidates(**traits):
        return MadeUp("wild", 0.01, correction=lambda *_: 100.0, **traits), MadeUp("tame", 0.1)

    assert chosen(*candidates()).weights == {"wild": 1}
    assert chosen(*candidates(extrapolates=True)).weights["tame"] > 0.9


def test_exact_series__needs_no_fold():
    exact, other = MadeUp("exact", 0, estimate=1e-15, fitted=Fitted(None, own_error=1e-15)), MadeUp("other", 0.1)
    assert "round-off" in chosen(other, exact).reason
    assert (exact.folds_seen, other.folds_seen) == (0, 0)


def test_estimates__decide_without_folds_and_spare_folds_among_many_runs():
    def candidates():
        return MadeUp("a", 0.01, estimate=1.0), MadeUp("b", 0.1, estimate=0.01), MadeUp("c", 0.5)

    assert select(candidates(), None).weights == {"b": 1}
    assert set(chosen(*candidates(), runs=2000).errors) == {"b", "c"}
    assert chosen(*candidates()).weights == {"a": 1}


def test_minor_part__goes_to_the_first_rounds_winner():
    assert chosen(MadeUp("a", 0.1), MadeUp("b", 0.15), minor=True).weights == {"a": 1}


class Cosine(Candidate):
    """A toy: least squares on one function that it happens to know."""

    name = "a known wave"

    def __init__(self, regression):
        self.waves, self.values = self.wave(regression.variables), regression.rows.values

    @staticmethod
    def wave(variables):
        return np.cos(3 * variables.sum(axis=1))

    def predict_fold(self, fold):
        line = np.polyfit(np.delete(self.waves, fold.places), np.delete(self.values, fold.places), 1)
        return FoldPredictions(np.polyval(line, self.waves[fold.places]))

    def train(self, folds, workspace):
        line = np.polyfit(self.waves, self.values, 1)
        return Predictor(lambda variables: np.polyval(line, self.wave(variables)))


@pytest.mark.parametrize("way", ["approximate", "fit", "Regressor", "curve"])
def test_new_fitter__is_one_line_in_a_list(way, monkeypatch, store, tmp_path):
    def model(x):
        return 5 + 2 * Cosine.wave(2 * x - 1)

    monkeypatch.setattr(fitting, "FITTERS", [*fitting.FITTERS, lambda regression, *_: [Cosine(regression)]])
    x, new = np.random.default_rng(0).random((2, 24, 2))
    surrogate = {
        "approximate": lambda: distnet.approximate(model, 2, Adaptive(24), seed=1),
        "fit": lambda: distnet.fit(x, model(x), 2, seed=1),
        "Regressor": lambda: distnet.Regressor(2).fit(x, model(x)).surrogate_,
        "curve": lambda: distnet.fit(x, np.outer(model(x), np.ones(3)), 2, seed=1, coords={"t": [0, 1, 2]}),
    }[way]()
    assert np.abs(surrogate(new).T - model(new)).max() < 1e-4
    surrogate.save(store)
    [selection] = contents(distnet.load(store))[1].outputs[0].selections
    assert selection.weights == {"a known wave": 1}
    assert "candidates chose a known wave." in distnet.report(distnet.load(store), tmp_path / "r.html").read_text()


def test_series_far_behind_a_process__is_no_safer_in_the_tails():
    process = MadeUp("process", 0.01, extrapolates=True, correction=lambda *_: 100.0)
    series = MadeUp("series", 0.1, fitted=Fitted(WalshSeries(constant_term(), np.ones(1)), 0.1))
    assert chosen(process, series).weights["process"] > 0.9


def test_errors_in_the_tails__do_not_cancel_as_those_of_the_folds_do():
    def candidates(correction):
        first, second = (MadeUp(name, 0.1, correction=lambda *_: correction) for name in "ab")
        second.misses = -first.misses
        return first, second, MadeUp("steps", 0.15, stackable=False)

    assert set(chosen(*candidates(2.0)).weights) == {"a", "b"}
    assert chosen(*candidates(20.0)).weights == {"steps": 1}


@pytest.mark.parametrize(("runs", "tested"), [(1000, "abc"), (4000, "ac")])
def test_first_runs__rule_out_the_hopeless_and_among_many_runs_the_worse_variant(runs, tested):
    early = {"a": (1, "one"), "b": (1.2, "one"), "c": (8, "other"), "d": (12, "third")}
    candidates = [
        MadeUp(name, 0.1, variant_of=kind, early_error=lambda _, error=error: error)
        for name, (error, kind) in early.items()
    ]
    assert set(chosen(*candidates, MadeUp("series", 0.1), runs=runs).errors) == {*tested, "series"}

"""Work that is stored, shared or packed to save time and memory gives just what the plain way gives."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Correlated, Surrogate
from distnet._answers.cell_indices import indices_of
from distnet._answers.conditioned import at_values, means_at
from distnet._answers.fit import Fit
from distnet._answers.groups import grouping
from distnet._answers.stored import restore_output, stored_output
from distnet._api.questions import quantiles_apart
from distnet._api.surrogate import contents
from distnet._emulators.emulator import Batch
from distnet._emulators.series import anova
from distnet._emulators.series.emulator import _Packed
from distnet._emulators.series.intervals import mean_interval
from distnet._emulators.series.output import Assessment, Output
from distnet._emulators.series.ridge_anova import mean_margin
from distnet._problem.given import as_inputs
from distnet._series.bundle import OneCell
from distnet._series.scored_points import ScoredPoints
from distnet._store.fits import Stored
from tests.export import ridges
from tests.trivial_fitter import exact_surrogate

INDEPENDENT = {"a": (0, 1), "b": stats.norm(), "c": stats.gamma(3), "d": (-1, 2), "e": stats.norm(1, 2)}


def in_directions(given=INDEPENDENT, *, is_curve=False):
    """Return a surrogate in directions, with the sampled moments that a fit would give it."""
    inputs = as_inputs(given)
    bundle = ridges.random_curve(inputs) if is_curve else OneCell(ridges.random_ridge(inputs))
    _, rough = contents(ridges.surrogate_of(inputs, y=bundle))
    if is_curve:
        moments = anova.stand_in(bundle, inputs)
        output = Output("y", bundle, Assessment.of_evidence(rough.outputs[0].evidence, moments, (0.5, 2)), moments)
    else:
        output = Output.of_number("y", bundle.shared, ridges.FIGURES, anova.stand_in_series(bundle.shared, inputs))
    return Surrogate(inputs, Fit([output], 100, 0, {"seed": 0}, rough.shapes))


@pytest.mark.parametrize("is_curve", [False, True])
def test_sampled_moments__are_read_and_not_sampled_again(is_curve, store, monkeypatch):
    surrogate = in_directions(is_curve=is_curve)
    inputs, fit = contents(surrogate)
    record, arrays = stored_output(fit.outputs[0])
    without_moments = Stored(record, {name: array for name, array in arrays.items() if name != "moments"})
    sampled = restore_output(without_moments, inputs).moments

    surrogate.save(store)
    monkeypatch.setattr(anova, "ridge_stand_ins", lambda *_: pytest.fail("the moments were sampled"))
    for restored in (distnet.load(store), pickle.loads(pickle.dumps(surrogate))):
        moments = contents(restored)[1].outputs[0].moments
        np.testing.assert_array_equal([moments.mean, moments.deviation], [sampled.mean, sampled.deviation])
        assert mean_margin(moments) == mean_margin(sampled) > 0
        np.testing.assert_array_equal(restored.sobol().total_order, surrogate.sobol().total_order)


@pytest.mark.parametrize(
    ("given", "earlier"),
    [(INDEPENDENT, None), (INDEPENDENT, {"d": (0, 1), "e": 0.5}), (Correlated(INDEPENDENT, {("a", "b"): 0.7}), None)],
    ids=["independent", "after other conditions", "correlated"],
)
def test_means_at_several_values__equal_those_at_each(given, earlier):
    surrogate = in_directions(given)
    inputs, fit = contents(surrogate)
    if earlier:
        inputs, fit = contents(surrogate.given(earlier))
    all_values = [{"a": value, "c": 2.0} for value in (0.0, 0.3, 1.0)]
    for values, mean in zip(all_values, means_at(inputs, fit, all_values), strict=True):
        new_inputs, conditioned = at_values(inputs, fit, values)
        [output] = conditioned.outputs
        np.testing.assert_array_equal(mean, [output.moments.mean, *mean_interval(output, new_inputs, conditioned.runs)])


def test_indices_without_pairs__have_the_same_intervals():
    surrogate = in_directions()
    inputs, fit = contents(surrogate)
    assert repr(indices_of(fit, grouping(inputs, None), with_pairs=False)) == repr(surrogate.sobol())


def test_series_at_shared_points__have_their_own_values():
    inputs = as_inputs(ridges.MIXED)
    scores = np.random.default_rng(0).standard_normal((inputs.dim, 50))
    points = ScoredPoints(inputs, np.arange(inputs.dim), scores)
    for seed in range(3):
        ridge = ridges.random_ridge(inputs, seed)
        for series in (ridge, ridge.rest):
            np.testing.assert_array_equal(series.at_scored(points), series.at_scores(inputs, scores[series.used]))


def test_quantiles_from_one_sample__equal_those_asked_alone():
    surrogate = exact_surrogate(lambda x: {"u": x[:, 0] * x[:, 1], "v": x[:, 0] - x[:, 1] ** 2}, 2)
    shares = [0.2, 0.5, 0.9]
    for share, estimate in zip(shares, quantiles_apart(*contents(surrogate), shares, "run", None), strict=True):
        assert repr(estimate) == repr(surrogate.quantile(share))
        assert estimate.value[1] == surrogate["v"].quantile(share).value


@pytest.mark.parametrize("share", [0, 0.01, 0.4, 1])
@pytest.mark.parametrize("shape", [(1000,), (1000, 3), (1000, 0)])
def test_packed_array__unpacks_to_itself(share, shape):
    rng = np.random.default_rng(0)
    array = (rng.normal(size=shape).T * (rng.random(1000) < share)).T
    np.testing.assert_array_equal(_Packed.of_sparse(array).unpacked(), array, strict=True)


def test_prediction__keeps_little_more_than_its_values():
    inputs, fit = contents(exact_surrogate(lambda x: x[:, 0] * x[:, 1], 2))
    [emulator] = fit.emulators(inputs, of_a_run=True)
    count = 1 << 14
    batch = Batch(np.arange(5), np.random.default_rng(0).standard_normal((count, 5)), np.full(count, 1 / count))

    def fully_used():
        prediction = emulator.predict(batch)
        prediction.doubt(np.zeros(1, int), np.array([0.1]))
        assert len(prediction.unknown) == len(prediction.is_far) == count
        return prediction

    fully_used()  # which loads the kernels, and makes what all batches share
    tracemalloc.start()
    try:
        _prediction = fully_used()
        kept_bytes, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept_bytes < 2 * 8 * count

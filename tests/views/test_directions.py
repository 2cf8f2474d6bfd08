"""What users see of a series in directions: its weights, its summary, its plots and its report."""

import html
import io
import json
import re
import subprocess
from dataclasses import replace
from importlib import resources

import matplotlib
import numpy as np
import pytest
from scipy import stats

import distnet
from distnet._answers.fit import Fit
from distnet._answers.leading_directions import leading_directions
from distnet._api.surrogate import contents
from distnet._cli.answers import Answers
from distnet._emulators.series.accuracy import ErrorFigures
from distnet._emulators.series.anova import stand_in, stand_in_series
from distnet._emulators.series.output import Assessment, Evidence, Output
from distnet._kernels.terms import compress
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Axis, Outputs
from distnet._series.bundle import Bundle
from distnet._series.directions import Directions, Effect
from distnet._series.families import Families
from distnet._series.learned import series_in
from distnet._series.ridge import RidgeSeries, direction_inputs
from distnet._views.report.sliders import sliders
from tests.support import require_tools

matplotlib.use("agg")

NORMAL = as_inputs([stats.norm()] * 8)
# Three orthonormal rows, so that the directions are independent and every share is a sum of squared coefficients.
ROWS = np.array([[0.6, 0.8, 0, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0.8, -0.6, 0, 0, 0]])
KINK_WEIGHTS = np.array([4, 2, 2, 1, 0, 0])

# Runs the page's script on a stand-in for the page, and prints what it shows at each setting of the sliders.
DRIVER = """
const { script, data, settings } = JSON.parse(require("fs").readFileSync(0, "utf8"));
const controls = settings[0].map(() => ({ nextElementSibling: {}, valueAsNumber: 0 }));
const parts = { script: { text: data }, strong: {}, small: {}, ".warning": {} };
let update;
const box = {
  querySelector: (name) => parts[name], querySelectorAll: () => controls, addEventListener: (_, f) => { update = f; } };
new Function("document", script)({ querySelectorAll: () => [box] });
console.log(JSON.stringify(settings.map((stops) => {
  controls.forEach((control, j) => { control.valueAsNumber = stops[j]; });
  update();
  return parts.strong.textContent.split(" to ").map(Number);
})));
"""


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot

    matplotlib.pyplot.close("all")


def ridge(inputs, rows, profile, rest=None, degree=1):
    """Make a series from weights on each input's polynomial of one degree, and coefficients by each term's degrees."""
    families = Families(inputs)
    effects = []
    for j in np.flatnonzero(rows.any(axis=0)).tolist():
        weights = np.zeros((degree, len(rows)))
        weights[-1] = rows[:, j]
        effects.append(Effect(j, families[j]._replace(recurrence=families[j].recurrence[:degree]), weights))

    def series(terms, families):
        return series_in(compress(np.array(list(terms))), np.array(list(terms.values()), float), families)

    return RidgeSeries.of_parts(
        series(profile, Families(direction_inputs(len(rows)))),
        series(rest or {(0,) * inputs.dim: 1.0}, families),
        Directions(tuple(effects), np.zeros(len(rows)), rows),
    )


def number(inputs, series, error=1e-6):
    accuracy = ErrorFigures(error, error, 0.5, 2, np.array([[0.0, 0.0], [1.0, 1.0]]))
    output = Output.of_number("y", series, accuracy, stand_in_series(series, inputs))
    return distnet.Surrogate(inputs, Fit([output], 1000, 0, {"seed": 0}))


def shares_of(surrogate):
    inputs, fit = contents(surrogate)
    return leading_directions(fit.outputs[0], inputs).shares


@pytest.fixture(scope="module")
def mixed():
    """The last direction has 9 of the variance of 14, the first 4, an input 1, and the middle direction nothing."""
    return number(NORMAL, ridge(NORMAL, ROWS, {(1, 0, 0): 2, (0, 0, 2): 3}, {(0, 0, 0, 0, 0, 0, 0, 1): 1}))


@pytest.fixture(scope="module")
def curve():
    """Two components have learned the same direction, and a third has another."""
    series = ridge(NORMAL, ROWS[[2, 0, 0]], {(1, 0, 0): 1, (0, 1, 0): 1, (0, 0, 2): 1})
    loadings = np.array([[1, 0, 0, 0], [0, 3, 0, 0], [0, 0, 2, 0.0]])
    bundle = Bundle(series, np.eye(4, 3, -1), loadings, np.arange(4.0))
    moments = stand_in(bundle, NORMAL)
    evidence = Evidence(1e-6 * moments.deviation, moments.deviation, np.full(4, 0.2), np.empty((0, 2, 4)), np.empty(0))
    output = Output("y", bundle, Assessment.of_evidence(evidence, moments, (0.5, 2)), moments)
    return distnet.Surrogate(NORMAL, Fit([output], 1000, 0, {"seed": 0}, Outputs(["y"], {"y": (Axis(4),)})))


@pytest.fixture(scope="module")
def kink():
    return distnet.approximate(lambda x: abs(x @ KINK_WEIGHTS - 4), 6, distnet.Adaptive(256), seed=0)


def test_directions__are_those_in_use_by_importance(mixed):
    np.testing.assert_allclose(mixed.directions, ROWS[[2, 0]], atol=1e-12)
    np.testing.assert_allclose(shares_of(mixed), [9 / 14, 13 / 14], atol=0.025)
    assert mixed.basis == "directions"


def test_indices_and_coefficients__rebuild_the_predictions_with_the_directions(mixed):
    points = np.random.default_rng(0).normal(size=(20, 8))
    variables = np.hstack([points, points @ mixed.directions.T])
    hermite = np.stack([np.ones_like(variables), variables, (variables**2 - 1) / np.sqrt(2)])
    terms = [hermite[degrees, :, np.arange(10)].prod(axis=0) for degrees in mixed.indices]
    np.testing.assert_allclose(mixed.coefficients @ terms, mixed(points), atol=1e-9)


def test_curve__lists_a_repeated_direction_once(curve):
    np.testing.assert_allclose(curve.directions, ROWS[[0, 2]], atol=1e-12)
    np.testing.assert_allclose(shares_of(curve), [13 / 14, 1], atol=0.02)
    np.testing.assert_allclose(curve[0].directions, ROWS[[2]], atol=1e-12)
    assert curve[3].directions.shape == (0, 8)
    assert distnet.plots.directions(curve)[0].get_ylabel() == "y[1]"


def test_repeated_direction__counts_as_one_sum():
    surrogate = number(NORMAL, ridge(NORMAL, ROWS[[0, 0]], {(1, 0): 2, (0, 4): 1}))
    assert "depends mostly on one weighted sum of the inputs, which explains over 99%" in repr(surrogate)


def test_several_outputs__must_be_chosen_from_only_if_one_has_directions(mixed):
    plain = distnet.approximate(lambda x: {"a": x[:, 0], "b": x}, 2, distnet.Adaptive(32), seed=0)
    assert plain.directions.shape == plain["b"].directions.shape == (0, 2)
    with pytest.raises(distnet.DistnetError, match="learned no directions"):
        distnet.plots.directions(plain["a"])

    _, fit = contents(mixed)
    outputs = [fit.outputs[0], replace(fit.outputs[0], name="z")]
    both = distnet.Surrogate(NORMAL, Fit(outputs, 1000, 0, {"seed": 0}))
    with pytest.raises(distnet.DistnetError, match=r"surrogate\['y'\].directions"):
        _ = both.directions
    assert both["z"].directions.shape == (2, 8)


def test_given__weighs_the_inputs_as_they_now_vary(mixed):
    narrowed = mixed.given({"x1": 0.5, "x4": stats.norm(0, 0.75)})
    expected = [[0, 0, np.sqrt(0.5), -np.sqrt(0.5), 0, 0, 0], [1, 0, 0, 0, 0, 0, 0]]
    np.testing.assert_allclose(narrowed.directions, expected, atol=1e-9)
    assert narrowed.indices.shape == (len(narrowed.coefficients), 9)
    assert_sliders_predict(narrowed, 1e-3)


def test_summary__counts_the_sums_and_names_their_inputs(mixed):
    for text in (repr(mixed), html.unescape(mixed._repr_html_())):
        assert re.search(r"depends mostly on two weighted sums of the inputs, which explain about 9[234]%", text)
        assert "irection 1 is led by x4 (+0.80), x5 (-0.60)" in text


@pytest.mark.parametrize(("rest", "error"), [(2.0, 1e-6), (0.0, 0.9)])
def test_summary__says_mostly_only_of_most_of_the_models_variance(rest, error):
    series = ridge(NORMAL, ROWS[:1], {(1,): 1}, {(0, 0, 0, 0, 0, 0, 0, 1): rest})
    assert re.search(r"depends in part on one weighted sum .* about (19|2[01])%", repr(number(NORMAL, series, error)))


def test_summary__tells_of_curved_effects():
    text = repr(number(NORMAL, ridge(NORMAL, ROWS[2:], {(1,): 1}, degree=2)))
    assert "one sum of the inputs' curved effects" in text
    assert "x4 (0.80), x5 (0.60)" in text


def test_summary__calls_a_sum_of_logarithms_curved():
    inputs = as_inputs([stats.lognorm(1)] * 8)
    assert "curved effects" in repr(number(inputs, ridge(inputs, ROWS[:1], {(1,): 1})))


@pytest.mark.parametrize(
    ("weights", "words"),
    [(np.linspace(1, 1.1, 60), "has 60 inputs that weigh about alike"), (np.arange(60.0), "is spread over about 32")],
)
def test_summary__names_no_leaders_among_many(weights, words):
    inputs = as_inputs(60)
    assert words in repr(number(inputs, ridge(inputs, weights[None] / np.linalg.norm(weights), {(1,): 1})))


def test_show__has_the_directions_in_each_format(mixed):
    answers = Answers(mixed, ["0.5"], None, None, None)
    text, table, document = io.StringIO(), io.StringIO(), io.StringIO()
    answers.to_text(text)
    answers.to_csv(table)
    answers.to_json(document)
    assert "depends mostly on two weighted sums" in text.getvalue()
    assert re.search(r"y,direction_1,x5,-0\.(6|59999)", table.getvalue())
    [found] = json.loads(document.getvalue())["directions"]
    assert found["weights"] == mixed.directions.tolist()
    assert found["straight"] == [True, True]


def test_plots__draw_the_model_along_its_direction(kink):
    [weights] = kink.directions
    np.testing.assert_allclose(abs(weights), KINK_WEIGHTS / 5, atol=1e-3)
    np.testing.assert_array_equal(distnet.plots.direction_weights(kink).lines[-1].get_ydata(), weights)

    sample, runs = distnet.plots.directions(kink).lines
    np.testing.assert_array_equal(runs.get_ydata(), kink.runs.y)
    line = np.polyfit(runs.get_xdata(), kink.runs.x @ KINK_WEIGHTS, 1)
    np.testing.assert_allclose(sample.get_ydata(), abs(np.polyval(line, sample.get_xdata()) - 4), atol=0.01)


def test_coefficient_decay__keeps_the_two_kinds_of_term_apart(mixed):
    lines = distnet.plots.coefficient_decay(mixed).lines
    assert {line.get_label(): line.get_ydata().tolist() for line in lines} == {
        "in directions": [3, 2],
        "in inputs": [1],
    }


def assert_sliders_predict(surrogate, tolerance):
    """Run the page's script at random settings, and compare what it shows with the surrogate."""
    require_tools("node")
    section = "".join(sliders(surrogate))
    data = re.search(r'<script type="application/json">(.*)</script>', section)[1]
    names = re.findall(r"<label><span>(.*?)</span>", section)
    labels = [slider["labels"] for slider in json.loads(data)["sliders"]]
    settings = np.random.default_rng(0).integers(0, 41, (100, len(names)))
    settings[:2] = [[0], [40]]
    script = (resources.files("distnet._views.report") / "sliders.js").read_text(encoding="utf-8")
    script = script.replace("(canvas ? range(values) : values)", "values")  # so that it shows every cell
    job = json.dumps({"script": script, "data": data, "settings": settings.tolist()})
    shown = json.loads(
        subprocess.run(["node", "-e", DRIVER], input=job, capture_output=True, text=True, check=True).stdout
    )

    inputs, _ = contents(surrogate)
    points = inputs.from_unit(np.full((len(settings), inputs.dim), 0.5))
    for name, stops, chosen in zip(names, labels, settings.T, strict=True):
        points[:, inputs.names.index(name)] = np.array(stops, float)[chosen]
    np.testing.assert_allclose(shown, surrogate(points).reshape(len(points), -1), rtol=1e-4, atol=tolerance)


@pytest.mark.parametrize("name", ["mixed", "curve", "kink"])
def test_sliders__show_the_surrogates_predictions(name, request):
    assert_sliders_predict(request.getfixturevalue(name), 1e-3)


@pytest.mark.parametrize("name", ["mixed", "curve"])
def test_report__has_a_section_on_the_directions(name, request, tmp_path):
    page = distnet.report(request.getfixturevalue(name), tmp_path / "report.html").read_text(encoding="utf-8")
    assert "depends mostly on two weighted sums" in page
    for caption in ("the output against its directions", "the plane of two directions", "weights of the directions"):
        assert caption in page

import pytest

import distnet
from distnet._cli.job_file import read_job
from tests.support import ROOT

JOB = """
store = "out/a.zarr"
vectorized = false
[inputs]
a = [0.5, 1500.0]
b = { distribution = "norm", loc = 2, scale = 0.5 }
[method]
kind = "adaptive"
budget = 1000
tolerance = 0.01
"""


@pytest.mark.parametrize(
    "content",
    [
        JOB,
        JOB.replace("\n", "\r\n").encode("utf-16"),
        ("# für später\n" + JOB).encode("cp1252"),
        JOB.replace('"out/a.zarr"', "'out\\a.zarr'")
        .replace("[method]", "[Method]")
        .replace('"adaptive"', '"Adaptive"'),
    ],
)
def test_job_file__reads_as_the_clean_one(content, write, tmp_path):
    job = read_job(write(content))
    assert (job.store, job.vectorized, job.study.method.settings) == (
        str(tmp_path / "out" / "a.zarr"),
        False,
        distnet.Adaptive(1000, tolerance=0.01),
    )
    assert [str(each) for each in job.study.inputs.marginals] == ["uniform on [0.5, 1500]", "norm(loc=2.0, scale=0.5)"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("store", "stroe", "'stroe'.*Did you mean 'store'"),
        ("budget", "buget", "'buget'.*Did you mean 'budget'"),
        ("kind", "knid", "Did you mean 'kind'"),
        ("adaptive", "adaptiv", "Did you mean 'adaptive'"),
        ("budget = 1000", "", "needs the key budget"),
        ("budget = 1000", "budget = 1,000", "not valid TOML.*line 9"),
        ("1500.0", "1.5D+03", "line 5.*exponent with e"),
        ("[0.5", "[.5", "line 5.*digit on each side"),
        ("1500.0", "1500.", "line 5.*digit on each side"),
        ("0.01", "0,01", "line 10.*decimal point and no comma"),
        ("false", "False", "line 3.*lower case"),
        ('"adaptive"', "\u201cadaptive\u201d", "line 8.*curly quotes"),
        ("loc = 2", "loc = \u22122", "line 6.*minus sign"),
        ("budget = ", "budget\xa0= ", "line 9.*non-breaking"),
        ("[inputs]", 'encoding = "cyrilic"\n[inputs]', "must name a text encoding"),
        ("tolerance", "seed", "top of the file"),
        ("[inputs]", "[inputs]\nseed = 1", "above every"),
        ("norm", "nrom", "Did you mean 'norm'"),
        ("loc", "centre", "no parameter 'centre'.*loc, scale"),
        ("scale = 0.5", "scale = -1", "'b'.*parameters"),
        ("out/a", "out\\new", "backslash"),
        ("false", '"no"', "true or false"),
        ("[inputs]", '[inputs]\ncorrelation = [["a", "b", 0.5]]', "above every"),
        ("[inputs]", 'correlation = [["a", "b"]]\n[inputs]', "a list such as"),
        ("[inputs]", 'correlation = [["a", "b", 0.5], ["a", "b", 0.6]]\n[inputs]', "two values"),
    ],
)
def test_job_file__bad(old, new, cause, write):
    with pytest.raises(distnet.DistnetError, match=cause):
        read_job(write(JOB.replace(old, new)))


@pytest.mark.parametrize("path", sorted((ROOT / "pipelines").glob("*.toml")), ids=lambda path: path.name)
def test_ready_job__fits_its_cluster(path):
    job = read_job(path)
    assert job.study.plan(job.cluster.task_memory(), None).refusal is None


@pytest.mark.parametrize(
    ("keys", "cluster", "at_once", "in_children"),
    [
        ("", "", 1, True),
        ("thread_safe = true", "", None, False),
        ("workers = 3", "", 3, True),
        ("", "workers = 4", None, False),  # as released: four threads call the model
        ("timeout = 5", "workers = 4", 4, True),
        ("thread_safe = false", "workers = 4", 4, True),
    ],
)
def test_job_file__says_how_the_model_is_called(keys, cluster, at_once, in_children, write):
    calling = read_job(write(f'{keys}{JOB}[cluster]\nkind = "threads"\n{cluster}')).calling
    assert (calling.most_at_once, calling.wants_children) == (at_once, in_children)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ('["tin", "zinc"]', "Choice(['tin', 'zinc'])"),
        ("{ values = [2, 4], weights = [3, 1] }", "Choice([2, 4], [0.75, 0.25])"),
        ("{ value = 9.5 }", "fixed at 9.5"),
        (
            '{ distribution = "norm", loc = 1, scale = 2, low = 0, high = 5 }',
            "truncnorm(a=-0.5, b=2.0, loc=1.0, scale=2.0)",
        ),
        ('{ distribution = "expon", scale = 2, high = 5 }', "expon(loc=0.0, scale=2.0) cut to [0.0, 5.0]"),
    ],
)
def test_job_file__kinds_of_input(written, meant, write):
    assert str(read_job(write(JOB.replace("[0.5, 1500.0]", written))).study.inputs.marginals[0]) == meant


@pytest.mark.parametrize("value", ['[["b", "a", -0.5]]', "[[1, -0.5], [-0.5, 1]]", "{ a.b = -0.5 }"])
def test_correlation(value, write):
    assert read_job(write(f"correlation = {value}{JOB}")).study.inputs.correlation == {(0, 1): -0.5}


def test_limits__take_a_number_of_candidates_beside_the_methods_set(write):
    method = 'kind = "median"\nm = 6\ncandidates = { tau = 1 }\n[limits]\ncandidates = 1e11\nmemory = "1GB"\ndisk = 5e9'
    study = read_job(write(JOB[: JOB.index('kind = "adaptive"')] + method)).study
    assert study.limits == distnet.Limits(1e11, "1GB", 5e9)
    assert study.method.settings.candidates == distnet.UniversalSet(1)

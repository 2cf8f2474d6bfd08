"""The examples in the docstrings of the public names run, and print what they say."""

import doctest
import functools
import inspect

import pytest

import distnet
from distnet._answers.shapley import EffectsByName

# Every public member of these must have an example of its own.
FULLY_DOCUMENTED = (
    "Surrogate",
    "Runs",
    "Job",
    "CoefficientTable",
    "Regressor",
    "Command",
    "Estimate",
    "Optimum",
    "Posterior",
    "ShapleyEffects",
    "SobolIndices",
)
OPERATORS = ("__call__", "__getitem__", "__iter__")


def members_of(kind):
    """Yield the name and the object of each public method and property that distnet defines for a class."""
    for base in kind.__mro__:
        if not base.__module__.startswith("distnet"):
            continue
        for name, member in vars(base).items():
            is_public = not name.startswith("_") or name in OPERATORS
            if isinstance(member, classmethod | staticmethod):
                member = member.__func__
            is_ours = inspect.isfunction(member) and member.__module__.startswith("distnet")
            if is_public and (is_ours or isinstance(member, property | functools.cached_property)):
                yield name, member


def public_objects():
    objects = {name: getattr(distnet, name) for name in distnet.__all__}
    for class_name, kind in list(objects.items()):
        if inspect.isclass(kind):
            for name, member in members_of(kind):
                objects.setdefault(f"{class_name}.{name}", member)
    objects["EffectsByName"] = EffectsByName  # users get it from `shapley`, but never name it
    for name, function in inspect.getmembers(distnet.plots, inspect.isfunction):
        if not name.startswith("_") and function.__module__.startswith("distnet"):
            objects[f"plots.{name}"] = function
    return objects


OBJECTS = public_objects()
DOCSTRINGS = {name: inspect.cleandoc(public.__doc__ or "") for name, public in OBJECTS.items()}


@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>>" in text])
def test_docstring_examples__print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    examples = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {"__name__": "__main__"}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    report = []
    assert runner.run(examples, out=report.append).failed == 0, "".join(report)


def test_main_classes__have_an_example_and_every_parameter_for_each_member():
    lacking = []
    for name, public in OBJECTS.items():
        if name.partition(".")[0] not in FULLY_DOCUMENTED:
            continue
        text = DOCSTRINGS[name]
        if ">>>" not in text:
            lacking.append(f"{name}: an example")
        if inspect.isfunction(public):
            headings = [line.partition(" : ")[0] for line in text.splitlines() if " : " in line]
            described = {parameter for heading in headings for parameter in heading.split(", ")}
            parameters = set(inspect.signature(public).parameters) - {"self", "cls"}
            lacking += [f"{name}: {parameter}" for parameter in sorted(parameters - described)]
    assert lacking == []

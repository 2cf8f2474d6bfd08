"""Keeping users' pickles loadable when the code moves.

A pickle names each class by its module. Public classes are therefore pickled as ``distnet.Name``, and the private
modules that earlier releases' pickles name are forwarded to where their classes are now.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

_Kind = TypeVar("_Kind")
# Each module that an earlier release's pickles may name, and the module that has its classes today.
_NOW_AT = {
    "_answers.accuracy": "_emulators.series.accuracy",
    "_answers.arrays": "_emulators.series.output",
    "_answers.error_map": "_emulators.series.error_map",
    "_answers.shares": "_emulators.series.shares",
    "_faces": "_api",
    "_faces.exchange": "_api.exchange",
    "_faces.surrogate": "_api.surrogate",
    "_methods": "_design",
    "_methods.adaptive": "_design",
    "_methods.adaptive.method": "_design.settings",
    "_methods.adaptive.settings": "_design.settings",
    "_methods.median": "_median",
    "_methods.median.method": "_median.settings",
    "_methods.median.settings": "_median.settings",
    "_problem.correlated": "_problem.given",
    "_series.accuracy": "_emulators.series.accuracy",
    "_series.fit": "_answers.fit",
    "_series.sobol": "_answers.sobol",
}


class _Forwarder:
    """An import finder and loader that makes an empty module for each old name, which hands every look-up on."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Return a specification if `name` is one of the old modules."""
        package, _dot, old = name.partition(".")
        if package != __package__ or old not in _NOW_AT:
            return None
        return ModuleSpec(name, self, is_package=True, loader_state=_NOW_AT[old])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        present = importlib.import_module(f".{module.__spec__.loader_state}", __package__)
        vars(module)["__getattr__"] = lambda name: getattr(present, name)


def public(kind: type[_Kind]) -> type[_Kind]:
    """Decorate a class so that pickles name it ``distnet.Name``, wherever it is defined."""
    kind.__module__ = str(__package__)
    return kind


def with_renamed_fields(**now: str) -> Callable[[Any, dict[str, Any]], None]:
    """Return a ``__setstate__`` that also accepts old attribute names, given as ``old_name="new_name"``."""

    def set_state(self: object, state: dict[str, Any]) -> None:
        vars(self).update({now.get(name, name): value for name, value in state.items()})

    return set_state


def forward_old_names() -> None:
    """Make the old module names importable. Real modules come first, since this finder is asked last."""
    sys.meta_path.append(_Forwarder())

"""A model named as ``file.py:function`` or ``package.module:function``, which can travel to workers."""

import atexit
import functools
import hashlib
import importlib
import os
import shutil
import sys
import tempfile
import types
from pathlib import Path
from typing import Any

from .._errors import DistnetError, suggestion

# Bytes up to which all Python files beside the model travel with it. Past that, only those that it imported do.
_SHIPPED_BYTES = 8 << 20
# The folders from which this process has imported models.
_earlier_folders: set[Path] = set()


def _switch_to(folder: Path) -> None:
    """Import from this folder from now on. A long-lived worker must not keep an earlier job's modules."""
    for name, loaded in list(sys.modules.items()):
        if any(_is_local(name, loaded, earlier) for earlier in _earlier_folders):
            del sys.modules[name]
    sys.path[:] = [str(folder), *(entry for entry in sys.path if Path(entry) not in _earlier_folders)]
    _earlier_folders.add(folder)
    importlib.invalidate_caches()


def _run_file(path: Path) -> types.ModuleType:
    """Run a Python file as a module. It gets its own name if that is free, so that a pool's workers can import it."""
    source = path.read_bytes()
    name = path.name.removesuffix(".py")
    if "." in name or name in sys.modules or name in sys.stdlib_module_names:
        name = f"_distnet_model_{hashlib.sha256(source).hexdigest()[:12]}"
    module = types.ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    exec(compile(source, str(path), "exec"), module.__dict__)
    return module


def _import(folder: Path, module: str, attribute: str) -> Any:
    """Return an attribute, which may be dotted, of a module or of a ``.py`` file in the folder."""
    _switch_to(folder)
    loaded = _run_file(folder / module) if module.endswith(".py") else importlib.import_module(module)
    try:
        return functools.reduce(getattr, attribute.split("."), loaded)
    except AttributeError:
        names = [name for name, value in vars(loaded).items() if callable(value) and not name.startswith("_")]
        raise DistnetError(f"{module} has no function {attribute!r}. {suggestion(attribute, names)}") from None


def _is_local(name: str, module: object, folder: Path) -> bool:
    """Tell whether a module was imported from the folder itself, and not from a virtual environment below it."""
    package = name.partition(".")[0]
    file = getattr(module, "__dict__", {}).get("__file__")  # asking a lazy module itself would load it
    if not isinstance(file, str) or package in ("distnet", "__main__"):
        return False
    return file == str(folder / f"{package}.py") or file.startswith(f"{folder / package}{os.sep}")


def _sources_to_ship(folder: Path, module: str) -> dict[str, bytes]:
    """Return the files that a worker needs for a model that has just been imported, by their relative paths."""
    modules = list(sys.modules.items())
    paths = [Path(str(loaded.__file__)) for name, loaded in modules if _is_local(name, loaded, folder)]
    if module.endswith(".py"):
        paths.append(folder / module)
    if paths:  # the model may import its neighbours only when it is called
        neighbours = [path for path in sorted(folder.glob("*.py")) if path.is_file()]
        if sum(path.stat().st_size for path in neighbours) < _SHIPPED_BYTES:
            paths += neighbours
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _arrive(place: str, module: str, attribute: str, sources: dict[str, bytes]) -> Any:
    """Import a shipped model on a worker. Its original folder is used if it is visible, as data may lie in it."""
    folder = Path(place)  # which came as text, since one system cannot unpickle another's paths
    if not all((folder / name).is_file() and (folder / name).read_bytes() == data for name, data in sources.items()):
        folder = Path(tempfile.mkdtemp(prefix="distnet-model-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for name, data in sources.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
    return _import(folder, module, attribute)


class NamedModel:
    """The function that a job file names, relative to the folder `base`.

    It pickles as source code: its own file, and the Python files beside it.
    """

    # `arguments.py` takes a wrapper for a decorator that may supply arguments, such as the seed. This one does not.
    passes_arguments_on = True

    def __init__(self, reference: str, base: Path) -> None:
        module, _, attribute = (part.strip() for part in reference.rpartition(":"))
        if not module or not attribute:
            raise DistnetError(f"model must be 'file.py:function' or 'package.module:function'; got {reference!r}.")
        folder = base
        if module.endswith(".py"):
            path = (base / module).resolve()
            if not path.is_file():
                raise DistnetError(f"The model's file {path} does not exist. Its path is relative to the job file.")
            folder = path.parent
            module = path.name
        try:
            self._function = _import(folder, module, attribute)
        except DistnetError:
            raise
        except (Exception, SystemExit) as error:
            raise DistnetError(f"Loading the model {reference!r} failed: {type(error).__name__}: {error}") from error
        if not callable(self._function):
            raise DistnetError(f"The model {reference!r} is not a function.")
        self._address = (str(folder), module, attribute, _sources_to_ship(folder, module))

    @property
    def __wrapped__(self) -> Any:
        return self._function

    def __call__(self, /, *values: Any, **named: Any) -> Any:
        return self._function(*values, **named)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, self._address

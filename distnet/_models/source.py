"""A model named as ``file.py:function`` or ``package.module:function``, which can travel to workers."""

import atexit
import functools
import hashlib
import importlib
import shutil
import sys
import tempfile
import types
from pathlib import Path
from typing import Any

from .._errors import DistnetError, suggestion

_SHIPPED_BYTES = 8 << 20
_earlier_folders: set[Path] = set()


def _import(folder: Path, module: str, attribute: str) -> Any:
    # A long-lived worker must not keep an earlier job's modules of the same names.
    for name, loaded in list(sys.modules.items()):
        if any(_is_local(name, loaded, earlier) for earlier in _earlier_folders):
            del sys.modules[name]
    sys.path[:] = [str(folder), *(entry for entry in sys.path if Path(entry) not in _earlier_folders)]
    _earlier_folders.add(folder)
    importlib.invalidate_caches()
    if module.endswith(".py"):
        source, stem = (folder / module).read_bytes(), module.removesuffix(".py")
        # Under its own name, the workers of a pool can import it.
        free = "." not in stem and stem not in sys.modules and stem not in sys.stdlib_module_names
        loaded = types.ModuleType(stem if free else f"_distnet_model_{hashlib.sha256(source).hexdigest()[:12]}")
        loaded.__file__, sys.modules[loaded.__name__] = str(folder / module), loaded
        exec(compile(source, loaded.__file__, "exec"), loaded.__dict__)
    else:
        loaded = importlib.import_module(module)
    try:
        return functools.reduce(getattr, attribute.split("."), loaded)
    except AttributeError:
        names = [name for name, value in vars(loaded).items() if callable(value) and not name.startswith("_")]
        raise DistnetError(f"{module} has no function {attribute!r}. {suggestion(attribute, names)}") from None


def _is_local(name: str, module: Any, folder: Path) -> bool:
    """Whether a module was imported from the folder itself, and not from an environment below it."""
    top, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
    if not isinstance(file, str) or top in ("distnet", "__main__"):
        return False
    return file == str(folder / f"{top}.py") or file.startswith(str(folder / top / "_")[:-1])


def _arrive(place: str, module: str, attribute: str, sources: dict[str, bytes]) -> Any:
    """On a worker. The original folder is better where it is visible, since data files may lie in it."""
    folder = Path(place)  # which came as text, since one system cannot unpickle another's paths
    if not all((folder / name).is_file() and (folder / name).read_bytes() == data for name, data in sources.items()):
        folder = Path(tempfile.mkdtemp(prefix="distnet-model-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for name, data in sources.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
    return _import(folder, module, attribute)


class NamedModel:
    """Pickles as its source: its own file, and the Python files beside it."""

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
            folder, module = path.parent, path.name
        try:
            self._function = _import(folder, module, attribute)
        except DistnetError:
            raise
        except (Exception, SystemExit) as error:
            raise DistnetError(f"Loading the model {reference!r} failed: {type(error).__name__}: {error}") from error
        if not callable(self._function):
            raise DistnetError(f"The model {reference!r} is not a function.")
        imported = [Path(str(m.__file__)) for name, m in list(sys.modules.items()) if _is_local(name, m, folder)]
        needed = [*imported, *([folder / module] if module.endswith(".py") else [])]
        beside = [path for path in sorted(folder.glob("*.py")) if path.is_file()] if needed else []
        beside = beside if sum(path.stat().st_size for path in beside) < _SHIPPED_BYTES else []
        sources = {path.relative_to(folder).as_posix(): path.read_bytes() for path in needed + beside}
        self._address = str(folder), module, attribute, sources

    @property
    def __wrapped__(self) -> Any:
        return self._function

    def __call__(self, /, *values: Any, **named: Any) -> Any:
        return self._function(*values, **named)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, self._address

"""The one compile policy: serial, without the GIL, and cached where a cache works."""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _source_digest(path: Path) -> str:
    """A digest of a kernel module and of the kernel modules that it imports."""
    source = path.read_text(encoding="utf-8")
    imports = re.findall(r"^from (\.+)([\w.]+) import", source, flags=re.MULTILINE)
    digests = [_source_digest(path.parents[len(dots) - 1] / f"{name.replace('.', '/')}.py") for dots, name in imports]
    return hashlib.sha256("".join([source, *digests]).encode()).hexdigest()


class _ForgivingCache(FunctionCache):
    """A cache whose faults cost a compilation, never the run: shared file systems tear its files."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba alone misses a change in a callee that lives in another file.
        source = Path(self._py_func.__code__.co_filename)
        return (*super()._index_key(signature, codegen), _source_digest(source))


def kernel(function: Function) -> Function:
    """Compile on first use. Without fastmath, so that results do not depend on the CPU."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if os.environ.get("DISTNET_CACHE", "1") != "0":
        # Numba raises when it finds no folder to write to, as on a read-only install.
        with contextlib.suppress(RuntimeError, OSError):
            compiled._cache = _ForgivingCache(function)  # noqa: SLF001 - Numba has no public hook for a cache
    return compiled


def helper(function: Function) -> Function:
    """Compile a step of a kernel. It may not allocate, which spares hot loops the reference counts."""
    return numba.njit(nogil=True, error_model="numpy", forceinline=True, no_cpython_wrapper=True, _nrt=False)(function)

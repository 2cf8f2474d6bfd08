"""The decorators that compile kernels: serial, without the GIL, and cached on disk where a cache works.

A `kernel` or an `allocating_kernel` is called from Python, and a `helper` only from those.
"""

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
    """Return a digest of a kernel module and of the kernel modules that it imports."""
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
                self.flush()  # which empties the cache's index, so that the next compilation can mend it
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)

    def is_empty(self) -> bool:
        """Tell whether the cache has no code that was compiled from the present source."""
        with contextlib.suppress(Exception):
            digest = _source_digest(Path(self._py_func.__code__.co_filename))
            return not any(key[-1] == digest for key in self._cache_file._load_index())  # noqa: SLF001
        return True

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba alone misses a change in a callee that lives in another file.
        source = Path(self._py_func.__code__.co_filename)
        return (*super()._index_key(signature, codegen), _source_digest(source))


def kernel(function: Function) -> Function:
    """Compile a function on first use, without fastmath, so that its results do not depend on the CPU.

    The function may not allocate arrays. That would need Numba's runtime (``_nrt``), whose code for counting
    references takes long to compile.
    """
    return _cached(function, may_allocate=False)


def allocating_kernel(function: Function) -> Function:
    """Compile a function as `kernel` does, but let it allocate arrays."""
    return _cached(function, may_allocate=True)


def _cached(function: Function, *, may_allocate: bool) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=may_allocate)(function)
    if os.environ.get("DISTNET_CACHE", "1") != "0":
        # Numba raises when it finds no folder to write to, as on a read-only install.
        with contextlib.suppress(RuntimeError, OSError):
            compiled._cache = _ForgivingCache(function)  # noqa: SLF001 - Numba has no public hook for a cache
    return compiled


def awaits_cache(compiled: Any) -> bool:
    """Tell whether a kernel is neither compiled in this process nor in the disk cache, though it has such a cache.

    A second process can then compile it into the cache ahead of its first use (`_runner.compiling`).
    """
    cache = getattr(compiled, "_cache", None)
    return isinstance(cache, _ForgivingCache) and not compiled.signatures and cache.is_empty()


def helper(function: Function) -> Function:
    """Compile a step of a kernel, which is inlined there and cannot be called from Python."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(nogil=True, error_model="numpy", forceinline=True, _nrt=False, **wrappers)(function)  # type: ignore

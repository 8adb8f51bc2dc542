"""Decorators that compile functions with Numba, through the lock-free `compile_cache`.

`compiled_loop` is for functions that Python calls, and `compiled_helper` for functions that only
compiled code calls. Neither kind can allocate arrays. The caller allocates them with NumPy, which
asks the system for huge pages and so makes the first access to a large array quicker.
"""

import functools
import inspect
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core.registry import cpu_target

from hdg_fenicsx.runtime.compile_cache import cached

_OPTIONS: dict[str, Any] = {
    "nogil": True,  # lets the threads for progress bars and Ctrl-C run
    "error_model": "numpy",  # division by zero gives infinity or NaN, not an exception
    "fastmath": {"reassoc", "contract", "nsz"},  # sums may be vectorised, and NaN stays NaN
    "no_cfunc_wrapper": True,
    # Do without Numba's runtime: counting references to a slice costs more than a short loop.
    "_nrt": False,
}

# Make Numba finish its lazy imports now. Otherwise they would count towards the first timed phase.
cpu_target.target_context.refresh()


def compiled_helper[F: Callable[..., Any]](function: F) -> F:
    """Decorate a function that is called only from other compiled functions."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def compiled_loop[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it is compiled, or loaded from the cache, when first called.

    One variant is compiled for each combination of argument types. Pass arguments by position.
    """
    key = f"{inspect.getfile(function)} {function.__name__} {_checksum()} {numba.__version__}"
    variants: dict[Hashable, Callable[..., T]] = {}

    def compile_for(types: tuple[numba.types.Type, ...], folder: Path) -> Callable[..., T]:
        """Compile the function for these argument types, with `folder` as Numba's cache."""
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit([types], cache=True, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = previous

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if (signature := _type_key(args)) not in variants:
            types = tuple(map(numba.typeof, args))
            variant_key = f"{key} {types} {binding.get_host_cpu_name()}"
            variants[signature] = cached(variant_key, functools.partial(compile_for, types))
        return variants[signature](*args, **kwargs)

    return call


@functools.cache
def _checksum() -> int:
    """Return a checksum of all compiled code, which is in the package `linalg`.

    Numba notices a change in a function's own file, but not one in the file of a helper.
    """
    sources = map(Path.read_bytes, sorted((Path(__file__).parents[1] / "linalg").rglob("*.py")))
    return zlib.crc32(b"".join(source for source in sources if b"numba" in source))


def _type_key(value: Any) -> Hashable:
    """Return a key that tells Numba's types apart, and is quicker to find than `numba.typeof`."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.fnc, flags.writeable
    return tuple(map(_type_key, value)) if isinstance(value, tuple) else type(value).__name__

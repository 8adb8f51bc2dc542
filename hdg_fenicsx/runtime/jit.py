"""Compile UFL so that killed and concurrent runs cannot block each other.

FFCx marks a compilation in progress with a file, which outlives a killed run and then makes every
later one time out. We compile in a folder of our own under an operating-system lock, which dies
with its process, so whoever holds the lock knows that any such file is stale.
"""

import atexit
import fcntl
import functools
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from cffi import VerificationError
from dolfinx import fem, jit

from hdg_fenicsx.errors import InstallationError
from hdg_fenicsx.runtime.parallel import collective
from hdg_fenicsx.runtime.timing import logger

# Without the last flag every complex product is a library call that looks for infinities.
_COMPILER_FLAGS = ["-O2", "-g0", "-fcx-limited-range"]


@functools.cache
def _announce() -> None:
    logger.warning("Compiling kernels. This happens once; later runs find them cached.")


@functools.cache
def cache_folder() -> Path:
    """Our part of DOLFINx's compile cache, or a folder for this run if that cannot be written."""
    folder = jit.get_options()["cache_dir"] / "hdg_fenicsx"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "lock").open("a").close()
    except OSError as error:
        if MPI.COMM_WORLD.rank == 0:
            logger.warning(
                f"The compile cache {folder} cannot be written: {error.strerror}. Every run will "
                "compile again, until XDG_CACHE_HOME names a folder that can."
            )
        folder = Path(tempfile.mkdtemp(prefix="hdg_fenicsx-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _options() -> dict[str, Any]:
    return {"cache_dir": cache_folder(), "cffi_extra_compile_args": _COMPILER_FLAGS}


@contextmanager
def compiling() -> Iterator[Path]:
    """Give the cache's folder, and tell the user if the block takes long enough to be compiling."""
    announcement = threading.Timer(0.5, _announce)
    announcement.start()
    try:
        yield cache_folder()
    finally:
        announcement.cancel()


@contextmanager
def _sole_compiler() -> Iterator[None]:
    with compiling() as folder, (folder / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:
            pass  # some cluster file systems have no locks; FFCx's own marker then has to do
        else:
            names = set(os.listdir(folder))
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        try:
            yield
        except VerificationError as error:
            raise InstallationError(
                f"The C compiler fails on a form: {error}. FFCx needs one, and Python's headers: "
                "on Debian or Ubuntu, gcc and python3-dev."
            ) from error


def compile_form(form: ufl.Form, comm: MPI.Comm, **kwargs: Any) -> fem.Form:
    """Return `dolfinx.fem.form(form, **kwargs)` for a form on a mesh of `comm`."""
    # Binding a form to its mesh may communicate, which must not happen under the lock.
    with collective(comm), _sole_compiler():
        jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.complex128}, _options())
    return fem.form(
        form, dtype=np.complex128, jit_comm=MPI.COMM_SELF, jit_options=_options(), **kwargs
    )


def compile_expression(expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
    """Compile an expression at reference points, without communication."""
    with _sole_compiler():
        return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=_options())

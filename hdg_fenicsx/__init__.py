"""Hybridizable DG for the Helmholtz equation at high wave numbers, on FEniCSx.

`__init__.pyi` lists the public interface, for editors and for Python alike. Its names load on first
use, so that the command line can answer `--help` without waiting for DOLFINx.
"""

import contextlib
import importlib
from typing import Any

import lazy_loader

from hdg_fenicsx import errors

# The DOLFINx wheel finds MPI only once this is loaded. A failure is explained on first use.
with contextlib.suppress(ImportError, RuntimeError):
    import mpi4py.MPI  # noqa: F401

__version__ = "0.1.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in __all__ and not hasattr(errors, name):
        importlib.import_module(f"{__name__}.runtime")  # explains a wrong installation
    return _load(name)

"""Hybridizable DG for the Helmholtz equation at high wave numbers, on FEniCSx.

The names in `__all__` are the public interface. They load on first use, so that the command line
can answer `--help` without waiting for DOLFINx.
"""

import contextlib
import importlib
from typing import Any

from hdg_fenicsx.errors import (
    HelmholtzWarning,
    InputError,
    InstallationError,
    ResonanceError,
    SolveError,
)

# The DOLFINx wheel finds MPI only once this is loaded. A failure is explained on first use.
with contextlib.suppress(ImportError, RuntimeError):
    import mpi4py.MPI  # noqa: F401

__version__ = "0.1.0"

_EXPORTS = {
    "domain.builtin": ["interval", "square", "cube", "hexagon"],
    "domain.domain": ["Domain"],
    "domain.read": ["read_mesh"],
    "output.results": ["write_results"],
    "problem.boundary": ["Dirichlet", "Neumann", "Impedance", "Port"],
    "problem.helmholtz": ["Helmholtz"],
    "problem.known": ["known_problem"],
    "problem.pml": ["RadialPML", "CartesianPML"],
    "problem.sources": ["PointSource", "PlaneWave"],
    "solution.solution": ["Solution"],
    "solver.modes": ["modes"],
    "solver.solver": ["Solver", "solve"],
    "response": ["sweep"],
    "solver.uncondensed": ["solve_uncondensed"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
_SUBPACKAGES = ["acoustics", "dispersion", "studies"]
__all__ = ["HelmholtzWarning", "InputError", "InstallationError", "ResonanceError", "SolveError"]
__all__ += [*_MODULES, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module(f"{__name__}.runtime")  # explains a wrong installation
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

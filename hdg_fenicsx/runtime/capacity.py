"""Memory: what is in use, and the refusal of a problem that cannot fit before time goes into it."""

import ctypes
import math
import os
import resource
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import psutil

from hdg_fenicsx import checks
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.runtime.parallel import collective

MEMORY_VARIABLE = "HDG_FENICSX_MEMORY_GB"
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MESH_BYTES_PER_CELL = 400


def peak_memory_mb(comm: MPI.Comm) -> float:
    """The peak resident memory of each rank so far, summed over the ranks."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return comm.allreduce(peak / (2**20 if sys.platform == "darwin" else 2**10))


def return_free_memory() -> None:
    """Hand glibc's free heap back to the system: MUMPS maps fresh pages and would not reuse it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def available_bytes(comm: MPI.Comm) -> float:
    """The memory of all machines that run a rank, unless the user has stated another figure."""
    with collective(comm):
        stated = _stated_gigabytes()
    machines = dict(comm.allgather((MPI.Get_processor_name(), _machine_bytes())))
    return comm.bcast(stated * 1e9 if stated else sum(machines.values()))


def _stated_gigabytes() -> float | None:
    if not (text := os.environ.get(MEMORY_VARIABLE)):
        return None
    try:
        return checks.positive(MEMORY_VARIABLE, float(text))
    except ValueError:
        raise InputError(f"{MEMORY_VARIABLE} must be a number above zero, not {text!r}.") from None


def _machine_bytes() -> int:
    limits = [path.read_text().strip() for path in map(Path, _CGROUP_LIMITS) if path.is_file()]
    return min([psutil.virtual_memory().total, *(int(x) for x in limits if x.isdigit())])


def require_mesh(comm: MPI.Comm, cells: float) -> None:
    """Refuse a mesh that could not even be built."""
    _require(comm, f"A mesh of {cells:.3g} cells", cells * _MESH_BYTES_PER_CELL, cells)


def most_cells(memory: float) -> float:
    """The size of the largest mesh that could be built in this many bytes."""
    return min(memory / _MESH_BYTES_PER_CELL, np.iinfo(PETSc.IntType).max)


def require_solve(
    comm: MPI.Comm, cells: float, dim: int, degree: int, method: str, low_memory: bool = False
) -> None:
    """Refuse a solve whose estimated peak memory or indices are out of reach."""
    unknowns, size = estimate(cells, dim, degree, method, low_memory)
    _require(comm, f"A solve with about {unknowns:.3g} unknowns", size, unknowns)


def estimate(
    cells: float, dim: int, degree: int, method: str, low_memory: bool = False
) -> tuple[float, float]:
    """Estimate the unknowns and peak bytes of a solve on a compact mesh of simplices.

    Nested dissection fills N log N entries in 2D and N^(4/3) in 3D; the constants are fitted to
    runs on the hexagon and the cube.
    """
    if method == "hdg":
        per_facet, interior = math.comb(degree + dim - 1, dim - 1), math.comb(degree + dim, dim)
        per_cell, skeleton = per_facet * (dim + 1) / 2, per_facet * (dim + 1)
    else:
        interior = math.comb(degree - 1, dim)
        per_facet = degree ** (dim - 1) / math.factorial(dim - 1)
        per_cell = degree**dim / math.factorial(dim) - interior
        skeleton = math.comb(degree + dim, dim) - interior
    depth = {1: 2.0, 2: 2.0 * math.log2(cells + 1), 3: 5.5 * cells ** (1 / 3)}[dim]
    factors = (8 if low_memory else 16) * per_facet**2 * cells * depth
    cell_data = 24 * skeleton**2 + 8 * interior * (interior + skeleton) + 500 * per_cell
    return per_cell * cells, factors + cells * (cell_data + _MESH_BYTES_PER_CELL)


def _require(comm: MPI.Comm, what: str, size: float, indices: float) -> None:
    available, limit = available_bytes(comm), int(np.iinfo(PETSc.IntType).max)
    smaller = "Lower k, or use a higher degree on a coarser mesh"
    if size > available:
        also = ", and 64-bit indices" if indices > limit else ""
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory{also}, but there are "
            f"{available / 1e9:,.1f} GB. {smaller}. If the estimate or the machine is misjudged, "
            f"as on a cluster, set {MEMORY_VARIABLE} to the total that may be used."
        )
    if indices > limit:
        raise InputError(
            f"{what} overflows this PETSc's 32-bit indices. {smaller}, or build PETSc "
            "--with-64-bit-indices."
        )

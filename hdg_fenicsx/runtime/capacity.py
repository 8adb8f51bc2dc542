"""Memory: what is in use, and the refusal of a problem that cannot fit before time goes into it."""

import ctypes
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
MESH_BYTES_PER_CELL = 400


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
    require(comm, f"A mesh of {cells:.3g} cells", cells * MESH_BYTES_PER_CELL, cells)


def most_cells(memory: float) -> float:
    """The size of the largest mesh that could be built in this many bytes."""
    return min(memory / MESH_BYTES_PER_CELL, np.iinfo(PETSc.IntType).max)


def require(comm: MPI.Comm, what: str, size: float, indices: float, more: str = "") -> None:
    """Refuse something whose bytes or indices are out of reach, with any `more` remedies."""
    available, limit = available_bytes(comm), int(np.iinfo(PETSc.IntType).max)
    smaller = "Lower k, or use a higher degree on a coarser mesh"
    if size > available:
        also = ", and 64-bit indices" if indices > limit else ""
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory{also}, but there are "
            f"{available / 1e9:,.1f} GB. {smaller}.{more} If the estimate or the machine is "
            f"misjudged, as on a cluster, set {MEMORY_VARIABLE} to the total that may be used."
        )
    if indices > limit:
        raise InputError(
            f"{what} overflows this PETSc's 32-bit indices. {smaller}, or build PETSc "
            "--with-64-bit-indices."
        )

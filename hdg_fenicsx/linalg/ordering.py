"""How MUMPS orders the unknowns. docs/performance.md has the measurements behind the choice.

On large 2D meshes minimum fill costs twice the operations of nested dissection, while dissecting
the whole graph takes as long as factoring it. So small patches of cells are merged first, and PORD,
which respects their sizes, dissects the graph of patches.
"""

import ctypes
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

_AMF, _PORD, _METIS = 2, 4, 5  # MUMPS's ICNTL(7)
_UNKNOWNS_PER_PATCH = 36
_LARGE_MESH = 10_000
# In 1D minimum fill makes a tree as deep as the mesh is long, and MUMPS walks it recursively.
_LONG_CHAIN = 200_000

libpetsc = ctypes.CDLL(PETSc.__file__)
# petsc4py does not wrap this, and the route through Mat.setVariableBlockSizes sums only rank 0's
# sizes in PETSc 3.25.
_set_blocks = getattr(libpetsc, "MatMumpsSetBlk", None)


class Ordering(NamedTuple):
    """MUMPS's number for the algorithm, and the most cells in a patch, or None for no patches."""

    algorithm: int
    patch_size: int | None


def choose_ordering(dim: int, cells: int, unknowns: int) -> Ordering:
    """The fastest ordering known for a mesh and skeleton of this size."""
    patch_size = round(_UNKNOWNS_PER_PATCH * cells / unknowns)
    if dim == 2 and cells >= _LARGE_MESH and patch_size >= 4 and _set_blocks is not None:
        return Ordering(_PORD, patch_size)
    if dim == 1 and cells < _LONG_CHAIN:
        return Ordering(_AMF, None)
    if PETSc.Sys.hasExternalPackage("metis"):
        return Ordering(_METIS, None)
    return Ordering(_PORD if cells >= _LARGE_MESH else _AMF, None)  # PORD aborts on tiny graphs


def set_blocks(factors: PETSc.Mat, sizes: np.ndarray) -> None:
    """Have MUMPS order consecutive blocks of rows as one. Each rank lists its own. Collective."""
    all_sizes = factors.comm.tompi4py().gather(sizes)
    if all_sizes is None:  # only MUMPS's host needs them
        return
    assert _set_blocks is not None
    starts = np.cumsum(np.concatenate([[1], *all_sizes])).astype(PETSc.IntType)
    count = np.ctypeslib.as_ctypes_type(starts.dtype)(len(starts) - 1)
    # A failure here leaves no blocks, which MUMPS then reports on all ranks.
    _set_blocks(ctypes.c_void_p(factors.handle), count, None, ctypes.c_void_p(starts.ctypes.data))

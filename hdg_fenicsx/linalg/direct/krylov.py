"""PETSc's flexible GMRES over two functions of a skeleton's vectors."""

from collections.abc import Callable
from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from hdg_fenicsx.linalg.petsc_options import own_errors
from hdg_fenicsx.linalg.skeleton import Skeleton

type Operator = Callable[[np.ndarray], np.ndarray]


class _Shell:
    """An operator on local vectors, as PETSc calls a matrix or a preconditioner."""

    def __init__(self, skeleton: Skeleton, operator: Operator, needs_ghosts: bool) -> None:
        self._skeleton, self._operator, self._needs_ghosts = skeleton, operator, needs_ghosts

    def mult(self, _: PETSc.Object, x: PETSc.Vec, result: PETSc.Vec) -> None:
        local = _local(self._skeleton, x, self._needs_ghosts)
        result.array[:] = self._operator(local)[: self._skeleton.num_owned]

    apply = mult


def _local(skeleton: Skeleton, x: PETSc.Vec, with_ghosts: bool) -> np.ndarray:
    local = skeleton.zeros()
    local[: skeleton.num_owned] = x.array_r
    if with_ghosts:
        skeleton.spread(local)
    return local


def fgmres(
    skeleton: Skeleton, multiply: Operator, precondition: Operator, right: np.ndarray
) -> np.ndarray:
    """Up to 20 steps from a gathered vector towards a spread one. The caller checks it."""
    sizes, comm = (skeleton.num_owned, None), skeleton.comm
    with ExitStack() as stack, own_errors():
        matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(skeleton, multiply, True), comm)
        ksp, (x, b) = PETSc.KSP().create(comm), matrix.createVecs()
        pc = ksp.getPC()
        for resource in (matrix, ksp, pc, x, b):
            stack.callback(resource.destroy)
        ksp.setOperators(matrix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(10)
        ksp.setTolerances(rtol=1e-12, atol=0, max_it=20)
        pc.setType("python")
        pc.setPythonContext(_Shell(skeleton, precondition, False))
        b.array[:] = right[: skeleton.num_owned]
        ksp.solve(b, x)
        return _local(skeleton, x, True)

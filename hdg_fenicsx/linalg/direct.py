"""MUMPS's LDL^T through PETSc, with its status and the true residual checked."""

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np

from hdg_fenicsx.errors import InputError, ResonanceError, SolveError
from hdg_fenicsx.linalg.ordering import Ordering, libpetsc, set_blocks
from hdg_fenicsx.runtime.timing import logger

PREFIX = "hdg_"
RESIDUAL_GOAL = 1e-10  # iterate towards this
RESIDUAL_LIMIT = 1e-7  # and refuse anything above this
_WORKSPACE_RETRIES = 4

_SHORT_OF_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_SINGULAR_CODES = {-6, -10}
_SINGULAR = (
    "The system is singular. A closed, lossless domain is so at its resonances: change k "
    "slightly, or add loss or an absorbing wall."
)
_OUT_OF_MEMORY = (
    "MUMPS ran out of memory. Use the low-memory mode, a higher degree on a coarser mesh, or more "
    "machines."
)
_MUMPS_ERRORS = {
    **dict.fromkeys(_SINGULAR_CODES, _SINGULAR),
    **dict.fromkeys((-5, -7, -13), _OUT_OF_MEMORY),
    **dict.fromkeys(
        _SHORT_OF_WORKSPACE,
        f"MUMPS is still short of workspace after {_WORKSPACE_RETRIES} retries with more. Raise "
        "the PETSc option mat_mumps_icntl_14, its margin in percent.",
    ),
    -19: "MUMPS needs more memory than the PETSc option mat_mumps_icntl_23 allows. Raise it.",
    -51: "The ordering overflows 32-bit indices. Use a coarser mesh, or a 64-bit build of PETSc.",
    -90: "MUMPS cannot write its out-of-core files. Check the folder and its free space.",
}


def explain_mumps(code: int, detail: int) -> str:
    """The cause and remedy for MUMPS's INFOG(1) and INFOG(2)."""
    cause = _MUMPS_ERRORS.get(code, "MUMPS failed; its user guide explains the codes.")
    return f"{cause} (MUMPS error {code}, detail {detail})"


def default_options(matrix: PETSc.Mat, ordering: Ordering, low_memory: bool) -> dict[str, Any]:
    """The settings that docs/performance.md measures."""
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": ordering.algorithm,
        # Scaling and matching double the time of the factorisation and gain no accuracy here.
        "mat_mumps_icntl_6": 0,
        "mat_mumps_icntl_8": 0,
        "mat_mumps_icntl_12": 1,
        "mat_mumps_icntl_14": 10,
    }
    if ordering.patch_size is not None:
        options["mat_mumps_icntl_15"] = 1
        # Block low-rank mode, at a threshold near rounding. It is for speed: it updates large
        # fronts by GEMM, where the plain mode calls GEMMT, a loop of GEMV in OpenBLAS.
        diagonal = matrix.getDiagonal()
        diagonal.abs()
        threshold = (1e-7 if low_memory else 1e-13) * diagonal.min()[1]
        diagonal.destroy()
        options |= {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": threshold}
    if low_memory:
        options |= {
            "pc_precision": "single",
            "ksp_type": "fgmres",
            "ksp_rtol": 1e-13,
            "ksp_gmres_restart": 10,
            "ksp_max_it": 20,
        }
    return options


class DirectSolver:
    """Factors a complex symmetric matrix once. Collective, and to be closed."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        defaults: Mapping[str, Any],
        options: Mapping[str, Any],
        blocks: np.ndarray | None,
    ) -> None:
        self._matrix, self._blocks = matrix, blocks
        self._resources = ExitStack()
        self._given = {name.lstrip("-"): value for name, value in options.items()}
        self._options = {**defaults, **self._given}
        self._is_inexact = bool(self._given) or "pc_precision" in self._options
        if matrix.size[0] == 0:  # Dirichlet conditions fix everything
            return
        try:
            self._factor_with_retries()
        except BaseException:
            self.close()
            raise

    def _own[T: PETSc.Object](self, resource: T) -> T:
        self._resources.callback(resource.destroy)
        return resource

    def _factor_with_retries(self) -> None:
        for retries_left in range(_WORKSPACE_RETRIES, -1, -1):
            code, detail = self._factor()
            if code >= 0:
                return
            if code not in _SHORT_OF_WORKSPACE or not retries_left:
                raise (ResonanceError if code in _SINGULAR_CODES else SolveError)(
                    explain_mumps(code, detail)
                )
            self.close()
            margin = max(3 * int(self._options["mat_mumps_icntl_14"]), 30)
            self._options["mat_mumps_icntl_14"] = margin
            logger.info("factor again, with %d%% more workspace", margin)

    def _factor(self) -> tuple[int, int]:
        """Set up the KSP, and return MUMPS's status."""
        operator = self._matrix
        if self._options["pc_type"] != "cholesky":  # others do not take half a matrix
            operator = self._own(operator.convert("aij", PETSc.Mat()))
        self._ksp = ksp = self._own(PETSc.KSP().create(self._matrix.comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(operator)
        pc = self._own(ksp.getPC())
        with self._options_set():
            ksp.setFromOptions()
            if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
                ksp.setUp()
                return 0, 0
            pc.setFactorSetUpSolverType()
            factors = self._own(pc.getFactorMatrix())
            if self._blocks is not None:
                set_blocks(factors, self._blocks)
            # petsc4py would hold the GIL for minutes, stopping progress bars and Ctrl-C. The
            # second call finds the work done, or raises what the first one met.
            libpetsc.PCSetUp(ctypes.c_void_p(pc.handle))
            ksp.setUp()
        return factors.getMumpsInfog(1), factors.getMumpsInfog(2)

    @contextmanager
    def _options_set(self) -> Iterator[None]:
        """Put our options into PETSc's database for a while. PETSC_OPTIONS beats our defaults."""
        database = PETSc.Options(PREFIX)
        added = [name for name in self._options if not database.hasName(name)]
        for name in added:
            database[name] = self._options[name]
        try:
            yield
        except PETSc.Error as error:
            reason = str(error).splitlines()[-1].split("] ", 1)[-1]
            if self._given:
                raise InputError(f"PETSc refuses the options {self._given}: {reason}") from error
            raise SolveError(f"PETSc could not solve the system: {reason}") from error
        finally:
            for name in added:
                del database[name]

    def solve(self, right: np.ndarray, excusable: float = 0.0) -> tuple[np.ndarray, float]:
        """This rank's rows of the solution, and the true relative residual.

        That may pass the usual limit, up to `excusable`, if the caller knows why and mends it.
        """
        if self._matrix.size[0] == 0:
            return right, 0.0
        with ExitStack() as stack:
            x, b, residual, step = (self._matrix.createVecRight() for _ in range(4))
            for vector in (x, b, residual, step):
                stack.callback(vector.destroy)
            b.array[:] = right
            if (size := b.norm()) == 0:
                return right, 0.0
            if not np.isfinite(size):
                raise SolveError("The right-hand side overflows. Scale the sources and data down.")
            b.scale(1 / size)  # single-precision factors have little range
            b.copy(residual)
            error = previous = np.inf
            while error > RESIDUAL_GOAL and error <= previous / 10:
                self._apply_ksp(residual, step)
                x.axpy(1, step)
                self._matrix.mult(x, residual)
                residual.aypx(-1, b)
                previous, error = error, residual.norm()
                if not np.isfinite(error):
                    break
            if not error <= max(RESIDUAL_LIMIT, excusable):
                raise (SolveError if self._is_inexact else ResonanceError)(
                    f"The solve stops at a relative residual of {error:.1e}, so the field cannot "
                    "be trusted. The system is nearly singular, as a closed domain is at a "
                    "resonance: change k slightly or add loss. If you chose the low-memory mode "
                    "or PETSc options, try without."
                )
            return x.array * size, error

    def _apply_ksp(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        with self._options_set():  # nested solvers read theirs only now
            self._ksp.solve(right, solution)
        reason, reasons = self._ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason < 0 and reason != reasons.DIVERGED_MAX_IT:  # which the true residual judges
            name = next(name for name, value in vars(reasons).items() if value == reason)
            raise SolveError(f"PETSc's solver failed with {name}. {_SINGULAR}")

    def close(self) -> None:
        """Release the factors. Collective."""
        self._resources.close()

"""Eliminate, solve, back-substitute."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.forms import walls
from hdg_fenicsx.forms.fem_scheme import FEMScheme
from hdg_fenicsx.forms.hdg_scheme import HDGScheme
from hdg_fenicsx.forms.loads import Excitation, Load, assemble_load
from hdg_fenicsx.forms.scheme import Flux, Scheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.clusters import clusters
from hdg_fenicsx.linalg.condense import Elimination, condense
from hdg_fenicsx.linalg.direct import DirectSolver, default_options
from hdg_fenicsx.linalg.ordering import choose_ordering
from hdg_fenicsx.linalg.skeleton import SkeletonSystem
from hdg_fenicsx.penalty.rules import Penalty, penalty_values
from hdg_fenicsx.problem.advice import advise, share_warnings, warn_of_silent_pieces
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.sources import PlaneWave, Source
from hdg_fenicsx.runtime import capacity
from hdg_fenicsx.runtime.parallel import collective
from hdg_fenicsx.runtime.timing import logger, phase
from hdg_fenicsx.solution.fields import Fields
from hdg_fenicsx.solution.solution import Solution
from hdg_fenicsx.solver import resonance
from hdg_fenicsx.solver.level import Level
from hdg_fenicsx.solver.options import SolverOptions

_LONG_SOLVE = 100_000  # unknowns


def create_scheme(problem: Helmholtz, options: SolverOptions, *, periodic: bool = False) -> Scheme:
    """Discretise a problem, on a mesh that may stand for an endless lattice. Collective."""
    domain, degree, tau = problem.domain, options.degree, options.tau
    options.check_degree(domain.dim)
    model = Model(problem, degree)
    if options.method == "fem":
        return FEMScheme(model)
    length = np.inf if periodic else domain.comm.allreduce(domain.volumes.sum()) ** (1 / domain.dim)
    with collective(domain.comm):
        medium = model.medium
        values = penalty_values(tau, domain, degree, medium.wave_number, medium.density, length)
    return HDGScheme(model, values)


def require_room(comm: MPI.Comm, cells: float, dim: int, options: SolverOptions) -> None:
    """Refuse a solve that is past a limit, from the size of its mesh alone. Collective."""
    options.check_degree(dim)
    capacity.require_solve(comm, cells, dim, options.degree, options.method, options.low_memory)


def solution_functions(scheme: Scheme) -> tuple[fem.Function, fem.Function]:
    """New functions for u and q."""
    domain = scheme.domain
    vectors = reference.lagrange(domain.cell_type, scheme.degree, shape=(domain.dim,))
    return (
        fem.Function(domain.space(scheme.u_element), name="u"),
        fem.Function(domain.space(vectors), name="q"),
    )


def _create_system(scheme: Scheme, patch_size: int | None) -> SkeletonSystem:
    patches = clusters(scheme.domain.centres, patch_size) if patch_size else None
    fixed = walls.fixed_dofs(scheme)
    return SkeletonSystem(scheme.index_map, scheme.block_size, scheme.dofs, fixed, patches)


class Solver:
    """Factors a problem once, then solves it for many sources. Collective throughout.

    Use it in a `with` block, or call `close`, to release the factors.

    Args:
        problem: What to solve.
        degree: The polynomial degree: for HDG up to 10, or 4 in 3D.
        tau: The penalty: "auto", the name of a rule, a number, or a function tau(k, h).
        method: "hdg", or "fem" for continuous Lagrange elements.
        postprocess: How u* is computed: "gradient", or the paper's "flux".
        low_memory: Keep the factors in single precision, and iterate to the same residual.
        petsc_options: Options for the KSP, without a prefix, on top of the tuned defaults.
    """

    def __init__(
        self,
        problem: Helmholtz,
        degree: int = 1,
        *,
        tau: Penalty = "auto",
        method: str = "hdg",
        postprocess: str = "gradient",
        low_memory: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(problem, Helmholtz):
            raise InputError(f"The problem must be a Helmholtz(domain, k, ...), not {problem!r}.")
        self.problem, domain = problem, problem.domain
        options = SolverOptions(degree, tau, method, postprocess, low_memory, petsc_options)
        self._postprocess = options.postprocess
        require_room(domain.comm, domain.num_global_cells, domain.dim, options)

        self._seconds: dict[str, float] = {}
        self._batches: list[tuple[np.ndarray, Elimination, Flux]] = []
        self._is_open = True
        with ExitStack() as resources:
            with phase(self._seconds, "setup"):
                self._scheme = scheme = create_scheme(problem, options)
                advise(scheme.model, options.method)
                self._level = Level(scheme)
                # Bad sources should fail before the factorisation, not after it.
                self._checked_load: tuple[Excitation, Load] | None = self._load(problem)
                cells = domain.num_global_cells
                ordering = choose_ordering(domain.dim, cells, scheme.skeleton_size)
                self._system = _create_system(scheme, ordering.patch_size)
                resources.callback(self._system.close)
            with phase(self._seconds, "condense"):
                self._condense()
            if self._system.size > _LONG_SOLVE:
                logger.info(f"{self._system.size:,} unknowns to factor", extra={"is_long": True})
            with phase(self._seconds, "factor"):
                capacity.return_free_memory()
                defaults = default_options(self._system.matrix, ordering, low_memory)
                self._factors = DirectSolver(
                    self._system.matrix, defaults, petsc_options or {}, self._system.blocks
                )
                resources.callback(self._factors.close)
                self._unchecked = scheme.model.lossless_compartments()
                if scheme.model.compartments.total == 1:
                    self._check_cavities(np.ones(1, bool))
            self._resources = resources.pop_all()

    def _condense(self) -> None:
        scheme, system = self._scheme, self._system
        try:
            with collective(scheme.domain.comm):
                for cells, matrices, flux in scheme.batches():
                    schur, elimination = condense(matrices, scheme.num_interior)
                    resonance.check_cells(scheme, cells, elimination.sensitivity())
                    system.add(scheme.dofs[cells], schur)
                    self._batches.append((cells, elimination, flux))
                for dofs, matrices in walls.impedance_matrices(scheme):
                    system.add(dofs, matrices)
        finally:
            system.matrix.assemble()  # also after a failure, to clear PETSc's pending messages

    def _check_cavities(self, driven: np.ndarray) -> None:
        """Look for resonances in those of these compartments that are lossless, once for each."""
        if (due := self._unchecked & driven).any():
            cells = due[self._scheme.model.compartments.label]
            resonance.check_cavity(self._scheme, self._respond, cells)
            self._unchecked &= ~due

    def _load(self, problem: Helmholtz) -> tuple[Excitation, Load]:
        excitation = Excitation(self._scheme.model, problem.source, problem.incident)
        with collective(problem.domain.comm):
            return excitation, assemble_load(self._scheme, excitation)

    def _solve_skeleton(self, load: Load) -> tuple[np.ndarray, float]:
        system = self._system
        condensed, fixed = system.zeros(), system.fixed_values(load.fixed)
        for cells, elimination, _ in self._batches:
            if load.touches(cells):
                dofs = self._scheme.dofs[cells].ravel()
                np.add.at(condensed, dofs, elimination.condense_load(load.on(cells)).ravel())
        values, residual = self._factors.solve(
            system.right_hand_side(condensed, fixed), min(100 * self._level.rounding, 0.1)
        )
        return system.expand(values, fixed), residual

    def _respond(self, moments: np.ndarray) -> np.ndarray:
        """The coefficients of u for these moments of a source, with zero data on the walls."""
        scheme = self._scheme
        values = np.zeros((len(moments), scheme.size), complex)
        values[:, scheme.cell_slots] = moments
        skeleton, _ = self._solve_skeleton(Load(values, []))
        for cells, elimination, _ in self._batches:
            values[cells] = elimination.recover(values[cells], skeleton[scheme.dofs[cells]])
        return values[:, scheme.cell_slots]

    def solve(self, source: Source | None = None, *, incident: PlaneWave | None = None) -> Solution:
        """Solve the problem, with `source` or `incident` in place of its own where given."""
        if not self._is_open:
            raise InputError("This Solver is closed. Solve inside its `with` block.")
        problem, self._checked_load = self.problem, None  # the user's data may have changed since
        if source is not None:
            problem = replace(problem, source=source)
        if incident is not None:
            problem = replace(problem, incident=incident)
        return self._solve(share_warnings(self.problem, problem))

    def _solve(self, problem: Helmholtz) -> Solution:
        # The first solution accounts for the factorisation.
        seconds, self._seconds = self._seconds, {}
        with phase(seconds, "solve"):
            excitation, load = self._checked_load or self._load(problem)
            if (model := self._scheme.model).compartments.total > 1:
                driven = excitation.driven_cells()
                warn_of_silent_pieces(model, driven)
                self._check_cavities(model.compartments.having(driven))
            skeleton, residual = self._solve_skeleton(load)
        with phase(seconds, "recover"):
            u, q = self._recover(load, skeleton)
            if self._level.rounding:
                shifts = self._level.shifts(load, Fields(self._scheme, excitation, u, q, skeleton))
                skeleton += self._system.fixed_values([(self._scheme.dofs, shifts[:, None])])
                u, q = self._recover(load, skeleton)
            fields = Fields(self._scheme, excitation, u, q, skeleton)
        solution = Solution(
            problem, self._system.size, residual, seconds, fields, self._postprocess
        )
        if self._postprocess == "flux" and excitation.fields:
            _ = solution.u_star  # it reads the source, which may be another one later
        return solution if problem.incident is None else solution._as_total()

    def _recover(self, load: Load, skeleton: np.ndarray) -> tuple[fem.Function, fem.Function]:
        scheme = self._scheme
        u, q = solution_functions(scheme)
        u_dofs, q_dofs = u.function_space.dofmap.list, q.function_space.dofmap.list
        with collective(scheme.domain.comm):
            for cells, elimination, flux in self._batches:
                unknowns = elimination.recover(load.on(cells), skeleton[scheme.dofs[cells]])
                u.x.array[u_dofs[cells]] = unknowns[:, scheme.cell_slots]
                q.x.array.reshape(-1, scheme.domain.dim).T[:, q_dofs[cells]] = flux(unknowns)
        if not scheme.u_element.discontinuous:  # a rank may own a node that only ghost cells touch
            touched = np.zeros(len(skeleton), bool)
            touched[u_dofs[: scheme.domain.num_cells]] = True
            u.x.array[~touched] = skeleton[~touched]
        u.x.scatter_forward()
        q.x.scatter_forward()
        return u, q

    def close(self) -> None:
        """Release the factors. Solutions stay usable."""
        self._is_open = False
        self._batches.clear()
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def solve(
    problem: Helmholtz,
    degree: int = 1,
    *,
    tau: Penalty = "auto",
    method: str = "hdg",
    postprocess: str = "gradient",
    low_memory: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve a problem once. Collective. The arguments are those of `Solver`."""
    with Solver(
        problem,
        degree,
        tau=tau,
        method=method,
        postprocess=postprocess,
        low_memory=low_memory,
        petsc_options=petsc_options,
    ) as solver:
        return solver._solve(problem)

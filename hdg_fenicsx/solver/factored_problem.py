"""Solve a Helmholtz problem by static condensation: eliminate, solve, back-substitute.

A cell's unknowns are either interior ones y, which belong to it alone, or ones x on the skeleton,
which it shares with its neighbours. For HDG, y is q and u, and x is the trace û. For FEM, x is the
dofs on vertices, edges and faces. The cell's part of the system is

    | A    B | |y|   |f|
    | B^T  D | |x| = |g|

and a solve has three phases:

1. Eliminate. Form each cell's Schur complement S = D - B^T A^-1 B, and factor the sum of them or
   prepare to iterate on it. This is done once, when a `FactoredProblem` is created.
2. Solve. Find x from sum(S) x = sum(g - B^T A^-1 f), where the sums are over the cells.
3. Back-substitute. In each cell, y = A^-1 (f - B x).

`FactoredProblem.solve` runs phases 2 and 3, and may be called for one source after another.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dolfinx import fem

from hdg_fenicsx.diagnostics.mesh import coarse_cells
from hdg_fenicsx.diagnostics.run_checks import check_excitation, check_problem
from hdg_fenicsx.diagnostics.warning_log import WarningLog
from hdg_fenicsx.domain.cellwise_functions import set_cell_coefficients
from hdg_fenicsx.errors import InputError, ResonanceError
from hdg_fenicsx.forms.fem_scheme import FEMScheme
from hdg_fenicsx.forms.hdg_scheme import HDGScheme
from hdg_fenicsx.forms.loads import Excitation, Load, assemble_load
from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.linalg.direct.direct_solver import RESIDUAL_LIMIT
from hdg_fenicsx.linalg.iterative.iterative_solver import StallError
from hdg_fenicsx.linalg.skeleton_solver import SkeletonSolution
from hdg_fenicsx.penalty.rules import penalty_values
from hdg_fenicsx.planning.memory_estimate import require_solve_fits
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.planning.solver_choice import choose_solver
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.sources import split_source
from hdg_fenicsx.runtime.blas_threads import single_threaded_blas
from hdg_fenicsx.runtime.parallel import collective
from hdg_fenicsx.runtime.timing import phase
from hdg_fenicsx.solution.fields import DiscreteFields
from hdg_fenicsx.solution.open_boundary import reflecting_open_boundary
from hdg_fenicsx.solution.solution import Solution, total_field
from hdg_fenicsx.solver.condensed_system import CondensedSystem
from hdg_fenicsx.solver.mean_correction import MeanCorrection
from hdg_fenicsx.solver.resonance_checks import check_cavity
from hdg_fenicsx.solver.workspace import Workspace

# The largest residual that is accepted, with a warning, where rounding in the PML explains it. In
# hard ducts the error of the field was found to be up to five times the residual.
_MAX_PML_RESIDUAL = 1e-4


class FactoredProblem:
    """A problem whose cells are eliminated, ready to be solved for a source. Collective throughout.

    Args:
        problem: What to solve.
        workspace: Holds the options and the factors. This object is usable until the workspace is
            closed or given to another problem.
        log: Where warnings go.
        for_any_source: Whether sources other than the problem's own will be solved for.
        for_eigenmodes: Whether k is the shift of an eigensolver, and so may be near a resonance.

    Attributes:
        scheme: The discretisation.
    """

    @single_threaded_blas
    def __init__(
        self,
        problem: Helmholtz,
        workspace: Workspace,
        log: WarningLog,
        for_any_source: bool,
        *,
        for_eigenmodes: bool = False,
    ) -> None:
        domain, options = problem.domain, workspace.options
        cells, dim = domain.num_global_cells, domain.dim
        require_solve_fits(domain.comm, cells, dim, options, domain.are_simplices, for_any_source)
        self._options, self._log = options, log
        self._seconds: dict[str, float] = {}
        with phase(self._seconds, "setup"):
            scheme = checked_scheme(problem, options, log, for_eigenmodes=for_eigenmodes)
            self.scheme = scheme
            self._geometry_version = domain.geometry_version
            self._skeleton = skeleton = workspace.skeleton_for(scheme)
            self._mean_correction = MeanCorrection(scheme)
            # A compartment is a part of the domain that gaps or walls seal off from the rest.
            # One that loses no energy must be checked for a resonance before it is solved in.
            self._may_resonate = scheme.model.lossless_compartments()
            is_closed = bool(self._may_resonate.any())
            # Bad sources should fail before the factorisation, not after it.
            self._first_load = _, load = self._assemble_load(scheme.model.problem)
            has_stalled = workspace.has_stalled
            choice = choose_solver(scheme, options, for_any_source, is_closed, has_stalled)

        # Phase 1: eliminate.
        self._system = CondensedSystem(scheme, skeleton, workspace, choice, load, self._seconds)
        # With several compartments the check waits for `solve`, which knows the driven ones.
        if scheme.model.compartments.total == 1 and is_closed and not for_eigenmodes:
            with phase(self._seconds, "factor"):
                self._check_resonance(np.ones(1, bool))

    @single_threaded_blas
    def solve(self, variant: Helmholtz | None = None) -> Solution:
        """Return the solution of the problem, or of a `variant` of it.

        A variant may differ from the factored problem only in its source and its incident wave.
        """
        problem, options, log = self.scheme.model.problem, self._options, self._log
        if variant:
            problem = replace(variant, domain=problem.domain)  # which may have grown a PML
            variant.domain.update_geometry()
            if variant.domain.geometry_version != self._geometry_version:
                raise InputError(
                    "The mesh's nodes have moved since it was factored. Make a new Solver."
                )
        seconds, self._seconds = self._seconds, {}  # only the first solution is charged for phase 1

        # Phase 2: solve on the skeleton.
        with phase(seconds, "solve"):
            excitation, load = self._assemble_load(problem) if variant else self._first_load
            check_excitation(excitation, log)
            if (compartments := self.scheme.model.compartments).total > 1:
                self._check_resonance(compartments.containing(excitation.driven_cells))
            x, residual, passes = self._solve_skeleton(load)
            if residual > max(options.tolerance, self._mean_correction.noise_floor):
                message = (
                    f"Rounding leaves a relative residual of {residual:.1e}, which is above the "
                    f"tolerance of {options.tolerance:g}."
                )
                log.report([message], topic="residual")

        # Phase 3: back-substitute.
        with phase(seconds, "recover"):
            fields = self._back_substitute(excitation, load, x)
            if self._mean_correction.expected_shift:  # only at very low frequencies
                shifts = self._mean_correction.shifts(load, fields)
                x += self._skeleton.merge([(self.scheme.dofs, shifts[:, None])])
                fields = self._back_substitute(excitation, load, x)

        unknowns, solver = self._skeleton.size, self._system.choice.solver
        solution = Solution(
            problem, unknowns, residual, solver, passes, seconds, fields, options, log
        )
        if options.postprocess == "flux" and excitation.volume_sources:
            _ = solution.u_star  # this reads the volume source, which the user may change later
        if problem.incident is None:
            return solution
        log.report(
            reflecting_open_boundary(fields, options.accuracy), topic=reflecting_open_boundary
        )
        return total_field(solution)

    def solve_for_moments(self, moments: np.ndarray) -> np.ndarray:
        """Return the coefficients of u for a volume source f, with zero data on the walls.

        Args:
            moments: The integrals of f times each basis function of u. Like the result, it is an
                array of shape (cells, basis functions).
        """
        scheme, coefficients = self.scheme, np.empty(moments.shape, complex)
        load = Load(scheme, [(np.arange(len(moments)), scheme.local_cell_dofs, moments)], [])
        x = self._solve_skeleton(load).x
        for cells, u, _ in self._system.local_solver.back_substitute(load, x, with_flux=False):
            coefficients[cells] = u
        return coefficients

    def num_field_unknowns(self) -> int:
        """Return roughly the dimension of the space of u, which bounds the number of eigenmodes."""
        interior = self.scheme.domain.num_global_cells * self.scheme.num_interior
        return interior if self.scheme.form.is_hybrid else interior + self._skeleton.size

    def _assemble_load(self, problem: Helmholtz) -> tuple[Excitation, Load]:
        """Return the problem's sources and incident wave on the mesh, and the right-hand side."""
        excitation = Excitation(self.scheme.model, problem.source, problem.incident)
        with collective(problem.domain.comm):
            return excitation, assemble_load(self.scheme, excitation)

    def _solve_skeleton(self, load: Load) -> SkeletonSolution:
        """Return the skeleton's values x, their residual, and the passes of any iteration."""
        noise_floor, in_pml = (
            self._mean_correction.noise_floor,
            self._mean_correction.pml_noise_floor,
        )
        if self._system.choice.solver == "direct":  # an iteration that stops so early has stalled
            noise_floor = max(noise_floor, min(in_pml, _MAX_PML_RESIDUAL))
        try:
            return self._system.solve(load, noise_floor)
        except ResonanceError:
            if in_pml <= noise_floor or in_pml < RESIDUAL_LIMIT:
                raise
        raise StallError(
            f"k = {self.scheme.model.problem.k:.3g} is too small, on cells of this size, for "
            "rounding in the PML not to spoil the field. Check the units of k and the mesh, use "
            "larger cells or a lower degree, or end a duct with a port."
        )

    def _back_substitute(self, excitation: Excitation, load: Load, x: np.ndarray) -> DiscreteFields:
        """Compute u and q in every cell from the skeleton's values `x`, and return all three."""
        scheme = self.scheme
        u, q = solution_functions(scheme)
        with collective(scheme.domain.comm):
            for cells, u_values, q_values in self._system.local_solver.back_substitute(load, x):
                assert q_values is not None
                set_cell_coefficients(u, cells, u_values)
                set_cell_coefficients(q, cells, q_values)
        if not scheme.u_element.discontinuous:
            # A rank may own a dof that only its ghost cells touch, which the loop above has missed.
            # A continuous u is numbered like the skeleton, so the value is in x.
            is_set = as_mask(u.function_space.dofmap.list[: scheme.domain.num_cells], len(x))
            u.x.array[~is_set] = x[~is_set]
        u.x.scatter_forward()
        q.x.scatter_forward()
        return DiscreteFields(scheme, excitation, u, q, x)

    def _check_resonance(self, is_driven: np.ndarray) -> None:
        """Raise or warn if a lossless compartment in the mask `is_driven` is near a resonance.

        Each compartment is checked only once.
        """
        if (is_due := self._may_resonate & is_driven).any():
            cells = is_due[self.scheme.model.compartments.label]
            warnings = check_cavity(self.scheme, self.solve_for_moments, cells, self._options)
            self._log.report(warnings)
            self._may_resonate &= ~is_due


def solve_shots(
    problem: Helmholtz, workspace: Workspace, log: WarningLog, as_shots: bool
) -> Iterator[Solution]:
    """Yield the problem's solution or, `as_shots`, one for each of its point sources alone.

    All shots share one factorisation. Collective.
    """
    factored = FactoredProblem(problem, workspace, log, for_any_source=as_shots)
    if not as_shots:
        yield factored.solve()
    for source in split_source(problem.source)[1] if as_shots else ():
        yield factored.solve(replace(problem, source=source))


def create_scheme(problem: Helmholtz, options: SolverOptions, *, periodic: bool = False) -> Scheme:
    """Return the HDG or FEM discretisation of a problem. Collective.

    With `periodic`, the mesh stands for an infinite lattice, as in a dispersion analysis. The
    penalty tau then takes the domain to be infinitely large.
    """
    options.check_degree(problem.domain.dim)
    model = Model(problem, degree := int(options.degree), options.extra_order)
    domain = model.problem.domain
    if options.method == "fem":
        return FEMScheme(model)
    length = np.inf if periodic else domain.comm.allreduce(domain.volumes.sum()) ** (1 / domain.dim)
    with collective(domain.comm):
        k, density = model.medium.wave_number, model.medium.density
        tau = penalty_values(options.tau, domain, degree, k, density, length)
    if options.tau == "auto" and model.layer.is_shifted.any():
        # In the PML the phase hardly matters. An imaginary penalty, as in an upwind flux, lets the
        # cells there reflect several times less.
        tau = np.where(model.layer.is_shifted[:, None], 1j * abs(tau), tau)
    return HDGScheme(model, tau)


def checked_scheme(
    problem: Helmholtz, options: SolverOptions, log: WarningLog, *, for_eigenmodes: bool = False
) -> Scheme:
    """Return the discretisation of a problem, and log warnings of likely mistakes. Collective."""
    scheme = create_scheme(problem, options)
    check_problem(scheme.model, log)
    # A search for an accuracy or for eigenmodes judges for itself whether the mesh is too coarse.
    if not (options.accuracy or for_eigenmodes):
        log.report(coarse_cells(scheme, options), topic=("coarse", options.method, scheme.degree))
    return scheme


def solution_functions(scheme: Scheme) -> tuple[fem.Function, fem.Function]:
    """Return new DOLFINx functions for u and q, filled with zeros. Collective."""
    domain = scheme.domain
    q_element = reference.lagrange(domain.cell_type, scheme.degree, shape=(domain.dim,))
    u = fem.Function(domain.space(scheme.u_element), name="u")
    return u, fem.Function(domain.space(q_element), name="q")

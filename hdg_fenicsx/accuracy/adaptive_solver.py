"""Solve for a field to a requested accuracy.

Each round of the adaptive loop solves twice, at neighbouring degrees. The main solve is the one
that is returned. It has the higher degree, unless the user has fixed the degree below the method's
limit. The checking solve has the other degree, a weaker PML and, where possible, curved cells of
one order less. So the difference between the two shows the errors of the PML and of the geometry
as well as that of the polynomials.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.accuracy.a_posteriori_error import Snapshot, compare
from hdg_fenicsx.accuracy.adaptive_loop import AdaptiveLoop
from hdg_fenicsx.accuracy.outputs import ECHO, Outputs, echo_level, read_outputs
from hdg_fenicsx.accuracy.refinement_strategy import PML_UNCERTAINTY, Round
from hdg_fenicsx.accuracy.shots import Shots, solve_shots
from hdg_fenicsx.diagnostics.warning_log import WarningLog
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.planning.options import SolverOptions, is_given
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.pml.shapes import STRENGTH_RANGE
from hdg_fenicsx.runtime.parallel import on_any_rank
from hdg_fenicsx.runtime.timing import add_times, logger, phase
from hdg_fenicsx.solution.solution import Solution
from hdg_fenicsx.solver.workspace import Workspace

# These constants are rules of thumb.
# The iterative solver's tolerance is the accuracy over the first number, and over the number of
# times that a wave crosses the domain. It is at least the second number.
_TOLERANCE_MARGIN, _MIN_TOLERANCE = 100, 1e-10
# The strength of the PML in the checking solve, relative to that in the main solve.
_CHECKING_PML_STRENGTH = 0.75
# The PML's reflection counts as at most this, since the error inferred from it has a pole at 1.
_MAX_REFLECTION = 0.5
# Safety factors on the estimated error when the higher or the lower solve is returned. The first
# is larger, since that estimate rests wholly on an extrapolation.
_HIGHER_SAFETY, _LOWER_SAFETY = 2, 1.2
# However small the estimate, the two solves must agree to this many times the accuracy.
_MAX_DISAGREEMENT = 1.5
# Workspaces are kept between solves only if memory would hold this many times as many cells.
_REUSE_HEADROOM = 3
# An echo below this share of the pattern's peak is called faint, if it is not confirmed.
_FAINT_ECHO = 0.01

_PROBES = "the probes"
_ZERO_FIELD_WARNING = (
    "The field is zero. If a source is too narrow for any cell to see, make it a PointSource, or "
    "give the mesh small cells there."
)


class FieldResult(NamedTuple):
    """The main solve of a round.

    Attributes:
        solution: The solution, or the first shot's, with its `estimated_error`.
        probe_values: The field at the probes, with a row for each shot, and last any echo.
        echo_level: The echo over the peak of the far-field pattern, or 1 if there is no echo.
        echo_difference: The relative difference between the two solves' echoes, with no floor.
    """

    solution: Solution
    probe_values: np.ndarray
    echo_level: float
    echo_difference: float


class AdaptiveSolver(AdaptiveLoop[FieldResult]):
    """Solves one or more problems to an accuracy, and refines the discretisation as they need.

    All methods are collective.

    Args:
        problem: The problem to choose the first discretisation for. Problems that are solved later
            must have the same domain, and no shorter waves.
        options: The solver's options, which must include an accuracy.
        probes: The points at which the field will be read, as an array of shape (points, dim).
        log: Where warnings go.
        is_reused: Whether more solves will follow, as in a sweep, so that it pays to keep the
            numbering and the symbolic factorisation.
    """

    def __init__(
        self,
        problem: Helmholtz,
        options: SolverOptions,
        probes: np.ndarray,
        log: WarningLog,
        is_reused: bool = False,
    ) -> None:
        assert options.accuracy is not None
        self._accuracy, self._is_reused = options.accuracy, is_reused
        self._options, self._log, self._workspaces = options, log, dict[int, Workspace]()
        self._outputs, self._echo_level = Outputs(probes), 1.0
        super().__init__(problem, options, probes)

    def solve(self, problem: Helmholtz, outputs: Outputs) -> tuple[Solution, np.ndarray]:
        """Return the best solution that was found, and the probes' values for each shot.

        The solution's `estimated_error` is the largest among the field and the outputs. If that
        misses the accuracy, `self.limit` says why.
        """
        self._outputs = outputs
        best = self.meet_accuracy(problem)
        solution, values, echo_level, echo_difference = best.result
        if echo_level < _FAINT_ECHO and echo_difference > _MAX_DISAGREEMENT * self._accuracy:
            solution.estimated_error = max(solution.estimated_error or 0.0, echo_difference)
            below = -20 * math.log10(max(echo_level, 1e-300))
            faint = f"the echo, {below:.0f} dB below the far field's peak, is too faint to confirm"
            self.limit = f"{faint}: {self.limit}" if self.limit else faint
        elif self.limit and (output := best.comparison.worst_output):
            self.limit += f". The largest error is in {output}"
        if not on_any_rank(problem.domain.comm, solution.u_star.x.array.any()):
            self._log.report([_ZERO_FIELD_WARNING])
        solution.seconds, self.seconds = self.seconds, {}
        return solution, values

    def chosen(self, problem: Helmholtz) -> tuple[Helmholtz, SolverOptions]:
        """Return the problem and the options of the main solve on the present discretisation."""
        options = self._options
        if not is_given(options.degree):
            options = replace(options, degree=self.discretisation.degree + 1)
        if not is_given(options.tolerance):  # which a faint echo needs to be smaller
            margin = _TOLERANCE_MARGIN * self.chooser.crossings
            tolerance = self._accuracy * self._echo_level / margin
            options = replace(options, tolerance=max(tolerance, _MIN_TOLERANCE))
        return self._on_mesh(problem, self.discretisation.domain, pml_strength=1), options

    def _on_mesh(self, problem: Helmholtz, domain: Domain, pml_strength: float) -> Helmholtz:
        """Return the problem on another mesh, with the resolution's PML strength times this one."""
        if pml := problem.pml:
            pml_strength *= pml.strength * self.discretisation.resolution.pml_strength
            pml = replace(pml, strength=float(np.clip(pml_strength, *STRENGTH_RANGE)))
        return replace(problem, domain=domain, pml=pml)

    def solve_twice(self, problem: Helmholtz) -> Round[FieldResult]:
        """Run the checking solve and the main solve, and estimate the error of the main one."""
        current = self.discretisation
        main_problem, options = self.chosen(problem)
        degree, cells = current.degree, current.domain.num_global_cells
        main_is_higher = options.degree > degree
        logger.info(f"degrees {degree} and {degree + 1} on {cells:,} cells")
        check_problem = self._on_mesh(problem, current.lower_order_domain, _CHECKING_PML_STRENGTH)
        # The checking solve comes first, so that its solution is freed before the main solve.
        check_options = replace(options, degree=degree if main_is_higher else degree + 1)
        check = self._solve_once(check_problem, check_options)[1]
        shots, main = self._solve_once(main_problem, options)
        solution = shots.first
        with phase(self.seconds, "estimate"):
            lower, higher = (check, main) if main_is_higher else (main, check)
            in_pml, sources = solution.fields.model.layer.cells, self.chooser.source_zones
            comparison = compare(lower, higher, in_pml, sources, current.corner_rates)

        difference, geometry_error = comparison.difference, current.geometry_error
        # If the solves are far apart, the higher one cannot be trusted to be much better.
        ratio = max(comparison.error_ratio, min(difference, 1))
        if main.pml_reflection > difference / PML_UNCERTAINTY:
            # Where the main PML reflects R, one of relative strength s reflects R^s. An error of R
            # thus shows as a difference of R^s - R, which may be far smaller.
            reflection = min(main.pml_reflection, _MAX_REFLECTION)
            ratio = max(ratio, 1 / (reflection ** (_CHECKING_PML_STRENGTH - 1) - 1))
        # The error of the lower solve is the difference plus the error of the higher one.
        solve_error = difference * (ratio if main_is_higher else ratio + 1)
        solution.estimated_error = error = math.hypot(solve_error, geometry_error)
        logger.info(f"they differ by {difference:.1e}, so the error is about {error:.1e}")

        safety = _HIGHER_SAFETY if main_is_higher else _LOWER_SAFETY
        bound = math.hypot(safety * solve_error, geometry_error)
        excess = max(bound, difference / _MAX_DISAGREEMENT) / self._accuracy
        reflection = max(check.pml_reflection, main.pml_reflection)
        self._echo_level, echo_difference = echo_level(main.readings), 0.0
        if ECHO in main.readings and ECHO in check.readings:
            echo_difference = (
                main.readings[ECHO]._replace(floor=0.0).difference(check.readings[ECHO])
            )
        result = FieldResult(solution, shots.values, self._echo_level, echo_difference)
        return Round(current, result, excess, comparison, geometry_error, reflection)

    def _solve_once(self, problem: Helmholtz, options: SolverOptions) -> tuple[Shots, Snapshot]:
        """Solve at one degree, and return the shots with the snapshot to compare."""
        workspace = self._workspaces.setdefault(options.degree, Workspace(options))
        shots = solve_shots(problem, workspace, self._log, self._outputs)
        solution = shots.first
        cells = _REUSE_HEADROOM * problem.domain.num_global_cells
        if not (self._is_reused and self.chooser.fits(cells, self.discretisation.degree)):
            workspace.close()
        field = solution.u_star
        with phase(self.seconds, "estimate"):
            readings = read_outputs(solution, self._outputs)
        readings[_PROBES] = shots.probes
        if shots.echoes is not None:
            readings[ECHO] = shots.echoes
        # What the PML's cells reflect shows as a difference.
        reflection = max(each.far_side for each in shots.reflections)
        snapshot = Snapshot(solution.fields.model.domain, field, readings, reflection)
        add_times(self.seconds, solution.seconds)
        return shots, snapshot

    def close(self) -> None:
        """Release the workspaces of both degrees, with their factorisations."""
        while self._workspaces:
            self._workspaces.popitem()[1].close()

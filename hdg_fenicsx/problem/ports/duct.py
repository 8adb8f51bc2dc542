"""The boundary condition on a port: the Dirichlet-to-Neumann map of the duct beyond it.

Let s be the distance beyond the port. The duct's modes phi_m exp(-i beta_m s) travel or decay away
from the domain. They are orthonormal in the sense that (phi_m / rho, phi_n) is 1 or 0, where (,)
integrates over the port without conjugation. In the duct, u is a sum of these modes and of an
incoming wave u_in, a multiple of phi_0 exp(+i beta_0 s). So on the port

    du/dn + T u = 2 i beta_0 u_in,    where    T u = sum over m of i beta_m (u / rho, phi_m) phi_m.

T is the Dirichlet-to-Neumann map. The sum has all propagating modes, and the evanescent ones that
decay most slowly. For the remaining modes the port is a hard wall. `forms/boundary_terms.py` adds T
to the matrix, and `forms/loads.py` adds the right-hand side to the load.

Sources: C. I. Goldstein, A finite element method for solving Helmholtz type equations in waveguides
and other unbounded domains, Math. Comp. 39, 1982. J. B. Keller and D. Givoli, Exact non-reflecting
boundary conditions, J. Comput. Phys. 82, 1989.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points, format_point
from hdg_fenicsx.geometry.reference import Element
from hdg_fenicsx.problem.boundary_conditions import Wall
from hdg_fenicsx.problem.medium import Medium
from hdg_fenicsx.problem.ports.cross_section import CrossSection, Facets, Rim, ridge_rule
from hdg_fenicsx.problem.ports.duct_modes import DuctModes, find_modes, modes_of_a_point
from hdg_fenicsx.runtime.parallel import collective, global_offset, on_any_rank, on_root

# The numbers below are rules of thumb.
# The limit on a duct's propagating modes. The cost of finding and applying them grows quickly.
_MAX_PROPAGATING = 1000
# A port is flat if its normals differ by at most this many radians.
_FLATNESS_TOLERANCE = 0.02
# The estimated number of propagating modes is raised by this factor, in case it is too low.
_MODE_COUNT_MARGIN = 1.1
# Evanescent modes let a port be close to a step or a source. A duct gets this many, and this many
# more for each degree of the modes' element, since a higher degree aims at a smaller error.
_EVANESCENT_MODES, _EVANESCENT_MODES_PER_DEGREE = 12, 6

# A duct's facets, as indices among those of the whole port, with its modes and its tilt.
type _SolvedDuct = tuple[np.ndarray, DuctModes, float]


class Duct:
    """One connected part of a port, with the modes of the duct beyond it.

    Args:
        wall: The whole port.
        medium: The medium of the problem.
        element: The element of the modes on each facet.
        rows: The row in `modes.shapes` of each (cell, local facet), or -1 outside the duct.
        modes: The duct's modes, the same on all ranks.
        tilt: The angle in radians between the port's normal and the axis of a straight duct.

    Attributes:
        sides: This rank's part of the duct, as a mask of shape (cells, local facets).
    """

    def __init__(
        self,
        wall: Wall,
        medium: Medium,
        element: Element,
        rows: np.ndarray,
        modes: DuctModes,
        tilt: float,
    ) -> None:
        self.wall, self.modes, self.sides, self.tilt = wall, modes, rows >= 0, tilt
        self._medium, self._element, self._rows = medium, element, rows

    def points(self, degree: int) -> Iterator[Points]:
        """Return batches of quadrature points on the duct's facets, exact up to `degree`."""
        return self.wall.domain.facet_points(degree, self.sides)

    def moments(self, points: Points, basis: np.ndarray) -> np.ndarray:
        """Return (v / rho, phi_m) on each facet, with shape (cells, functions v, modes).

        `basis` holds the functions v at the points, with shape ([cells,] points, functions).
        """
        weights = points.dx / self._medium(points).density
        mode_basis = reference.tabulate(self._element, points.rule.points)
        return (basis.mT * weights[:, None]) @ mode_basis @ self._shapes(points)

    def amplitudes(self, field: Callable[[Points], np.ndarray], degree: int) -> np.ndarray:
        """Return the amplitude (u / rho, phi_m) of each mode in a field u. Collective.

        `field` gives u at a batch of points, and `degree` is the degree of the quadrature rule.
        """
        total, comm = np.zeros(len(self.modes.wave_numbers), complex), self.wall.domain.comm
        with collective(comm):
            for points in self.points(degree):
                total += self.moments(points, field(points)[..., None]).sum((0, 1))
        return comm.allreduce(total)

    def values(self, points: Points, amplitudes: np.ndarray) -> np.ndarray:
        """Return the sum of the modes with these amplitudes, with shape (cells, points).

        The points may be anywhere on the port. The sum is zero in the port's other ducts.
        """
        basis = reference.tabulate(self._element, points.rule.points)
        in_duct = self.sides[points.cells, points.facet, None]
        return in_duct * (self._shapes(points) @ amplitudes @ basis.T)

    @property
    def incoming(self) -> np.ndarray:
        """The modal amplitudes of the incoming wave. Only the fundamental's can be non-zero."""
        amplitudes = np.zeros(len(self.modes.wave_numbers), complex)
        amplitudes[0] = self.wall.condition.amplitude / self.modes.peak  # type: ignore[union-attr]
        return amplitudes

    def _shapes(self, points: Points) -> np.ndarray:
        """Return the modes' coefficients on the points' facets, as (cells, functions, modes)."""
        return self.modes.shapes[self._rows[points.cells, points.facet]]


def find_ducts(port: Wall, walls: Sequence[Wall], medium: Medium, degree: int) -> list[Duct]:
    """Split a port into its connected parts, and compute the modes of each. Collective.

    Rank 0 gathers the port, solves the eigenproblems and broadcasts the modes.

    Args:
        port: The wall that has the `Port` condition.
        walls: All walls of the problem. Those that meet the port become the walls of its ducts.
        medium: The medium of the problem.
        degree: The degree of the solution. The modes are one degree higher.
    """
    domain, cell = port.domain, reference.facet_type(port.domain.cell_type)
    if on_any_rank(domain.comm, (port.sides.any(1) & medium.layer.cells).any()):
        raise InputError(
            f"The port on {port.label} reaches into the PML. Give walls to the duct that it ends, "
            "or end an open waveguide with the PML alone."
        )
    geometry = reference.lagrange(cell, domain.geometry_degree, discontinuous=False)
    element = reference.lagrange(cell, degree + 1, discontinuous=False)
    rule_degree = 2 * (degree + 1 + domain.geometry_degree)
    facets = _gather(port, _sample_facets(port, medium, geometry, rule_degree))
    if domain.is_revolved:
        with collective(domain.comm):
            for points in port.points(0):
                if (aslant := abs(points.normal[0]) > _FLATNESS_TOLERANCE).any():
                    raise InputError(
                        f"An axisymmetric port must face along the axis, but {port.label} does "
                        f"not, at {points.describe(aslant)}. End a radial duct with a PML."
                    )
    if domain.dim == 1:  # each facet is a point, and a duct of its own
        media = on_root(domain.comm, lambda: np.hstack(facets[2:4]))  # density and wave number
        solved = [(np.array([i]), modes_of_a_point(*row), 0.0) for i, row in enumerate(media)]
    else:
        near = domain.sides_touching(port.sides)
        rim = _gather(port, _sample_rim(port, walls, medium, near, rule_degree))
        with collective(domain.comm):
            if domain.comm.rank == 0:
                section = CrossSection(geometry, element, rule_degree, Facets(*facets), Rim(*rim))
        solved = on_root(domain.comm, lambda: _solve_ducts(port.label, section))

    # Number the port's sides in the order in which they were gathered: by rank, by local facet, and
    # then by cell. The transposes put the local facet first.
    numbers, count = np.full(port.sides.shape, -1, np.int32), int(port.sides.sum())
    numbers.T[port.sides.T] = global_offset(domain.comm, count) + np.arange(count)
    ducts = []
    for members, modes, tilt in solved:
        rows = np.where(np.isin(numbers, members), np.searchsorted(members, numbers), -1)
        ducts.append(Duct(port, medium, element, rows, modes, tilt))
    return ducts


def _gather(port: Wall, batches: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Concatenate the batches of all ranks on rank 0, array by array. Collective.

    Each batch is a tuple of arrays. The other ranks get an empty list.
    """
    with collective(port.domain.comm):
        local_batches = list(batches)
    by_rank = port.domain.comm.gather(local_batches) or ()
    return [np.concatenate(arrays) for arrays in zip(*chain(*by_rank), strict=True)]


def _sample_facets(port: Wall, medium: Medium, geometry: Element, degree: int) -> Iterator[Facets]:
    """Yield this rank's facets of the port in batches, with the medium at quadrature points."""
    at_nodes = reference.evaluation_rule(reference.nodes(geometry))
    for points in port.points(degree):
        x = points.on_facet(at_nodes, points.facet or 0).x
        coefficients = medium(points)
        sampled = coefficients.density, coefficients.wave_number, points.circumference
        values = (np.broadcast_to(array, points.shape) for array in sampled)
        yield Facets(np.moveaxis(x, 0, 2), points.normal.mean(2).T, *values)


def _sample_rim(
    port: Wall, walls: Sequence[Wall], medium: Medium, near: np.ndarray, degree: int
) -> Iterator[Rim]:
    """Yield the admittance on the ridges of this rank's wall facets that touch the port.

    `near` marks the facets that share a vertex with the port, and has shape (cells, local facets).
    """
    domain = port.domain
    rule = ridge_rule(reference.facet_type(domain.cell_type), degree)
    # An empty batch gives the arrays their shapes even if no wall meets the port.
    yield Rim(np.zeros((0, domain.dim)), np.zeros((0, domain.dim)), np.zeros(0))
    for wall in (wall for wall in walls if not wall.is_port):
        for facet, is_selected in enumerate((wall.sides & near).T):
            if is_selected.any():
                points = Points(domain, np.flatnonzero(is_selected), rule, facet)
                admittance = np.full(points.shape, np.inf)
                if not wall.is_dirichlet:
                    admittance = wall.admittance(points, medium(points)) * points.circumference
                vectors = np.broadcast_arrays(points.x, points.normal)
                x, normal = (vector.reshape(domain.dim, -1).T for vector in vectors)
                yield Rim(x, normal, np.broadcast_to(admittance, points.shape).ravel())


def _solve_ducts(label: str, section: CrossSection) -> list[_SolvedDuct]:
    """Check each duct of a cross-section and compute its modes. Messages call the port `label`."""
    solved = []
    num_evanescent = _EVANESCENT_MODES + _EVANESCENT_MODES_PER_DEGREE * section.element.degree
    for duct in range(section.duct_of_facet.max() + 1):
        facets = np.flatnonzero(section.duct_of_facet == duct)
        normals, estimate = section.facets.normal[facets], section.num_propagating[facets].sum()
        angles = np.linalg.norm(normals - normals[0], axis=1)  # in radians, if they are small
        where = format_point(section.facets.nodes[facets[angles.argmax()]].mean(0))
        if angles.max() > _FLATNESS_TOLERANCE:
            raise InputError(
                f"A port must be flat, but {label} bends, as at {where}. Give each end of a duct "
                "a group of its own, without the walls."
            )
        if estimate > _MAX_PROPAGATING:
            raise InputError(
                f"About {estimate:,.0f} modes propagate through the port on {label}, past the "
                f"limit of {_MAX_PROPAGATING:,}. Check the units, or end so wide a duct with a PML."
            )
        if section.is_fixed[section.dofs[facets]].all():
            raise InputError(f"The port on {label} has no room for a mode at {where}. Refine it.")
        count = int(_MODE_COUNT_MARGIN * estimate) + num_evanescent
        solved.append((facets, find_modes(section, facets, count), section.tilt(facets)))
    return solved

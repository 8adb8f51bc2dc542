"""A problem resolved against its mesh: the medium in each cell and the condition on each facet."""

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.problem.boundary import Impedance, Wall, find_walls
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.medium import TIME_CONVENTION, Medium
from hdg_fenicsx.problem.sources import IncidentField, PlaneWave
from hdg_fenicsx.runtime.parallel import anywhere, collective, warn


class Model:
    """What the schemes of one degree need to know of a problem. Creating one is collective.

    Attributes:
        matrix_degree: The quadrature degree for cell matrices.
        source_degree: That for sources. Like the next, it does not depend on k, so that UFL data
            compiles once in a sweep.
        wall_degree: That for boundary integrals, which are few.
        absorbs: Whether anything takes energy out of the domain.
    """

    def __init__(self, problem: Helmholtz, degree: int) -> None:
        self.problem, self.degree = problem, degree
        self.domain = domain = problem.domain
        domain.follow_nodes()
        self.matrix_degree = 2 * (degree + domain.geometry_degree)
        self.source_degree = 2 * degree + 8
        self.wall_degree = 2 * degree + 14
        self.medium = Medium(
            domain,
            problem.k,
            problem.density,
            problem.refractive_index,
            problem.pml,
            self.matrix_degree,
        )
        self.walls = find_walls(domain, problem.boundary)
        absorbing = [self._absorbs(wall) for wall in self.walls]
        self.absorbs = any(absorbing) or not self.medium.is_lossless

    def _absorbs(self, wall: Wall) -> bool:
        if not isinstance(wall.condition, Impedance):
            return False
        comm = self.domain.comm
        with collective(comm):
            resistances = [wall.zeta(points).real for points in wall.points(self.wall_degree)]
        if anywhere(comm, any((values < 0).any() for values in resistances)):
            warn(comm, f"The {wall.zeta.name} feeds energy in. {TIME_CONVENTION}")
        return anywhere(comm, any(values.any() for values in resistances))

    def largest_kh(self) -> float:
        """The wave number times the diameter, in the worst cell. Collective."""
        kh = (abs(self.medium.wave_number) * self.domain.diameters).max(initial=0.0)
        return self.domain.comm.allreduce(float(kh), MPI.MAX)

    @property
    def outermost_cells(self) -> np.ndarray:
        """Which cells are in the PML or on an open boundary."""
        outermost = self.medium.in_pml.copy()
        for wall in self.walls:
            if wall.is_open:
                outermost |= wall.sides.any(1)
        return outermost

    def surroundings(self, purpose: str) -> tuple[complex, complex]:
        """The density and wave number of the unbounded medium around the mesh. Collective."""
        outermost, medium = self.outermost_cells, self.medium
        values = np.stack([medium.density[outermost], medium.wave_number[outermost]], axis=1)
        examples = np.concatenate(self.domain.comm.allgather(values[:1]))
        if not len(examples):
            raise InputError(
                f"{purpose} needs an open domain. Add a PML, or make the outer boundary open "
                "with an impedance condition that has no wall impedance."
            )
        if anywhere(self.domain.comm, not np.allclose(values, examples[0], rtol=1e-6, atol=0)):
            raise InputError(
                f"{purpose} needs one uniform medium in the PML and along the open boundaries, "
                "but the density or the refractive index varies there."
            )
        self._check_open_walls(purpose)
        return examples[0, 0], examples[0, 1]

    def _check_open_walls(self, purpose: str) -> None:
        """Refuse an obstacle that passes for an open boundary: part of it faces the centre."""
        centre = self.domain.bounds.mean(0)[:, None, None]
        with collective(self.domain.comm):
            for wall in (wall for wall in self.walls if wall.is_open):
                for points in wall.points(0):
                    inwards = ((points.x - centre) * points.normal).sum(0) < 0
                    if (inwards := inwards & ~self.medium.in_pml[points.cells, None]).any():
                        raise InputError(
                            f"{purpose} takes an impedance condition without a wall impedance to "
                            f"be open, but {wall.label} faces inwards at {points.describe(inwards)}"
                            ". Give obstacles a condition of their own; relative_impedance = 1 "
                            "makes one absorb."
                        )

    def incident_field(self, wave: PlaneWave) -> IncidentField:
        """The wave in the surrounding medium. Collective."""
        return IncidentField(wave, *self.surroundings("An incident wave"))

"""The boundary conditions, and the facets on which each one holds.

A *wall* is the set of facets on which one condition holds. A *side* is a facet as one cell sees it,
a (cell, local facet) pair. The rest of the package sees a condition through its `Wall`, which
reduces it to one of three kinds. Here q = -grad u / rho, and q.n is its outward component.

A fixed trace (`is_dirichlet`): u = g.
    The unknowns on the wall are set to the L2 projection of g.
An admittance Y and data g: -q.n + Y u = g / rho.
    `Neumann` has Y = 0. `Impedance` has Y = i k n / (rho zeta), where n is the refractive index.
    The matrix gains <Y u, v> if `is_impedance` is set, and the load gains <g / rho, v>.
A port's modes (`is_port`): du/dn + T u = g.
    T is the Dirichlet-to-Neumann map of the duct beyond the port. See `ports/duct.py`.

`forms/boundary_terms.py` adds these terms to the matrix, and `forms/loads.py` to the load. Neither
needs an edit for a new condition of the first two kinds.

To add such a condition, edit these places:

1. This file. Add a frozen dataclass that derives from `Condition` and has the data `g`. In
   `Wall.__init__`, add it to the type check and its message, and set `is_dirichlet` or
   `is_impedance` for it. For an admittance, also set `zeta` and `is_open` there. Unless you
   do, an outer wall counts as open, and an incident wave passes through it.
2. `__init__.pyi`, which makes it public, and the tables in docs/python.md and docs/method.md.
3. For case files: `cases/case_reader.py` parses the table, `cases/case.py` creates the condition,
   and `cases/set_up_summary.py` describes it.
4. If Y is not i k n / (rho zeta) with a `zeta` that is free of k, as for a Robin condition:
   `Wall.admittance`, and the code that reads `zeta` itself, which would otherwise see a `zeta`
   of 1. That is `Model.resistance_signs` and `diagnostics/medium.py` (loss and gain),
   `planning/a_priori_error.py` (absorption), and `sweeps/problem_signature.py` (resumed sweeps).
5. Only if it can be a perfectly hard or soft wall: `problem/image_planes.py`,
   `problem/open_space.py` and `eigenmodes/cavity_modes.py`. They test for the classes `Dirichlet`
   and `Neumann`, and accept no other wall as a mirror or around a cavity.

A condition that couples different facets, as a port does, takes more. It needs its own terms in the
two files of `forms/`, and a counterpart of each use of `is_port` and `Model.ducts`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hdg_fenicsx import checks
from hdg_fenicsx.domain.axisymmetric import axis_facets
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.physical_groups import THE_REST, Key
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.problem.data_change_guard import DataChangeGuard
from hdg_fenicsx.problem.data_sampling import Data, DataSampler
from hdg_fenicsx.problem.medium import Coefficients
from hdg_fenicsx.runtime.parallel import collective, on_any_rank

AXIS = "(the axis)"  # the key of the wall on the axis of an axisymmetric problem
# `isolates_most_cells` allows this many enclosed cells in any mesh, since a screen in a tiny mesh
# may well enclose most of them. A rule of thumb.
_MAX_ENCLOSED_CELLS = 4


class Condition:
    """The base class of `Dirichlet`, `Neumann`, `Impedance` and `Port`."""


@dataclass(frozen=True)
class Dirichlet(Condition):
    """The condition u = g. With g = 0 the wall is sound-soft."""

    g: Data = 0.0


@dataclass(frozen=True)
class Neumann(Condition):
    """The condition du/dn = g, with the outward normal. With g = 0 the wall is sound-hard."""

    g: Data = 0.0


@dataclass(frozen=True)
class Impedance(Condition):
    """The condition du/dn + i k n u / zeta = g, with the outward normal and refractive index n.

    Attributes:
        g: The right-hand side.
        relative_impedance: zeta, the wall's impedance divided by the medium's, rho c. If it is
            left out, zeta is 1 and an outer boundary is *open*: it stands for the unbounded medium
            around the mesh, and an incident wave passes through it.
    """

    g: Data = 0.0
    _: KW_ONLY
    relative_impedance: Data | None = None


@dataclass(frozen=True)
class Port(Condition):
    """A flat end of a duct, beyond which the duct goes on for ever with the same walls and media.

    Waves leave through a port without reflection.

    Attributes:
        amplitude: The amplitude of the fundamental mode that the port sends in. It is the mode's
            value at the place on the port where its modulus is largest.
    """

    amplitude: complex = 0.0

    def __post_init__(self) -> None:
        checks.finite("A port's amplitude", self.amplitude)


# The keys are names or numbers. They are typed Any because a type checker would not accept a
# dict[str, ...] as a Mapping[str | int, ...].
type Boundary = Condition | Mapping[Any, Condition]


class Wall:
    """A boundary condition, with the facets on which it holds on this rank.

    A wall lies either on the outer boundary or inside the domain. Inside, the condition holds on
    both sides of each facet, with each side's own normal and medium.

    Attributes:
        key: The name or number of the boundary, or `THE_REST` or `AXIS`.
        label: What messages call the wall.
        facets: A mask over this rank's facets.
        sides: A mask of shape (cells, local facets).
        g: The condition's data. For a port it is the incoming amplitude.
        zeta: The relative impedance, which is 1 unless the condition gives one.
        is_inner: Whether the wall lies inside the domain.
        is_screen: Whether u jumps across it, as it does at any inner wall but a Dirichlet one.
        is_open: Whether it stands for the unbounded medium around the mesh. See `Impedance`.
    """

    def __init__(
        self,
        key: Key,
        condition: Condition,
        domain: Domain,
        facets: np.ndarray,
        is_inner: bool,
        silent_cells: np.ndarray | None = None,
    ) -> None:
        special_labels = {THE_REST: "the unnamed boundary", AXIS: "the axis"}
        self.label = special_labels.get(str(key), f"boundary {key!r}")
        if not isinstance(condition, Dirichlet | Neumann | Impedance | Port):
            raise InputError(
                f"The condition on {self.label} must be Dirichlet(...), Neumann(...), "
                f"Impedance(...) or Port(...), not {condition!r}."
            )
        self.key, self.condition, self.domain = key, condition, domain
        self.facets, self.sides = facets, facets[domain.cell_facets]
        self.is_port, self.is_axis = isinstance(condition, Port), key == AXIS
        self.is_dirichlet = isinstance(condition, Dirichlet)
        self.is_impedance = isinstance(condition, Impedance)
        self.is_inner, self.is_screen = is_inner, is_inner and not self.is_dirichlet
        g = condition.amplitude if isinstance(condition, Port) else condition.g
        self.g = DataSampler(
            f"data g on {self.label}", g, domain, default=0.0, silent_cells=silent_cells
        )
        zeta = getattr(condition, "relative_impedance", None)
        self.is_open = self.is_impedance and zeta is None and not is_inner
        self.zeta = DataSampler(f"impedance of {self.label}", 1.0 if zeta is None else zeta, domain)
        self._guard = DataChangeGuard()

    def points(self, degree: int) -> Iterator[Points]:
        """Return batches of quadrature points on the wall, for a rule exact up to `degree`."""
        return self.domain.facet_points(degree, self.sides)

    def admittance(self, points: Points, medium: Coefficients) -> np.ndarray:
        """Return Y of the condition -q.n + Y u = g / rho, to broadcast to (cells, points).

        Y is zero except on impedance walls. In a PML it includes the stretch of the wall's area.
        """
        if not self.is_impedance:
            return np.zeros((1, 1))
        if ((zeta := self._guard.sample(self.zeta, points)) == 0).any():
            raise InputError(f"The {self.zeta.name} is zero. Use Dirichlet() for a soft wall.")
        return 1j * medium.wave_number / (medium.density * zeta) * medium.area_stretch(points)


def find_walls(
    domain: Domain, boundary: Boundary, silent_cells: np.ndarray | None = None
) -> list[Wall]:
    """Return the walls of a problem, in the same order on all ranks. Collective.

    Exterior facets that no key covers are sound-hard. A boundary that has both exterior and
    interior facets gives two walls. The axis of an axisymmetric problem is a wall of its own.
    The data g is zero in the cells of the mask `silent_cells`.
    """
    conditions = dict(boundary) if isinstance(boundary, Mapping) else {THE_REST: boundary}
    conditions.setdefault(THE_REST, Neumann())
    on_axis = axis_facets(domain)
    with collective(domain.comm):
        condition_of_facet = domain.boundaries.assign("boundary condition", conditions)
        walls = []
        for position, (key, condition) in enumerate(conditions.items()):
            facets = (condition_of_facet == position) & ~on_axis
            walls.append(
                Wall(key, condition, domain, facets & domain.is_exterior, False, silent_cells)
            )
            if key != THE_REST:  # "all the rest" never covers interior facets
                walls.append(
                    Wall(key, condition, domain, facets & ~domain.is_exterior, True, silent_cells)
                )
    walls.append(Wall(AXIS, Neumann(), domain, on_axis, False))
    walls = [wall for wall in walls if on_any_rank(domain.comm, wall.sides.any())]
    # Refuse a condition that has no wall because all its facets are on the axis. A sound-hard
    # condition is harmless there, since symmetry gives du/dn = 0 anyway.
    for position, (key, condition) in enumerate(conditions.items()):
        is_lost = key != THE_REST and all(wall.key != key for wall in walls)
        touches_axis = on_axis[condition_of_facet == position].any()
        if is_lost and condition != Neumann() and on_any_rank(domain.comm, touches_axis):
            raise InputError(
                f"Boundary {key!r} lies on the axis, which has no area and takes no condition."
            )
    for wall in walls:
        if wall.is_inner and wall.is_port:
            raise InputError(
                f"A port ends the domain, but {wall.label} runs inside it, from "
                f"{domain.describe_sides(wall.sides)}. Cut the mesh off there."
            )
        if wall.is_screen and isolates_most_cells(domain, wall.facets):
            raise InputError(
                f"Boundary {wall.key!r} runs inside the domain, between nearly all cells, as a "
                f"default tag does. Use {THE_REST!r} for the rest of the outer boundary."
            )
    return walls


def isolates_most_cells(domain: Domain, facets: np.ndarray) -> bool:
    """Return whether walls on the facets of a mask would isolate most cells. Collective.

    That happens if a mesh generator has given a default tag to every facet.
    """
    is_enclosed = (facets | domain.is_exterior)[domain.cell_facets].all(1)
    num_enclosed = domain.comm.allreduce(int(is_enclosed.sum()))
    return num_enclosed > max(_MAX_ENCLOSED_CELLS, domain.num_global_cells / 2)

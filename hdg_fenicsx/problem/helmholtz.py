"""The Helmholtz problem as the user states it.

`Helmholtz` only holds the statement and makes the checks that need no look at the cells.
`model.py` resolves it against the mesh.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

from dolfinx.mesh import Mesh

from hdg_fenicsx import checks
from hdg_fenicsx.domain.body import Body
from hdg_fenicsx.domain.domain import Domain, as_domain
from hdg_fenicsx.domain.physical_groups import THE_REST
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.bodies.shape import GROUND_NAME, OPEN_SPACE
from hdg_fenicsx.problem.boundary_conditions import Boundary, Impedance, Neumann
from hdg_fenicsx.problem.data_sampling import Data
from hdg_fenicsx.problem.pml.shapes import PML, CartesianPML, ConformalPML, RadialPML
from hdg_fenicsx.problem.sources import PlaneWave, Source

# Diagnostics test for this very object, to tell whether the user left `boundary` out.
DEFAULT_BOUNDARY = Impedance()


@dataclass(frozen=True)
class Helmholtz:
    """The problem -div(grad u / rho) - k^2 n^2 u / rho = f, with time going as exp(+i omega t).

    Data may be a number, a UFL expression, a Function, a callable of `x` as in
    `Function.interpolate`, or a dict of them by region, in which "*" means all other regions.
    `dataclasses.replace` makes a variant of a problem.

    Attributes:
        domain: A `Domain`, or a plain DOLFINx mesh, which is wrapped in one. It may also be a
            body from `read_body`, which has sound-hard faces by default and brings its own PML.
        k: The wave number where n = 1.
        source: The right-hand side f as data, a `PointSource`, or a list of these, which are added.
        boundary: One condition for the whole boundary, or a dict by boundary name or number.
            What a dict leaves out is sound-hard. By default the whole boundary is `Impedance()`.
        density: The density rho.
        refractive_index: The refractive index n. A negative imaginary part means loss.
        pml: A perfectly matched layer, which absorbs outgoing waves.
        incident: A wave that comes in through the PML or the open boundaries.
        axisymmetric: Whether a 2D mesh stands for a solid of revolution, with x as the radius and
            y as the axis. A point source on the axis is then a monopole.
    """

    domain: Domain
    k: float
    _: KW_ONLY
    source: Source = 0.0
    boundary: Boundary = DEFAULT_BOUNDARY
    density: Data = 1.0
    refractive_index: Data = 1.0
    pml: PML | None = None
    incident: PlaneWave | None = None
    axisymmetric: bool = False

    if TYPE_CHECKING:
        # This is the generated signature, except that `domain` may also be a plain mesh.
        def __init__(
            self,
            domain: Domain | Mesh,
            k: float,
            *,
            source: Source = ...,
            boundary: Boundary = ...,
            density: Data = ...,
            refractive_index: Data = ...,
            pml: PML | None = ...,
            incident: PlaneWave | None = ...,
            axisymmetric: bool = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", checks.positive("The wave number k", self.k))
        object.__setattr__(self, "domain", as_domain(self.domain))
        if not isinstance(self.pml, RadialPML | CartesianPML | ConformalPML | None):
            raise InputError(
                f"pml must be a ConformalPML, RadialPML or CartesianPML, not {self.pml!r}."
            )
        if isinstance(self.domain, Body):
            self._place_in_open_space(self.domain)
        if not isinstance(self.incident, PlaneWave | None):
            raise InputError(f"incident must be a PlaneWave, not {self.incident!r}.")
        if self.incident and len(self.incident.direction) != self.domain.dim:
            raise InputError(
                f"The mesh is {self.domain.dim}D, but the incident wave's direction is "
                f"{self.incident.direction}."
            )
        if not isinstance(self.axisymmetric, bool):
            raise InputError(f"axisymmetric must be True or False, not {self.axisymmetric!r}.")
        if self.axisymmetric:
            self._check_symmetry()

    def _place_in_open_space(self, body: Body) -> None:
        """Supply the PML around a body, and the conditions that the user has left out."""
        layer = ConformalPML(boundary=OPEN_SPACE)
        if self.pml is not None and replace(self.pml, strength=1.0) != layer:
            raise InputError("A body gets its own PML, which fits its mesh. Leave pml out.")
        given = self.boundary
        conditions = dict(given) if isinstance(given, Mapping) else {THE_REST: given}
        if given is DEFAULT_BOUNDARY:
            conditions = {}
        for key, condition in conditions.items():
            # On a body this is a wall that absorbs, and no way out into open space.
            if isinstance(condition, Impedance) and condition.relative_impedance is None:
                conditions[key] = replace(condition, relative_impedance=1.0)
        # With these named, a condition for all the rest holds on the body's faces alone.
        for name in (OPEN_SPACE, GROUND_NAME) if body.ground else (OPEN_SPACE,):
            conditions.setdefault(name, Neumann())
        object.__setattr__(self, "pml", self.pml or layer)
        object.__setattr__(self, "boundary", conditions)

    def _check_symmetry(self) -> None:
        """Raise `InputError` if the mesh, the incident wave or the PML cannot be axisymmetric."""
        if self.domain.dim != 2:
            raise InputError(f"An axisymmetric problem needs a 2D mesh, not {self.domain.dim}D.")
        if self.incident and self.incident.direction[0]:
            raise InputError(
                "In an axisymmetric problem the incident wave must run along the axis, (0, 1) or "
                f"(0, -1), and not along {self.incident.direction}."
            )
        if isinstance(self.pml, RadialPML) and self.pml.center and self.pml.center[0]:
            raise InputError(
                f"In an axisymmetric problem the PML's center must be on the axis, not at "
                f"{self.pml.center}."
            )


def require_problem(problem: Helmholtz) -> Helmholtz:
    """Return `problem`, or raise `InputError` if the user has passed anything but a `Helmholtz`."""
    if not isinstance(problem, Helmholtz):
        raise InputError(f"The problem must be a Helmholtz(domain, k, ...), not {problem!r}.")
    return problem

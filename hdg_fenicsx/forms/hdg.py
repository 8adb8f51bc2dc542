"""Zhu and Wu's hybridizable DG method, in UFL.

Find the broken fields q and u, and the trace û on the facets, such that

    -(C q, r) + (u, div r) - <û, r.n>            = 0
    (div q, v) - (m u, v) + <tau (u - û), v>     = (f, v)
    -<q.n + tau (u - û), mu> + <Y û, mu>_wall    = <g, mu>_wall

where <,> sums over the boundaries of all cells. In the paper C = 1, m = k^2 and Y = ik; a medium
or a PML changes only these three. With these signs the system is complex symmetric.
"""

from typing import NamedTuple

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, inner

from hdg_fenicsx.geometry import reference

type Expr = ufl.core.expr.Expr


class TraceSpace(NamedTuple):
    """The space of û on a submesh of all facets, and that submesh's link to the mesh."""

    space: fem.FunctionSpace
    entity_map: dolfinx.mesh.EntityMap

    def dofs_by_facet(self) -> np.ndarray:
        """The space's dofs in the order of the mesh's facets, which is the skeleton's."""
        facets = np.arange(len(self.space.dofmap.list), dtype=np.int32)
        return self.space.dofmap.list[
            self.entity_map.sub_topology_to_topology(facets, True)
        ].ravel()


def trace_element(cell: basix.CellType, degree: int) -> reference.Element:
    """The element of û. The facets of an interval are points, where it has degree 0."""
    return reference.lagrange(reference.facet_type(cell), degree)


def trace_space(mesh: dolfinx.mesh.Mesh, degree: int) -> TraceSpace:
    """Create the facet submesh and the space of û on it."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_entities(dim)
    facet_map = mesh.topology.index_map(dim)
    facets = np.arange(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    submesh, entity_map, _, _ = dolfinx.mesh.create_submesh(mesh, dim, facets)
    return TraceSpace(
        fem.functionspace(submesh, trace_element(mesh.basix_cell(), degree)), entity_map
    )


def cell_space(mesh: dolfinx.mesh.Mesh, degree: int) -> fem.FunctionSpace:
    """The broken space of (q, u)."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    elements = [reference.lagrange(cell, degree, shape=(dim,)), reference.lagrange(cell, degree)]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def penalty_function(mesh: dolfinx.mesh.Mesh) -> fem.Function:
    """A function that holds one tau for each cell and local facet."""
    facets = len(reference.facet_vertices(mesh.basix_cell()))
    return fem.Function(fem.functionspace(mesh, ("DG", 0, (facets,))))


class HDGForm:
    """The terms of the scheme. Each is a sum over the blocks (q, u) and û."""

    def __init__(self, cells: fem.FunctionSpace, traces: fem.FunctionSpace) -> None:
        self.mesh = cells.mesh
        spaces = ufl.MixedFunctionSpace(cells, traces)
        trial, self.u_hat = ufl.TrialFunctions(spaces)
        test, self.mu = ufl.TestFunctions(spaces)
        (self.q, self.u), (self.r, self.v) = ufl.split(trial), ufl.split(test)

    def cell_terms(
        self, compliance: Expr, mass: Expr, taus: Expr, dx: ufl.Measure, ds: ufl.Measure
    ) -> ufl.Form:
        """The left-hand side away from walls. `ds` runs over every facet of every cell."""
        q, u, u_hat, r, v, mu = self.q, self.u, self.u_hat, self.r, self.v, self.mu
        n, tau = ufl.FacetNormal(self.mesh), self._on_this_facet(taus)
        flux = dot(q, n) + tau * (u - u_hat)
        return (
            (-inner(compliance * q, r) + inner(u, div(r))) * dx
            - inner(u_hat, dot(r, n)) * ds
            + (inner(div(q), v) - inner(mass * u, v)) * dx
            + inner(tau * (u - u_hat), v) * ds
            - inner(flux, mu) * ds
        )

    def impedance_term(self, admittance: Expr, wall: ufl.Measure) -> ufl.Form:
        """The left-hand side on walls."""
        return inner(admittance * self.u_hat, self.mu) * wall

    def load(self, f: Expr, g: Expr, dx: ufl.Measure, wall: ufl.Measure) -> ufl.Form:
        """The right-hand side."""
        return inner(f, self.v) * dx + inner(g, self.mu) * wall

    def _on_this_facet(self, values: Expr) -> Expr:
        """Pick the component of the facet being integrated, which its reference normal tells."""
        normal = ufl.geometry.ReferenceNormal(self.mesh)
        normals = reference.scaled_normals(self.mesh.basix_cell())
        return sum(
            ufl.conditional(dot(normal, ufl.as_vector(n / np.linalg.norm(n))) > 0.99, 1, 0) * value
            for n, value in zip(normals, values, strict=True)
        )

"""The far-field pattern F, for which u ~ F(d) exp(-ikr) / r^((dim - 1) / 2) as r grows along d.

With a cut-off chi that is 1 around everything that radiates and 0 in the PML,

    F(d) = c * integral of grad(chi) . (w grad(u) - u grad(w)),    w = exp(ik d.x).

chi is piecewise linear and falls within the last layer of cells before the PML. Unlike Kirchhoff's
surface integral, this needs no surface in the mesh and averages out the error in q.
"""

import numpy as np
from dolfinx import fem

from hdg_fenicsx.domain.functions import values_at
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.runtime.parallel import collective, sum_shared


def far_field(
    excitation: Excitation, u: fem.Function, q: fem.Function, directions: np.ndarray
) -> np.ndarray:
    """The pattern along each of the unit vectors in the rows of `directions`. Collective."""
    model, domain = excitation.model, excitation.model.domain
    density, k = model.surroundings("A far field")
    linear = reference.lagrange(domain.cell_type, 1, broken=False)
    cutoff = find_cutoff(excitation)
    pattern = np.zeros(len(directions), complex)
    with collective(domain.comm):
        layer = np.flatnonzero(cutoff.any(1) & ~cutoff.all(1))
        degree = model.matrix_degree + 2
        for points in domain.cell_points(degree, layer, numbers_per_point=1 + len(directions)):
            slope = points.gradient(linear, cutoff[points.cells]) * points.dx
            flux = -density * (slope * values_at(q, points)).sum(0)
            along = np.tensordot(directions, slope * values_at(u, points), 1)
            waves = np.exp(1j * k * np.tensordot(directions, points.x, 1))
            pattern += (waves * (flux - 1j * k * along)).sum((1, 2))
    green = {
        1: 1 / (2j * k),
        2: np.exp(-0.25j * np.pi) / np.sqrt(8 * np.pi * k),
        3: 1 / (4 * np.pi),
    }
    return green[domain.dim] * domain.comm.allreduce(pattern)


def find_cutoff(excitation: Excitation) -> np.ndarray:
    """chi at each cell's vertices, if the problem has a far field. Collective."""
    model, domain = excitation.model, excitation.model.domain
    density, k = model.surroundings("A far field")
    dofmap = domain.space(reference.lagrange(domain.cell_type, 1, broken=False)).dofmap
    vertices = dofmap.list[: domain.num_cells]
    marks = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
    marks[vertices[model.outermost_cells]] = 1
    cutoff = (sum_shared(dofmap.index_map, marks) == 0)[vertices].astype(float)
    _check_empty(excitation, cutoff, density, k)
    return cutoff


def _check_empty(excitation: Excitation, cutoff: np.ndarray, density: complex, k: complex) -> None:
    """Refuse anything that radiates or scatters where the cut-off is below one."""
    model, domain, medium = excitation.model, excitation.model.domain, excitation.model.medium
    outside, is_cut = ~cutoff.all(1), ~cutoff[:, reference.facet_vertices(domain.cell_type)].all(2)
    near = outside & ~medium.in_pml
    same = np.isclose(medium.density, density, rtol=1e-6, atol=0)
    same &= np.isclose(medium.wave_number, k, rtol=1e-6, atol=0)
    culprits = {"another medium": near & ~same}
    for wall in model.walls:
        if not (wall.is_open and wall.g.is_zero):
            culprits[wall.label] = near & (wall.sides & is_cut).any(1)
    culprits["a source"] = outside & excitation.source_cells()
    with collective(domain.comm):
        for name, cells in culprits.items():
            if cells.any():
                raise InputError(
                    "A far field needs free space, a cell or two thick, before the PML or the open "
                    f"boundary, but {name} is there at {domain.describe_cell(cells.argmax())}."
                )

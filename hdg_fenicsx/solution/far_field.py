"""Compute the far-field pattern F, for which u ~ F(d) exp(-ikr) / r^((dim - 1) / 2) far along d.

Let chi be a cut-off function that is 1 around everything that radiates and 0 in the PML. Then

    F(d) = c * integral of grad(chi) . (w grad(u) - u grad(w)),    w = exp(ik d.x),

where c is the far-field amplitude of the free-space Green's function. This is the
Kirchhoff-Helmholtz surface integral, spread over a volume. It needs no surface in the mesh, and it
averages out the error in q = -grad(u) / rho. Here chi is of degree 1, and falls to 0 within the
last layer of cells before those in the PML or on the open boundary.

An image plane is a flat hard or soft wall that goes on for ever, such as a baffle or the ground.
With one, w includes its mirror images, so it meets the wall's condition and the wall adds nothing.
In an axisymmetric problem, w is replaced by its mean around the axis.
"""

import numpy as np
from dolfinx import fem

from hdg_fenicsx.domain.cellwise_functions import values_at
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.indexing import in_batches
from hdg_fenicsx.problem.boundary_conditions import Dirichlet, Neumann, Wall
from hdg_fenicsx.problem.image_planes import require_right_angles, with_images
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.sources import Wave
from hdg_fenicsx.runtime.parallel import collective, sum_shared

# These tolerances are rules of thumb, which allow for rounding in the user's data.
_GRAZING_COSINE = 1e-9  # a direction this little behind an image plane counts as along it
_MEDIUM_TOLERANCE = 1e-6  # the relative difference up to which two media count as the same
_PLANE_TOLERANCE = 1e-5  # how far a point on a plane may be from it, over the domain's extent
# The arrays that each point and each of its phases needs. They size batches to fit the CPU's cache.
_ENTRIES_PER_POINT, _ENTRIES_PER_PHASE = 64, 8


def far_field(
    excitation: Excitation, u: fem.Function, q: fem.Function, directions: np.ndarray
) -> np.ndarray:
    """Return F for each direction, or NaN for one that points behind an image plane. Collective.

    Args:
        excitation: The sources of the solve, on its mesh.
        u: The radiated or scattered field.
        q: Its flux, -grad(u) / rho.
        directions: Unit vectors, as an array of shape (directions, dim).
    """
    model, domain = excitation.model, excitation.model.domain
    density, k = model.exterior_medium("A far field")
    linear = reference.lagrange(domain.cell_type, 1, discontinuous=False)
    cutoff = find_cutoff(excitation)
    # w is a plane wave that travels along -d. Each direction has that wave and then its images.
    waves = [wave for d in directions for wave in with_images(Wave(-d, 1), k, model.image_planes)]
    wave_vectors = k * -np.reshape([wave.direction for wave in waves], (-1, domain.dim))
    integrate = _against_ring_waves if domain.is_revolved else _against_plane_waves
    integrals = np.zeros(len(waves), complex)
    with collective(domain.comm):
        layer = np.flatnonzero(cutoff.any(1) & ~cutoff.all(1))  # the cells in which chi varies
        degree = model.matrix_degree + 2  # a little more, since w is no polynomial
        for points in domain.cell_points(degree, layer, entries_per_point=_ENTRIES_PER_POINT):
            grad_chi = points.gradient(linear, cutoff[points.cells]) * points.dx
            # Each point stands for a monopole and a dipole, which have its quadrature weight.
            monopoles = -density * (grad_chi * values_at(q, points)).sum(0).ravel()
            dipoles = (grad_chi * values_at(u, points)).reshape(domain.dim, -1)
            x = points.x.reshape(domain.dim, -1)
            for some in in_batches(len(waves), _ENTRIES_PER_PHASE * len(monopoles)):
                integrals[some] += integrate(wave_vectors[some], x, monopoles, dipoles)
    # Add up each direction's images, whose number doubles with every plane.
    amplitudes = np.reshape([wave.amplitude for wave in waves], (-1, 2 ** len(model.image_planes)))
    pattern = (amplitudes * domain.comm.allreduce(integrals).reshape(amplitudes.shape)).sum(1)
    for plane in model.image_planes:
        pattern[directions @ plane.normal > _GRAZING_COSINE] = np.nan
    return greens_amplitude(domain, k) * pattern


def greens_amplitude(domain: Domain, k: complex | np.ndarray) -> complex | np.ndarray:
    """Return the far-field pattern of the free-space Green's function."""
    c = {1: 1 / (2j * k), 2: np.exp(-0.25j * np.pi) / np.sqrt(8 * np.pi * k), 3: 1 / (4 * np.pi)}
    return c[3 if domain.is_revolved else domain.dim]


def _against_plane_waves(
    k: np.ndarray, x: np.ndarray, monopoles: np.ndarray, dipoles: np.ndarray
) -> np.ndarray:
    """Return the sum of monopoles w - dipoles . grad(w) over the points, for each w = exp(i k.x).

    The wave vectors `k` have the shape (waves, dim). `x` and `dipoles` have (dim, points).
    """
    # One tangent gives both the cosine and the sine, in a fraction of the time of a complex exp.
    tangents = np.tan(k.real / 2 @ x)
    doubled = 2 / (1 + tangents * tangents)
    cosines, sines = doubled - 1, doubled * tangents
    strengths = np.c_[monopoles, dipoles.T].copy().view(float)  # real and imaginary parts in turn
    if k.imag.any():
        cosines, sines = np.exp(-k.imag @ x) * np.array([cosines, sines])
    sums = (cosines @ strengths).view(complex) + 1j * (sines @ strengths).view(complex)
    return sums[:, 0] - 1j * (k * sums[:, 1:]).sum(1)


def _against_ring_waves(
    k: np.ndarray, x: np.ndarray, monopoles: np.ndarray, dipoles: np.ndarray
) -> np.ndarray:
    """Return the sums of `_against_plane_waves` for w = J0(k_r r) exp(i k_z z).

    This w is the mean of exp(i k.x) around the axis. All vectors have the components (r, z).
    """
    from scipy import special  # slow to import

    k_r, k_z = np.real_if_close(k).T[:, :, None]
    kr, phase = k_r * x[0], np.exp(1j * k_z * x[1])
    # SciPy's j0 and j1 are quicker than jv, but take only real arguments.
    j0 = special.j0(kr) if np.isrealobj(kr) else special.jv(0, kr)
    j1 = special.j1(kr) if np.isrealobj(kr) else special.jv(1, kr)
    return ((j0 * (monopoles - 1j * k_z * dipoles[1]) + k_r * j1 * dipoles[0]) * phase).sum(1)


def find_cutoff(excitation: Excitation) -> np.ndarray:
    """Return the cut-off chi, as zeros and ones of shape (cells, vertices per cell). Collective.

    It is 0 at every vertex of a cell that is in the PML or on an open boundary.

    Raises:
        InputError: If the problem has no far field that can be computed in this way.
    """
    model, domain = excitation.model, excitation.model.domain
    density, k = model.exterior_medium("A far field")
    require_right_angles(model.image_planes, "A far field")
    dofmap = domain.space(reference.lagrange(domain.cell_type, 1, discontinuous=False)).dofmap
    vertices = dofmap.list[: domain.num_cells]
    marks = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
    marks[vertices[model.outermost_cells]] = 1
    cutoff = (sum_shared(dofmap.index_map, marks) == 0)[vertices].astype(float)
    _check_free_space(excitation, cutoff, density, k)
    return cutoff


def _check_free_space(excitation: Excitation, chi: np.ndarray, rho: complex, k: complex) -> None:
    """Raise an `InputError` if anything radiates or scatters where `chi` is below 1. Collective.

    `rho` and `k` are the density and the wave number of the unbounded medium around the mesh.
    """
    model, domain, medium = excitation.model, excitation.model.domain, excitation.model.medium
    # Find the cells, and the (cell, local facet) pairs, on which chi is below 1 somewhere.
    is_outer = ~chi.all(1)
    is_outer_side = ~chi[:, reference.facet_vertices(domain.cell_type)].all(2)
    must_be_free = is_outer & ~model.layer.cells
    is_same = np.isclose(medium.density, rho, rtol=_MEDIUM_TOLERANCE, atol=0)
    is_same &= np.isclose(medium.wave_number, k, rtol=_MEDIUM_TOLERANCE, atol=0)
    culprits = {"another medium": must_be_free & ~is_same}
    for wall in model.walls:
        if not (wall.is_axis or (wall.is_open and wall.g.is_zero)):
            sides = wall.sides & is_outer_side & must_be_free[:, None]
            culprits[wall.label] = _off_image_planes(model, wall, sides)
    culprits["a source"] = is_outer & excitation.source_cells()
    with collective(domain.comm):
        for name, cells in culprits.items():
            if cells.any():
                raise InputError(
                    "A far field needs free space, a cell or two thick, before the PML or the open "
                    f"boundary, but {name} is there at {domain.describe_cell(cells.argmax())}."
                )


def _off_image_planes(model: Model, wall: Wall, sides: np.ndarray) -> np.ndarray:
    """Return a mask of the cells at which images cannot account for the wall. Collective.

    They can where it lies on an image plane of its own kind, hard or soft, and has zero data. Only
    the (cell, local facet) pairs in the mask `sides` are looked at.
    """
    domain, is_off = model.domain, np.zeros(model.domain.num_cells, bool)
    sign = {Neumann: 1, Dirichlet: -1}.get(type(wall.condition))  # of the wall's reflection
    tolerance, planes = _PLANE_TOLERANCE * domain.extent, model.image_planes
    with collective(domain.comm):
        for points in domain.facet_points(4, sides):  # a few samples on each facet
            is_on = np.zeros(points.shape, bool)
            for plane in (plane for plane in planes if plane.sign == sign):
                is_on |= abs(np.tensordot(plane.normal, points.x, 1) - plane.offset) < tolerance
            is_off[points.cells] |= (~is_on | (wall.g(points) != 0)).any(1)
    return is_off

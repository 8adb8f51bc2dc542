"""Fill a picture with the field around a mesh whose fluid is only a thin shell.

Beyond the mesh every value is an integral over the whole body. So the computed field is evaluated
only on a coarse grid of pixels, with a rough rule, and a spline gives the other pixels. The
incident wave and the fields of point sources are then added exactly. The result is good to a few
per cent, which suits a picture. All functions here are collective.
"""

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.output.pixel_grid import Pixels
from hdg_fenicsx.solution.equivalent_sources import EquivalentSources
from hdg_fenicsx.solution.exterior_field import exterior_field
from hdg_fenicsx.solution.fields import DiscreteFields

# These are rules of thumb. The fluid is a thin shell if this share of the bodies' facets is in
# cells that touch the PML, or if the bodies span this share of the fluid's width.
_THIN_SHARE = 0.75
# How far the picture reaches beyond the fluid, as a share of its size. The first of these is taken
# that needs at most this many values of the Green's function, which is a few seconds' work.
_MARGINS, _MAX_PAIRS = (0.5, 0.25, 0.1), 2e8
# The coarse grid has this many points per wavelength, and at least this many along its longer side.
_POINTS_PER_WAVELENGTH, _MIN_POINTS = 5, 60
_RING_COST = (
    40  # about how many values a ring's Green's function takes, before it is many waves long
)


def surrounding_box(fields: DiscreteFields) -> np.ndarray | None:
    """Return the corners of the box to draw, or None if the picture is to show the mesh alone."""
    model, domain = fields.model, fields.model.domain
    if model.problem.pml is None or domain.dim == 1:
        return None
    try:
        sources = EquivalentSources(fields, "A picture", _rough_degree(fields))
    except InputError:  # the problem has no open space
        return None
    space = sources.space
    comm, sides = domain.comm, space.obstacle_sides | model.medium.interface_sides()
    sides &= model.is_exterior_medium(space.density, space.wave_number)[
        :, None
    ]  # the fluid's side of each
    num_outer, num_sides = comm.allreduce(np.array([sides[model.outer_cells].sum(), sides.sum()]))
    if not num_sides:
        return None
    fluid, obstacles = (
        _box_around(fields, nodes)
        for nodes in (domain.cell_nodes[~model.layer.cells], domain.vertices_of(sides))
    )
    size = np.ptp(fluid, axis=0).max()
    if max(num_outer / num_sides, np.ptp(obstacles, axis=0).max() / size) < _THIN_SHARE:
        return None
    num_poles = comm.allreduce(sum(np.prod(patches.points.shape) for patches in sources.patches()))
    cost = num_poles * 2 ** len(space.planes)
    if domain.is_revolved:
        cost *= _RING_COST + abs(space.wave_number) * fluid[1, 0]
    for margin in _MARGINS:
        box = domain.bounds.copy()
        box[:, :2] = fluid[:, :2] + margin * size * np.array([[-1], [1]])
        if domain.is_revolved:
            box[0, 0] = 0
        widths, spacing = np.ptp(box[:, :2], axis=0), _spacing(fields, box)
        if cost * np.prod(widths / spacing) <= _MAX_PAIRS:
            return box
    return None


def field_around(fields: DiscreteFields, pixels: Pixels, box: np.ndarray) -> np.ndarray:
    """Return the field at the pixels beyond the fluid, and NaN at all others, as shape (nx, ny).

    It includes the fields of all point sources, but no incident plane wave.
    """
    from scipy.interpolate import RectBivariateSpline  # slow to import

    model, shape = fields.model, pixels.x.shape[1:3]
    x = pixels.x.reshape(-1, *shape)
    in_mesh = (pixels.located.count > 0).reshape(shape)
    in_pml = model.layer.holds(pixels.located, x.reshape(len(x), -1).T).reshape(shape)
    # A pixel outside the mesh is inside a body if the nearest part of the mesh is fluid.
    is_beyond = _from_nearest(in_pml, in_mesh) & in_mesh.any()
    for plane in model.image_planes:
        is_beyond &= plane.depth(x) < 0

    counts = np.ptp(box[:, :2], axis=0) / _spacing(fields, box) + 4  # a cubic spline needs four
    rows, columns = (
        np.unique(np.linspace(0, size - 1, int(count)).round().astype(int))
        for size, count in zip(shape, counts, strict=True)
    )
    grid = np.ix_(rows, columns)
    values = pixels.located.evaluate(fields.u).reshape(shape)[grid]
    if not (chosen := is_beyond[grid]).any():
        return np.full(shape, np.nan, complex)
    at = x[:, *grid][:, chosen]
    values[chosen] = exterior_field(fields, at.T, _rough_degree(fields))
    if source_field := fields.excitation.source_field:
        values[chosen] -= source_field(at)[0]
    values = _from_nearest(values, ~np.isnan(values))
    real, imaginary = (
        RectBivariateSpline(rows, columns, part)(*map(np.arange, shape))
        for part in (values.real, values.imag)
    )
    field = np.where(is_beyond, real + 1j * imaginary, np.nan)
    if source_field:
        field[is_beyond] += source_field(x[:, is_beyond])[0]
    return field


def _from_nearest(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Return an image in which each pixel has the value of the nearest one that is known."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    return values[*distance_transform_edt(~is_known, return_distances=False, return_indices=True)]


def _box_around(fields: DiscreteFields, nodes: np.ndarray) -> np.ndarray:
    """Return the lower and the upper corner of the box around all ranks' nodes."""
    domain = fields.model.domain
    x = domain.mesh.geometry.x[nodes.ravel(), : domain.dim]
    corners = np.array(domain.comm.allgather([x.min(0, initial=np.inf), x.max(0, initial=-np.inf)]))
    return np.array([corners[:, 0].min(0), corners[:, 1].max(0)])


def _spacing(fields: DiscreteFields, box: np.ndarray) -> float:
    """Return the spacing of the coarse grid."""
    wavelength = 2 * np.pi / abs(fields.model.exterior_medium("A picture")[1])
    return min(wavelength / _POINTS_PER_WAVELENGTH, np.ptp(box[:, :2], axis=0).max() / _MIN_POINTS)


def _rough_degree(fields: DiscreteFields) -> int:
    """Return a quadrature degree that follows the phase across a typical cell on a wall."""
    model, domain = fields.model, fields.model.domain
    cells = model.sides_of(model.walls).any(1) & ~model.layer.cells
    phases = (abs(model.medium.wave_number) * domain.diameters)[cells]
    total, count = domain.comm.allreduce(np.array([phases.sum(), len(phases)]))
    return round(total / max(count, 1)) + 2

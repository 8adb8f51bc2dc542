"""Evaluate the field beyond the mesh, as the sum over the poles of `equivalent_sources.py`.

A facet's quadrature rule fails for a point that is close to it, since the Green's function is then
nearly singular. Such a facet is mapped to the unit square, and sampled at a tensor grid of Gauss
points. The square is halved along each axis, again and again, until every part is far enough from
the point. The poles in a part are interpolated from those in its parent, as they vary smoothly.
Cells and the facets of 2D meshes are treated alike, with one axis more or less.
"""

from functools import cache

import basix
import numpy as np

from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.indexing import in_batches
from hdg_fenicsx.problem.greens_function import GreensFunction
from hdg_fenicsx.problem.image_planes import with_mirrored_points
from hdg_fenicsx.runtime.parallel import collective
from hdg_fenicsx.solution.equivalent_sources import EquivalentSources, Patches, Poles
from hdg_fenicsx.solution.fields import DiscreteFields

# These are rules of thumb. A patch is far enough from a point if its centre is this many of its
# radii away. It is halved at most this often, by its dimension; a cell's singularity is weak.
_FAR_RADII = 2.2
_MAX_HALVINGS = {0: 0, 1: 24, 2: 12, 3: 2}
_EXTRA_NODES = 3  # along each axis, since interpolation needs more than integration does
# The arrays that a pole needs, and a pair of a pole and a point. They size the batches.
_ENTRIES_PER_POLE, _ENTRIES_PER_PAIR = 256, 16


def exterior_field(fields: DiscreteFields, x: np.ndarray, degree: int | None = None) -> np.ndarray:
    """Return the field at the rows of `x`, which lie in the PML or outside the mesh. Collective.

    It includes the fields of all point sources, but no incident plane wave. `degree` is as for
    `EquivalentSources`.
    """
    sources, model = EquivalentSources(fields, "A point beyond the mesh", degree), fields.model
    green = model.greens_function("A point beyond the mesh")
    # By reciprocity, mirroring the points does the same as mirroring the poles.
    images, signs = with_mirrored_points(x, sources.space.planes)
    targets, values = images.T, np.zeros(len(images), complex)
    with collective(model.domain.comm):
        poles = Poles(*(array[..., None, :] for array in sources.point_sources()))
        for some in in_batches(len(values), _ENTRIES_PER_PAIR * poles.monopoles.size):
            values[some] += _field_of(green, poles, targets[:, some, None])
        for patches in sources.patches():
            values += field_of_patches(green, patches, targets)
    return (signs * model.domain.comm.allreduce(values)).reshape(-1, len(x)).sum(0)


def _field_of(green: GreensFunction, poles: Poles, targets: np.ndarray) -> np.ndarray:
    """Return the field of poles at targets that broadcast with them, summed over the last axis."""
    value, gradient = green(poles.x, targets)
    return (poles.monopoles * value + (poles.dipoles * gradient).sum(0)).sum(-1)


def field_of_patches(green: GreensFunction, patches: Patches, targets: np.ndarray) -> np.ndarray:
    """Return the field of a batch of patches, at targets of shape (dim, points)."""
    poles, values = patches.poles(patches.points), np.zeros(targets.shape[1], complex)
    near_pairs = [np.zeros((2, 0), int)]
    for part in in_batches(len(poles.monopoles), _ENTRIES_PER_POLE * patches.points.shape[1]):
        few = Poles(*(array[..., part, :] for array in poles))
        for some in in_batches(len(values), len(few.monopoles)):
            is_near = _is_near(few.x[:, None], targets[:, some, None])
            values[some] += _field_of_far_patches(green, few, targets[:, some], ~is_near)
            near_pairs.append(np.nonzero(is_near) + np.array([[some.start], [part.start]]))
    target, patch = np.concatenate(near_pairs, axis=1)
    if len(target):
        near, rows = np.unique(patch, return_inverse=True)
        points, count = patches.points, patches.degree // 2 + _EXTRA_NODES
        cell = points.geometry.cell_type
        rule = _tensor_rule(cell if points.facet is None else reference.facet_type(cell), count)
        fine = patches.poles(Points(points.geometry, points.cells[near], rule, points.facet))
        densities = Poles(fine.x, fine.monopoles / rule.weights, fine.dipoles / rule.weights)
        for pairs in in_batches(len(target), _ENTRIES_PER_PAIR * len(rule.weights)):
            chosen = Poles(*(array[..., rows[pairs], :] for array in densities))
            at = targets[:, target[pairs]]
            np.add.at(values, target[pairs], _field_by_halving(green, chosen, at, rule, count))
    return values


def _field_of_far_patches(
    green: GreensFunction, poles: Poles, targets: np.ndarray, is_far: np.ndarray
) -> np.ndarray:
    """Return the field at each target of the patches that the mask (targets, patches) selects."""
    values = np.empty(targets.shape[1], complex)
    batches = in_batches(len(values), _ENTRIES_PER_PAIR * poles.monopoles.size)
    if green.is_revolved:
        rings = Poles(*(array[..., None, :, :] for array in poles))
        for some in batches:
            values[some] = (
                _field_of(green, rings, targets[:, some, None, None]) * is_far[some]
            ).sum(1)
        return values
    # G depends only on |x - y|, so all sums over the poles x are products of matrices.
    x, monopoles, dipoles = poles.flattened()
    x, y = x - x[:, :1], targets - x[:, :1]  # against cancellation far from the origin
    x_terms = np.vstack([(x * x).sum(0), np.ones(x.shape[1]), -2 * x])
    y_terms = np.c_[np.ones(len(values)), (y * y).sum(0), y.T]
    moments = np.c_[(dipoles * x).sum(0), dipoles.T]
    for some in batches:
        r = np.sqrt(np.maximum(y_terms[some] @ x_terms, green.min_distance**2))
        value, slope = green.radial(len(x), r)
        if not is_far[some].all():
            is_near = np.repeat(~is_far[some], poles.monopoles.shape[1], axis=1)
            value[is_near] = slope[is_near] = 0
        sums = (slope * (1 / r)) @ moments
        values[some] = value @ monopoles + sums[:, 0] - (sums[:, 1:] * y.T[some]).sum(1)
    return values


def _is_near(x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return whether targets are too close to patches, whose points are on the last axis of x."""
    centres = x.mean(-1)
    squared_radii = ((x - centres[..., None]) ** 2).sum(0).max(-1)
    return ((targets - centres) ** 2).sum(0) < _FAR_RADII**2 * squared_radii


def _field_by_halving(
    green: GreensFunction, poles: Poles, targets: np.ndarray, rule: reference.Rule, count: int
) -> np.ndarray:
    """Return the field of each patch at its own target.

    The `rule` has `count` points along each axis. The poles have the shape (patches, points), and
    lack its weights, which vanish at a vertex and so would magnify the error of interpolation.
    """
    values, owners = np.zeros(targets.shape[1], complex), np.arange(targets.shape[1])
    weights, num_axes = np.tile(rule.weights, (len(owners), 1)), rule.points.shape[1]
    for_values, for_weights = _halving_matrices(count)
    for remaining in range(_MAX_HALVINGS[num_axes], -1, -1):
        is_near = _is_near(poles.x, targets[:, owners]) & (remaining > 0)
        x, monopoles, dipoles = (array[..., ~is_near, :] for array in poles)
        far, done = (
            Poles(x, monopoles * weights[~is_near], dipoles * weights[~is_near]),
            owners[~is_near],
        )
        np.add.at(values, done, _field_of(green, far, targets[:, done, None]))
        if not is_near.any():
            break
        poles = Poles(*(_halve(array[..., is_near, :], for_values, num_axes) for array in poles))
        weights = _halve(weights[is_near], for_weights, num_axes)
        owners = np.repeat(owners[is_near], 2**num_axes)
    return values


def _halve(samples: np.ndarray, matrix: np.ndarray, num_axes: int) -> np.ndarray:
    """Turn samples of shape (..., patches, points) into those on the patches' 2^num_axes parts."""
    count, leading, size = len(matrix), samples.shape[:-2], samples.shape[-1]
    for _ in range(num_axes):
        # Interpolate along the last axis, and make it the first, so that each axis has its turn.
        halves = (samples.reshape(-1, count) @ matrix).reshape(-1, size // count, 2 * count)
        samples = halves.mT.reshape(*leading, -1, size)
    return samples


@cache
def _halving_matrices(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that interpolate from Gauss points to those in each half of the interval.

    Both have the shape (count, 2 count). The second is for quadrature weights times a polynomial.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count)
    old, new = (
        np.polynomial.legendre.legvander(t, count - 1)
        for t in (nodes, np.r_[nodes - 1, nodes + 1] / 2)
    )
    matrix = np.linalg.solve(old.T, new.T)
    return matrix, matrix / weights[:, None] * np.tile(weights, 2) / 2


@cache
def _tensor_rule(cell: basix.CellType, count: int) -> reference.Rule:
    """Return a tensor grid of Gauss points, collapsed by Duffy's map if the cell is a simplex."""
    dim = basix.geometry(cell).shape[1]
    nodes, weights = np.polynomial.legendre.leggauss(count)
    indices = np.indices((count,) * dim).reshape(dim, -1)
    points, products = (nodes[indices] + 1) / 2, (weights[indices] / 2).prod(0)
    for axis in range(1, dim) if reference.is_simplex(cell) else ():
        room = 1 - points[:axis].sum(0)
        points[axis], products = points[axis] * room, products * room
    return reference.Rule(points.T.copy(), products)

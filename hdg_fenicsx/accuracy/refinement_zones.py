"""Refine a mesh locally: around point sources, around cells with a large error, and at corners.

A refinement zone is a point with a cell size. A cell may be as large as that size plus its distance
from the point, so the cells grow geometrically away from it.
"""

from typing import NamedTuple, Self

import numpy as np

from hdg_fenicsx.accuracy.corner_singularities import GRADING_RATIO
from hdg_fenicsx.domain.derived_meshes import refine_together
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.locate_points import locate_or_snap
from hdg_fenicsx.meshing.refine import Refinement
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.sources import source_positions
from hdg_fenicsx.runtime.parallel import gather_rows, global_max, on_any_rank

# These constants are rules of thumb.
_NEAREST_ZONES = 8  # how many zones are checked for each cell
# The ball around a point source in which no accuracy is promised has a radius of at most the
# domain's extent over the first number. A probe can shrink it by at most the second.
_EXTENT_OVER_RADIUS, _MAX_RADIUS_SHRINKAGE = 20, 1000
# A cell is marked if its error indicator is above this many times the mean, or this share of all.
_MARK_OVER_MEAN, _MARK_SHARE = 10, 0.1
# Local refinement pays only if the marked cells hold more than this share of the indicators' sum.
_MIN_MARKED_SHARE = 0.6
# How many times smaller marked cells become, by dimension. In 3D that makes about 16 of each.
_SIZE_REDUCTION = {1: 4, 2: 4, 3: 2.5}
# Zones stay this many times above the smallest size allowed, since bisection overshoots.
_MIN_SIZE_MARGIN = 4


class RefinementZones(NamedTuple):
    """Points around which the cells must be small. All ranks hold all of them.

    Attributes:
        x: The points, of shape (zones, dim).
        sizes: The largest cell diameter that is allowed at each point.
    """

    x: np.ndarray
    sizes: np.ndarray

    def join(self, other: Self | None) -> Self:
        """Return these zones together with the others, if there are any."""
        if other is None:
            return self
        return self._replace(x=np.r_[self.x, other.x], sizes=np.r_[self.sizes, other.sizes])

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances from each point to its few nearest zones, and those zones' sizes.

        Both arrays have a row for each point, with the nearest zone first. If there are no zones,
        the distance is infinite.
        """
        if not len(self.x):
            return np.full((len(points), 1), np.inf), np.zeros((len(points), 1))
        from scipy.spatial import KDTree  # slow to import

        count = min(_NEAREST_ZONES, len(self.x))
        distances, zones = KDTree(self.x).query(points, 1 + np.arange(count))
        return distances, self.sizes[zones]

    def max_diameters(self, centres: np.ndarray, diameters: np.ndarray) -> np.ndarray:
        """Return the largest diameter that the zones allow each cell, given centres in rows."""
        distances, sizes = self.nearest(centres)
        return (sizes + np.maximum(distances - diameters[:, None] / 2, 0)).min(1)


def zones_at_sources(model: Model, probes: np.ndarray) -> RefinementZones:
    """Return a zone at each point source. Collective.

    The field is singular at a source, so no accuracy is promised in a ball around it. The radius is
    a quarter of a wavelength, or less in a small domain, or half the distance to the nearest of the
    `probes` if that is less still. The zone's cell size is half of the radius.
    """
    domain, x = model.domain, source_positions(model.domain, model.problem.source)
    k = np.zeros(len(x))
    if len(x):
        # Take the largest |k| of the cells that contain each source, on any rank.
        located = locate_or_snap(domain, x)
        np.maximum.at(k, located.point, abs(model.medium.wave_number[located.cell]))
        k = np.max(domain.comm.allgather(k), axis=0)
        # The zone of a source outside the mesh matters only if it is close by.
        k[located.count == 0] = global_max(domain.comm, abs(model.medium.wave_number))
    radii = np.minimum(np.pi / 2 / k, domain.extent / _EXTENT_OVER_RADIUS)
    to_probe = RefinementZones(probes, np.zeros(len(probes))).nearest(x)[0][:, 0]
    return RefinementZones(x, np.clip(to_probe / 2, radii / _MAX_RADIUS_SHRINKAGE, radii) / 2)


def zones_of_large_error(domain: Domain, indicators: np.ndarray) -> RefinementZones | None:
    """Return a zone at each cell whose error indicator is far above the mean. Collective.

    Return None if those cells do not hold most of the error, so that refining them would not help.
    """
    total = domain.comm.allreduce(indicators.sum())
    marked = indicators > min(_MARK_OVER_MEAN / domain.num_global_cells, _MARK_SHARE) * total
    if not domain.comm.allreduce(indicators[marked].sum()) > _MIN_MARKED_SHARE * total:
        return None
    local = domain.centres.T[marked], domain.diameters[marked] / _SIZE_REDUCTION[domain.dim]
    return RefinementZones(*(np.concatenate(domain.comm.allgather(part)) for part in local))


def refine_meshes(
    meshes: list[Domain],
    sizes: np.ndarray,
    zones: RefinementZones,
    ridges: np.ndarray,
    layers: np.ndarray,
    min_size: float,
) -> list[Domain]:
    """Bisect cells until they are small enough, and then grade them towards corners. Collective.

    Args:
        meshes: Meshes with the same cells, which differ only in the nodes of curved ones.
        sizes: The largest diameter allowed within each of this rank's cells.
        zones: Places where the cells must be smaller still.
        ridges: The global vertex numbers of the corners (edges in 3D), one in each row.
        layers: How many layers of geometrically graded cells each of the `ridges` gets.
        min_size: The length below which neither zones nor grading may take the cells.

    Returns:
        The meshes, all refined alike, or `meshes` itself if no refinement is needed.
    """
    domain, h = meshes[0], meshes[0].diameters
    zones = zones._replace(sizes=np.maximum(zones.sizes, _MIN_SIZE_MARGIN * min_size))
    is_too_large = h > np.minimum(sizes, zones.max_diameters(domain.centres.T, h))
    if not (on_any_rank(domain.comm, is_too_large.any()) or layers.any()):
        return meshes
    sizes = gather_rows(domain.comm, sizes)  # rank 0 refines the whole mesh

    def too_large(mesh: Refinement) -> np.ndarray:
        h, centres = mesh.lengths(mesh.cells.edges()).max(1), mesh.x[mesh.cells.vertices].mean(1)
        return h > np.minimum(sizes[mesh.cells.parents], zones.max_diameters(centres, h))

    def refine(mesh: Refinement) -> None:
        while (marked := too_large(mesh)).any():
            mesh.bisect(marked)
        mesh.grade(layers, GRADING_RATIO, min_size)

    return refine_together(meshes, ridges, refine)

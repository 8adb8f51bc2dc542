"""Define `Domain`: a distributed DOLFINx mesh with named regions and boundaries.

A region is a named set of cells, and a boundary is a named set of facets, which may lie inside the
domain. A side is a facet as one cell sees it, that is, a (cell, local facet) pair. An interior
facet has two sides, and an exterior facet has one. Sets of sides are passed around as boolean masks
of shape (cells, facets per cell).

Arrays over cells cover only the cells that this rank owns. Arrays over facets cover its owned and
then its ghost facets, in DOLFINx's local numbering. The cells' sizes, Jacobians and quadrature
points come from the base class `Cells`.
"""

import zlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem, geometry

from hdg_fenicsx.domain.collisions import build_trees
from hdg_fenicsx.domain.physical_groups import Groups
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.cells import Cells
from hdg_fenicsx.geometry.coordinate_frame import Frame
from hdg_fenicsx.geometry.quadrature_points import Points, format_point
from hdg_fenicsx.meshing.mesh_arrays import Group, Provenance
from hdg_fenicsx.runtime.parallel import collective, global_max, on_any_rank, sum_shared

CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class MeshRecipe(NamedTuple):
    """What is needed to mesh a gmsh script or a CAD file again.

    These are the arguments that `read_mesh` was given, and the file's checksum at that time.
    """

    path: Path
    size: float | None
    order: int | None
    unit: str | None
    checksum: int | None


class BodyMesh(NamedTuple):
    """What a mesh of the fluid around a body was made for.

    Attributes:
        size: The cell size, if the user has given one.
        degree: The polynomial degree that the cells were chosen for.
        geometry_error: The relative error of the field from the facets' distance to the true shape.
    """

    size: float | None
    degree: int
    geometry_error: float


class Conformity(NamedTuple):
    """What `check_conformity` has found out about how the cells of a mesh are joined.

    Attributes:
        num_pieces: The number of connected components, on all ranks together.
        piece_of_cell: The component that each owned cell is in.
        slits: The indices of the boundaries along which cells touch throughout without sharing
            their facets. gmsh's Crack plugin makes such boundaries, for example.
    """

    num_pieces: int
    piece_of_cell: np.ndarray
    slits: list[int]


class GrownLayer(NamedTuple):
    """The cells that have been added around a mesh, to hold a perfectly matched layer.

    Attributes:
        cells: Whether each owned cell is one of them.
        offsets: The vector to each of their vertices from the original boundary, with a row for
            each node of the mesh.
    """

    cells: np.ndarray
    offsets: np.ndarray


class Domain(Cells):
    """A DOLFINx mesh with named regions and boundaries. Creating one is collective.

    Args:
        mesh: A mesh of one cell type, of the same dimension as the space that it lies in.
        cell_tags: Tags on cells. The cells with the same value form a region.
        facet_tags: Tags on facets. The facets with the same value form a boundary.
        region_names: A mapping from values of `cell_tags` to names.
        boundary_names: A mapping from values of `facet_tags` to names.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        *,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        region_names: Mapping[int, str] | None = None,
        boundary_names: Mapping[int, str] | None = None,
    ) -> None:
        _require_supported_mesh(mesh)
        topology = mesh.topology
        owned = mesh.geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
        super().__init__(mesh.ufl_domain().ufl_coordinate_element(), mesh.geometry.x, owned)
        self.mesh = mesh
        self.comm: MPI.Comm = mesh.comm
        self.num_global_cells: int = topology.index_map(self.dim).size_global
        # Where a 1D or 2D mesh lies in the 3D space of its file.
        self.frame = Frame(tuple(range(self.dim)))
        # What the reader learnt about the file, such as its format.
        self.provenance = Provenance()
        # The curved surfaces of a CAD model that the mesh approximates by straight facets.
        self.faceted_surfaces: list[Group] = []
        # The meshes of the same shape that this one was derived from. Their UFL data is valid here.
        self.equivalent_meshes: list[ufl.Mesh] = []
        self.geometry_version = 0  # counts the times that the user has moved nodes
        self.recipe: MeshRecipe | None = None  # set by `read_mesh` if it has run gmsh
        self.around_body: BodyMesh | None = None  # set if the mesh was made for a `Body`
        self.conformity: Conformity | None = None  # set by `check_conformity`
        self.grown_layer: GrownLayer | None = None  # set by `extrude_together`
        self._spaces: dict[reference.Element, fem.FunctionSpace] = {}

        topology.create_entities(self.dim - 1)
        topology.create_connectivity(self.dim, self.dim - 1)
        self.facet_map = topology.index_map(self.dim - 1)
        facets = topology.connectivity(self.dim, self.dim - 1).array
        per_cell = len(reference.facet_vertices(self.cell_type))
        # The facet number of each side, of shape (cells, facets per cell).
        self.cell_facets: np.ndarray = facets.reshape(-1, per_cell)[: self.num_cells]

        num_facets = self.facet_map.size_local + self.facet_map.num_ghosts
        local_counts = np.bincount(self.cell_facets.ravel(), minlength=num_facets)
        cells_per_facet = sum_shared(self.facet_map, local_counts)
        # A mask of the facets that have only one cell, counted over all ranks.
        self.is_exterior: np.ndarray = cells_per_facet == 1
        with collective(self.comm):
            self.compute_geometry()
            if (is_bad := (cells_per_facet[self.cell_facets] > 2).any(1)).any():
                raise InputError(
                    f"More than two cells share a facet near {self.describe_cell(is_bad.argmax())}"
                    ": cells overlap or are repeated. Remove the duplicates and mesh again."
                )
        self._check_folds()
        self._checksum = zlib.crc32(mesh.geometry.x)  # lets `update_geometry` notice moved nodes

        regions = self._groups_from_tags(cell_tags, self.dim, region_names or {})
        # Regions list owned cells only.
        regions = [g._replace(members=g.members[g.members < self.num_cells]) for g in regions]
        self.regions = Groups("region", self.num_cells, regions)
        boundaries = self._groups_from_tags(facet_tags, self.dim - 1, boundary_names or {})
        self.boundaries = Groups("boundary", num_facets, boundaries)

    def _groups_from_tags(
        self, tags: dolfinx.mesh.MeshTags | None, dim: int, names: Mapping[int, str]
    ) -> list[Group]:
        """Return a group for each value that the tags have on any rank. Collective.

        The members are this rank's owned and ghost entities of dimension `dim` with that value.
        """
        if tags is None:
            return []
        if tags.dim != dim:
            raise InputError(f"Expected tags of dimension {dim}, but these have {tags.dim}.")
        index_map = self.mesh.topology.index_map(dim)
        groups = []
        for number in sorted(set().union(*self.comm.allgather(np.unique(tags.values).tolist()))):
            marked = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32)
            marked[tags.find(number)] = 1
            members = np.flatnonzero(sum_shared(index_map, marked))  # tags may omit ghosts
            groups.append(Group(number, names.get(number, ""), members))
        return groups

    def update_geometry(self) -> None:
        """Recompute and check the cells' geometry if the nodes have moved. Collective.

        A user may change `mesh.geometry.x` in place at any time, for example to scale it to metres.
        """
        checksum = zlib.crc32(self.mesh.geometry.x)
        if on_any_rank(self.comm, checksum != self._checksum):
            # No checksum is -1, so if the checks below fail, the next call repeats them.
            self._checksum = -1
            for cached in ("bounds", "largest_diameter", "search_trees"):
                vars(self).pop(cached, None)
            self.geometry_version += 1
            self.recipe = None  # meshing the file again would not give the moved shape
            with collective(self.comm):
                self.compute_geometry()
            self._check_folds()
            self._checksum = checksum

    def with_other_nodes(self, x: np.ndarray) -> "Domain":
        """Return a copy that integrates over cells with the nodes `x`. Collective.

        It shares the DOLFINx mesh, whose own nodes stay in place, and so all function spaces.
        """
        other = self.copy_with_nodes(x)
        with collective(self.comm):
            other.compute_geometry()
        other._check_folds()
        return other

    def _check_folds(self) -> None:
        """Raise `InputError` if two neighbours lie on the same side of their facet. Collective.

        The outward unit normals of a facet's two cells should cancel. At a fold they are equal, so
        their sum has length 2.
        """
        sums = np.zeros((len(self.is_exterior), self.dim))
        for points in self.facet_points(0, ~self.exterior_sides):
            for column, component in zip(sums.T, points.normal, strict=True):
                np.add.at(column, self.facets_at(points), component[:, 0])
        sums = sum_shared(self.facet_map, sums.ravel(), self.dim).reshape(-1, self.dim)
        with collective(self.comm):
            if (folded := ((sums**2).sum(1) > 1)[self.cell_facets].any(1)).any():
                raise InputError(
                    f"The mesh folds over itself at {self.describe_cell(folded.argmax())}: a cell "
                    "is turned inside out and overlaps its neighbour. Mesh again."
                )

    @cached_property
    def bounds(self) -> np.ndarray:
        """The corners of the mesh's bounding box, of shape (2, dim). Collective at first use."""
        return self._bounding_box(self.mesh.geometry.x[:, : self.dim].T)

    @property
    def extent(self) -> float:
        """The longest edge of the mesh's bounding box. Collective at first use."""
        return float(np.ptp(self.bounds, axis=0).max())

    def _bounding_box(self, x: np.ndarray) -> np.ndarray:
        """Return the lower and upper corner of the box around all ranks' `x`. Collective."""
        local_box = x.min(1, initial=np.inf), x.max(1, initial=-np.inf)
        lower, upper = zip(*self.comm.allgather(local_box), strict=True)
        return np.array([np.min(lower, 0), np.max(upper, 0)])

    def describe_extent(self, x: np.ndarray) -> str:
        """Return the bounding box of all ranks' points as text, for a message. Collective.

        `x` holds this rank's points, and has the shape (dim, points).
        """
        box = self._bounding_box(x)
        box[abs(box) < 1e-12 * abs(self.bounds).max()] = 0  # print rounding errors as 0
        return " to ".join(map(format_point, box))

    def facets_at(self, points: Points) -> np.ndarray:
        """Return the facet number for each cell of a batch from `facet_points`."""
        return self.cell_facets[points.cells, points.facet]

    def vertices_of(self, sides: np.ndarray) -> np.ndarray:
        """Return the node numbers of the vertices of each side in a mask, one side in each row."""
        cell, facet = np.nonzero(sides)
        return self.cell_nodes[cell[:, None], reference.facet_vertices(self.cell_type)[facet]]

    def sides_touching(self, sides: np.ndarray) -> np.ndarray:
        """Return a mask of all sides that share a vertex with a side in this mask. Collective."""
        marked = np.zeros(len(self.mesh.geometry.x), np.int32)
        marked[self.vertices_of(sides)] = 1
        is_marked = sum_shared(self.mesh.geometry.index_map(), marked) > 0
        return is_marked[self.cell_nodes[:, reference.facet_vertices(self.cell_type)]].any(2)

    def global_vertices(self) -> np.ndarray:
        """Return the global node numbers of each cell's vertices, with shape (cells, vertices)."""
        vertices = self.cell_nodes[:, : len(basix.geometry(self.cell_type))]
        numbers = self.mesh.geometry.index_map().local_to_global(vertices.ravel())
        return numbers.reshape(vertices.shape)

    def describe_sides(self, sides: np.ndarray) -> str:
        """Return the bounding box of the sides in a mask as text, for a message. Collective."""
        nodes = self.vertices_of(sides).ravel()
        return self.describe_extent(self.mesh.geometry.x[nodes, : self.dim].T)

    def area(self, sides: np.ndarray) -> float:
        """Return the total area, or length in 2D, of the facets in a mask of sides. Collective.

        The mask must hold both sides of an interior facet, since each counts for half of it.
        """
        exterior, interior = (
            sum(points.dx.sum() for points in self.facet_points(2, sides & subset))
            for subset in (self.exterior_sides, ~self.exterior_sides)
        )
        return self.comm.allreduce(exterior + interior / 2)

    def neighbour_values(self, values: np.ndarray) -> np.ndarray:
        """Return, for each side, the value of the cell on the other side of the facet. Collective.

        `values` has an entry for each owned cell, and the result has the shape (cells, facets per
        cell). An exterior side gets its own cell's value. Booleans come back as integers.
        """
        # Add up the values of each facet's two cells, on whichever ranks, and subtract this cell's.
        column = values.astype(np.result_type(values, np.int64))[:, None]
        sums = np.zeros(len(self.is_exterior), column.dtype)
        np.add.at(sums, self.cell_facets, column)
        neighbours = sum_shared(self.facet_map, sums)[self.cell_facets] - column
        return np.where(self.exterior_sides, column, neighbours)

    @cached_property
    def largest_diameter(self) -> float:
        """The mesh size h: the largest diameter of any cell. Collective at first use."""
        return global_max(self.comm, self.diameters)

    @cached_property
    def search_trees(self) -> list[geometry.BoundingBoxTree]:
        """The bounding box trees of the owned cells, for locating points."""
        return build_trees(self.mesh, self, np.arange(self.num_cells))

    @property
    def exterior_sides(self) -> np.ndarray:
        """The mask of the sides without a neighbouring cell, of shape (cells, facets per cell)."""
        return self.is_exterior[self.cell_facets]

    def space(self, element: reference.Element) -> fem.FunctionSpace:
        """Return the function space of `element`, shared by all solves. Collective at first use."""
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.mesh, element)
        return self._spaces[element]


def as_domain(domain: Domain | dolfinx.mesh.Mesh) -> Domain:
    """Return a `Domain` unchanged, or wrap a plain DOLFINx mesh in one without groups."""
    return domain if isinstance(domain, Domain) else Domain(domain)


def _require_supported_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Raise `InputError` unless `mesh` is a kind of DOLFINx mesh that the solver can use."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(
            f"The domain must be a Domain or a DOLFINx mesh, not {mesh!r}. read_mesh reads a file."
        )
    names = [cell_type.name for cell_type in mesh.topology._cpp_object.cell_types]
    if len(names) > 1 or names[0] not in CELL_TYPES:
        raise InputError(
            f"The mesh has {' and '.join(names)} cells, but needs just one of these types: "
            f"{', '.join(CELL_TYPES)}."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            f"The mesh has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space, and waves on "
            "curves or curved surfaces are not supported. If it is flat, create it with "
            f"gdim={mesh.topology.dim}."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision nodes. Create it with dtype=np.float64.")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise InputError("The mesh has no cells.")

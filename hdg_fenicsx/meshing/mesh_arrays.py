"""A whole mesh as plain arrays on one rank, with its groups and a record of where it came from."""

from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np

from hdg_fenicsx.geometry.coordinate_frame import Frame


class Faceting(NamedTuple):
    """The error of straight facets on a curved surface of the CAD model, in dimensionless form.

    Attributes:
        gap: The mean distance from the facets to the surface, divided by the surface's length in
            2D or by the square root of its area in 3D.
        area_error: The fraction of its cross-section that a pipe with such facets would lose.
    """

    gap: float
    area_error: float


class Group(NamedTuple):
    """A set of cells or facets with a number, a name or both, like a physical group of gmsh.

    Groups may overlap.

    Attributes:
        number: The group's tag, or None if it has only a name.
        name: The group's name, or "" if it has only a number.
        members: The cells or facets. The class that holds the group says how they are indexed.
        detached: Whether the file lists facets in this group that are not facets of any cell.
        faceting: None for the user's groups. If it is set, the group was made only to record
            the straight facets on one curved surface, and this is their error.
    """

    number: int | None
    name: str
    members: np.ndarray
    detached: bool = False
    faceting: Faceting | None = None

    @property
    def label(self) -> str:
        """The group's name and number for messages, such as 'inlet' (3)."""
        if self.number is None:
            return repr(self.name)
        return f"{self.name!r} ({self.number})" if self.name else str(self.number)


@dataclass
class Provenance:
    """Facts about the source of a mesh, which later messages and remeshing depend on.

    Attributes:
        notes: Messages that tell the user how the mesh was read, though nothing need be wrong.
        warnings: Messages about things that are likely to be wrong.
        num_cells_left_out: The number of cells that were dropped for being in no physical group.
            gmsh drops them when other cells are in one.
        is_cracked: Whether a script duplicated nodes on purpose, with gmsh's Crack plugin.
        can_remesh: Whether the mesh was generated from geometry alone, and so can be generated
            again with other cell sizes.
        is_curved: Whether that geometry has curved lines or surfaces.
        is_filled_surface: Whether the file held a closed surface, whose inside was meshed.
        is_axisymmetric: Whether the file declares axisymmetric elements.
        cad_script: For a CAD file, the start of a gmsh script that loads it in the same unit.
        lacks_unit: Whether the mesh was read without a unit of length.
        suffix: The file suffix that identifies the format, such as ".msh".
        name: The name of the mesh in messages, which is usually its path.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    num_cells_left_out: int = 0
    is_cracked: bool = False
    can_remesh: bool = False
    is_curved: bool = False
    is_filled_surface: bool = False
    is_axisymmetric: bool = False
    cad_script: str = ""
    lacks_unit: bool = False
    suffix: str = ""
    name: str = ""

    @property
    def left_out_hint(self) -> str:
        """A sentence to append to a message that space without cells may explain, or else ""."""
        if self.is_filled_surface:
            return (
                " The mesh fills the inside of the file's closed surface. For sound around it, use "
                "read_body, or body = in place of mesh = in a case file."
            )
        if not self.num_cells_left_out:
            return ""
        return (
            f" The script's {self.num_cells_left_out:,} cells in no physical group are left out; "
            "to keep them, give them a group or set Mesh.SaveAll = 1."
        )


@dataclass
class MeshArrays:
    """A whole mesh of cells of one type and order, before it is distributed over the ranks.

    Attributes:
        cell_type: The shape of the cells.
        degree: The order of their geometry.
        x: The coordinates, with shape (nodes, dimension).
        cells: The node indices in Basix's order, with shape (cells, nodes per cell).
        regions: The groups of cells. Their members are indices into `cells`.
        boundaries: The groups of facets. Their members are vertex indices, with shape
            (facets, vertices per facet).
        frame: How the axes of `x` lie in the file's three-dimensional space.
        provenance: What is known of the source of the mesh.
    """

    cell_type: basix.CellType
    degree: int
    x: np.ndarray
    cells: np.ndarray
    regions: list[Group] = field(default_factory=list)
    boundaries: list[Group] = field(default_factory=list)
    frame: Frame | None = None
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def vertices(self) -> np.ndarray:
        """The vertex indices, with shape (cells, vertices per cell)."""
        return self.cells[:, : len(basix.geometry(self.cell_type))]


def fingerprints(nodes: np.ndarray) -> np.ndarray:
    """Return a pseudo-random 64-bit integer for each node index, the same in every call.

    The sum over a set of nodes is a hash of that set, whatever their order. So equal cells or
    facets can be found by comparing single integers.
    """
    return np.random.PCG64(0).random_raw(int(nodes.max(initial=0)) + 1)[nodes]


def position_hashes(x: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each row of doubles. Sorting these is quicker than sorting rows."""
    hashes = np.zeros(len(x), np.uint64)
    for column in x.T:
        hashes ^= (column + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
        for multiplier in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # the mixing of SplitMix64
            hashes = (hashes ^ hashes >> np.uint64(31)) * np.uint64(multiplier)
    return hashes

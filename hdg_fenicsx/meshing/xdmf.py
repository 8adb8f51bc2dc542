"""Read XDMF meshes, with their tags, as DOLFINx and meshio write them.

DOLFINx's own reader needs the names of the grids, and aborts on much that is wrong with a file.
"""

import re
from pathlib import Path
from xml.etree import ElementTree

import basix
import dolfinx
import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.meshing.arrays import Group, MeshArrays

_SHAPES = {
    "polyvertex": basix.CellType.point,
    "polyline": basix.CellType.interval,
    "edge": basix.CellType.interval,
    "triangle": basix.CellType.triangle,
    "quadrilateral": basix.CellType.quadrilateral,
    "tetrahedron": basix.CellType.tetrahedron,
    "hexahedron": basix.CellType.hexahedron,
}
_MOST_GROUPS = 1000
_NOT_GROUPS = ("gmsh:geometrical", "gmsh:dim_tags", "gmsh:bounding_entities")


def read_xdmf(path: Path, content: bytes) -> MeshArrays:
    """The first grid is the mesh. Whole-number cell data on any grid gives numbered groups."""
    grids = [
        g for g in ElementTree.fromstring(content).iter("Grid") if g.find("Topology") is not None
    ]
    if not grids or (geometry := grids[0].find("Geometry")) is None:
        raise InputError("The file has no grid with a topology and a geometry.")
    cell_type, cells = _topology(path, grids[0])
    degrees = [p for p in (1, 2, 3) if reference.lagrange(cell_type, p).dim == cells.shape[1]]
    if not degrees:
        raise InputError(
            f"{cell_type.name} cells of {cells.shape[1]} nodes are not supported. Save complete "
            "cells of order 1 to 3."
        )
    x = _array(path, geometry).astype(float)
    if not len(cells) or cells.min() < 0 or cells.max() >= len(x):
        raise InputError("The file has no cells, or cells whose nodes are missing.")
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell_type.name), cells.shape[1])
    mesh = MeshArrays(cell_type, degrees[0], x, cells[:, order])

    for grid in grids:
        kind, entities = _topology(path, grid)
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center") != "Cell" or attribute.get("Name") in _NOT_GROUPS:
                continue
            tags = _array(path, attribute).ravel()
            if tags.dtype.kind not in "iu" or len(tags) != len(entities):
                continue
            if len(np.unique(tags)) > _MOST_GROUPS:  # a numbering of the cells, not tags
                continue
            name = attribute.get("Name", "")
            if kind == cell_type:
                mesh.regions += _groups(name, tags, _rows_in(cells, entities))
            elif kind == reference.facet_type(cell_type):
                corners = reference.facet_vertices(cell_type).shape[1]
                mesh.boundaries += _groups(name, tags, entities[:, :corners])
    return mesh


def _groups(name: str, tags: np.ndarray, members: np.ndarray) -> list[Group]:
    return [
        Group(int(number), f"{name}={number}", members[tags == number])
        for number in np.unique(tags)
    ]


def _rows_in(cells: np.ndarray, some: np.ndarray) -> np.ndarray:
    """The position in `cells` of each row of `some`."""
    labels = np.unique(np.sort(np.concatenate([cells, some])), axis=0, return_inverse=True)[
        1
    ].ravel()
    rows = np.full(labels.max() + 1, -1)
    rows[labels[: len(cells)]] = np.arange(len(cells))
    if ((found := rows[labels[len(cells) :]]) < 0).any():
        raise InputError(
            "The file tags cells that are not in its first grid. Save one mesh a file."
        )
    return found


def _topology(path: Path, grid: ElementTree.Element) -> tuple[basix.CellType, np.ndarray]:
    topology = grid.find("Topology")
    assert topology is not None
    name = topology.get("TopologyType") or topology.get("Type") or ""
    if (cell_type := _SHAPES.get(name.lower().split("_")[0])) is None:
        raise InputError(
            f"Cells of type {name!r} are not supported. Save a mesh of one cell type, without "
            "prisms or pyramids; with meshio, keep only the cells of the highest dimension."
        )
    return cell_type, _array(path, topology).astype(np.int64)


def _array(path: Path, parent: ElementTree.Element) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise InputError(f"The file's {parent.tag} has no data.")
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    if (storage := item.get("Format", "XML")) == "XML":
        is_whole = not re.search("[.eEn]", item.text)  # DOLFINx does not state the type of tags
        return np.array(item.text.split(), float).astype(int if is_whole else float).reshape(shape)
    if storage != "HDF":
        raise InputError(f"Data in {storage} format is not supported. Save it as HDF or XML.")
    name, _, dataset = item.text.strip().rpartition(":")
    if not (data_path := path.parent / name).is_file():
        raise InputError(f"Its data file {data_path} is missing. Keep the two files together.")

    import h5py  # brings a second HDF5 library into the process, so only when needed

    with h5py.File(data_path, "r") as file:
        return file[dataset][()].reshape(shape)

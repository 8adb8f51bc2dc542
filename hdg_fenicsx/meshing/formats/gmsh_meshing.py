"""Mesh the geometry in gmsh's current model, to the requested size and order, and check the result.

The readers of .geo scripts and CAD files call `generate` once they have loaded the geometry. An
entity is one of gmsh's points, curves, surfaces or volumes. It is discrete if it exists only as a
mesh, with no geometry behind it.

Two of gmsh's options change what a size means. Mesh.MeshSizeFactor multiplies all sizes, and
Mesh.ScalingFactor multiplies the coordinates when the mesh is saved.
"""

from typing import Any, NamedTuple

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing import units
from hdg_fenicsx.meshing.child_process import ReaderError
from hdg_fenicsx.meshing.formats import gmsh_model
from hdg_fenicsx.meshing.formats.faceting_error import is_curved
from hdg_fenicsx.meshing.formats.gmsh_failures import check_meshed, logged_warnings, meshing_error
from hdg_fenicsx.meshing.formats.gmsh_model import Entity, Grouping, physical_groups
from hdg_fenicsx.meshing.raw_mesh import CORNERS, RawMesh
from hdg_fenicsx.meshing.size_bounds import SizeBounds

# The number of cells of size h in a volume of h^dim, by dimension. Equilateral triangles give
# 4 / sqrt(3) = 2.3. The figure for tetrahedra is a rule of thumb.
_CELLS_PER_VOLUME = {1: 1, 2: 2.3, 3: 4.5}
# The peak memory of meshing, by the order of the geometry, as measured on a disk and a ball.
_BYTES_PER_CELL = {1: 1200, 2: 1800, 3: 2600}
# A model of unknown volume is taken to be this many times smaller than its bounding box. It is a
# rule of thumb, which errs towards letting gmsh try.
_BOX_OVER_VOLUME = 10
# Edges that exceed the requested size by these factors get a warning. gmsh divides curves to the
# size, and lets edges elsewhere grow to about twice that. Both factors leave a margin.
_MAX_OVERSIZE_ON_CURVES, _MAX_OVERSIZE_ELSEWHERE = 1.25, 3.0
# The numbers of cells around a full circle to try in turn, when curved cells fold. A mesh made
# within `SizeBounds` already has many, and any slightly different mesh is as likely to work as a
# much finer one. Its number therefore grows by a small factor, several times. All are rules of
# thumb.
CELLS_PER_TURN = 12, 24
_RETRY_GROWTH, _MAX_RETRIES = 1.15, 11


class MeshOptions(NamedTuple):
    """How to mesh a geometry, and how large the mesh may be.

    Attributes:
        size: The largest cell size. It is in metres if `unit` is given, and else in model units.
        order: The order of the cells' geometry. None leaves it to the script.
        unit: The unit of length of the mesh that gmsh would save, as a key of `units.METRES`.
        memory: The bytes of memory that are available.
        max_cells: The number of cells that the solver's integer type can index.
        sizing: Further bounds on the cell size.
        algorithm: A value of Mesh.Algorithm, in place of the script's or the default.
    """

    size: float | None
    order: int | None
    unit: str | None
    memory: float
    max_cells: int
    sizing: SizeBounds | None = None
    algorithm: int | None = None

    def as_geo_statements(self) -> str:
        """Return .geo statements that impose sizes and algorithm on a script's Mesh command.

        They read gmsh's two factors when they run, since the script may have set them.
        """
        metres = f"{units.METRES[self.unit or 'm']!r} * Mesh.ScalingFactor"
        factor = "(Mesh.MeshSizeFactor > 1 ? Mesh.MeshSizeFactor : 1)"
        text = f"Mesh.Algorithm = {self.algorithm}; " if self.algorithm else ""
        if self.size is not None:
            text += (
                f"Mesh.MeshSizeMax = {self.size!r} / ({metres if self.unit else 1} * {factor}); "
            )
        return text + (self.sizing.as_geo_statements(f"{metres} * {factor}") if self.sizing else "")

    def size_in_model_units(self, gmsh: Any) -> float:
        """Return `size` in the units of gmsh's model, or infinity if there is no size."""
        scale = gmsh.option.getNumber("Mesh.ScalingFactor")
        return (self.size or np.inf) / (units.METRES[self.unit] * scale if self.unit else 1)

    def impose(self, gmsh: Any) -> None:
        """Set gmsh's options so that the next mesh obeys `size`, `sizing` and `algorithm`."""
        if self.algorithm:
            gmsh.option.setNumber("Mesh.Algorithm", self.algorithm)
        factor = max(gmsh.option.getNumber("Mesh.MeshSizeFactor"), 1)
        if self.size is not None:
            gmsh.option.setNumber("Mesh.MeshSizeMax", self.size_in_model_units(gmsh) / factor)
        if self.sizing is not None:
            metres = units.METRES[self.unit or "m"] * gmsh.option.getNumber("Mesh.ScalingFactor")
            self.sizing.impose(gmsh, metres, factor)


def generate(gmsh: Any, options: MeshOptions, grouping: Grouping = physical_groups) -> RawMesh:
    """Mesh the current model, unless a script already has, and return what gmsh would save.

    `grouping` gives the groups that each entity belongs to.
    """
    model = gmsh.model
    if model.getDimension() < 1:
        raise InputError("It defines no curves, surfaces or volumes.")
    warnings = logged_warnings(gmsh)  # from a script's own Mesh command
    dim, notes = _target_dimension(model, warnings), []
    if is_unmeshed := gmsh_model.mesh_dimension(model) < dim:
        options.impose(gmsh)
        check_memory(gmsh, options)
    gmsh_model.log_errors(gmsh)
    if is_unmeshed:
        try:
            notes = _mesh_without_folds(gmsh, dim, options)
        except ReaderError as error:
            remedy = "Try a smaller size, and look for shapes that overlap or nearly touch."
            raise meshing_error(gmsh, "gmsh cannot mesh it", str(error), remedy) from None
    elif options.order is not None:
        kinds = model.mesh.getElementTypes(dim)
        orders = {model.mesh.getElementProperties(kind)[2] for kind in kinds}
        if orders != {options.order}:
            model.mesh.setOrder(options.order)
    gmsh_model.raise_logged_error(gmsh)

    left_out = [] if gmsh.option.getNumber("Mesh.SaveAll") else gmsh_model.ungrouped_entities(model)
    kept = [entity for entity in model.getEntities(dim) if entity not in left_out]
    check_meshed(gmsh, kept, warnings + logged_warnings(gmsh))
    raw = gmsh_model.extract_mesh(model, grouping, left_out + _unshared_boundary(model, left_out))
    raw.provenance.notes += notes
    raw.provenance.can_remesh = _is_pure_geometry(model)
    raw.provenance.is_curved = any(is_curved(model, entity) for entity in model.getEntities())
    if dim > 1 and _all_groups_are_detached(model, dim):
        raw.provenance.warnings.append(
            "No physical group lies on the cells, which gmsh would therefore not save. If the "
            "groups are the domain, delete the other shapes; if they are walls in it, embed them "
            "or use BooleanFragments."
        )
    raw.provenance.num_cells_left_out = count = gmsh_model.count_elements(model, left_out)
    if count:
        raw.provenance.notes.append(
            f"{count:,} cells are in no physical group and are left out, as gmsh leaves them out."
        )
    if options.size is not None:
        _warn_if_oversize(gmsh, raw, options.size_in_model_units(gmsh))
    raw.x *= gmsh.option.getNumber("Mesh.ScalingFactor")  # gmsh applies it only on saving
    return raw


def check_memory(gmsh: Any, options: MeshOptions) -> None:
    """Raise an InputError, before meshing, if even cells of the largest size would be too many."""
    if (dim := gmsh.model.getDimension()) < 1:
        return
    extent = gmsh_model.model_extent(gmsh.model)
    gmsh.option.setNumber("General.AbortOnError", 2)  # errors raise exceptions
    try:
        volume = sum(gmsh.model.occ.getMass(*entity) for entity in gmsh.model.getEntities(dim))
    except Exception:  # only the OpenCASCADE kernel can compute volumes
        volume = np.sort(extent)[-dim:].prod() / _BOX_OVER_VOLUME
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    num_cells = _CELLS_PER_VOLUME[dim] * abs(volume) / max(size, 1e-50) ** dim
    order = options.order or gmsh.option.getNumber("Mesh.ElementOrder")
    limit = min(options.memory / _BYTES_PER_CELL.get(order, _BYTES_PER_CELL[3]), options.max_cells)
    if num_cells > limit:
        remedy = "" if options.unit else f" {units.UNIT_HINT}"
        if not options.unit and gmsh.option.getNumber("Mesh.ScalingFactor") != 1:
            remedy = ' size applies before Mesh.ScalingFactor; with unit = "m" it applies after.'
        raise InputError(
            f"Cells of size {size:.3g} in a model that is {extent.max():.4g} across make about "
            f"{num_cells:.3g} cells, but the {options.memory / 1e9:,.1f} GB of memory here hold "
            f"{limit:.3g}. Use a larger size.{remedy}"
        )


def _target_dimension(model: Any, warnings: list[str]) -> int:
    """Return the dimension of the cells to make.

    It is the model's, except that it is 2 if a script has meshed only the surfaces of a solid, and
    its physical surfaces lie in one plane along the axes. gmsh's `warnings` tell whether the
    script tried to mesh the solid as well.
    """
    is_surface_mesh = model.getDimension() == 3 and gmsh_model.mesh_dimension(model) == 2
    has_failed = any(warning.startswith("No elements in volume") for warning in warnings)
    if is_surface_mesh and not has_failed and not model.getPhysicalGroups(3):
        grouped = [entity for entity in model.getEntities(2) if physical_groups(model, entity)]
        box_corners = np.reshape([model.getBoundingBox(*entity) for entity in grouped], (-1, 3))
        if grouped and np.ptp(box_corners, axis=0).min() < gmsh_model.FLAT_EXTENT:
            return 2
    return model.getDimension()


def _all_groups_are_detached(model: Any, dim: int) -> bool:
    """Return whether there are groups of facets but not of cells, and none lies on the cells."""
    grouped = [entity for entity in model.getEntities(dim - 1) if physical_groups(model, entity)]
    if not grouped or model.getPhysicalGroups(dim):
        return False
    embedded = {e for host in model.getEntities(dim) for e in model.mesh.getEmbedded(*host)}
    # A discrete entity may lie on the cells without gmsh knowing of it.
    return not any(
        e in embedded or len(model.getAdjacencies(*e)[0]) or "Discrete" in model.getType(*e)
        for e in grouped
    )


def _mesh_without_folds(gmsh: Any, dim: int, options: MeshOptions) -> list[str]:
    """Mesh the model, and try again with more cells on curves while any curved cell is folded.

    A cell is folded if its Jacobian is negative somewhere. gmsh's HighOrderOptimize would unfold
    cells too, but by moving the walls. Return the notes for the user.
    """
    mesh, notes, counts = gmsh.model.mesh, [], list(CELLS_PER_TURN)
    if options.sizing:
        start = options.sizing.cells_per_turn
        counts = [round(start * _RETRY_GROWTH**i) for i in range(1, _MAX_RETRIES + 1)]
    if options.order is not None:
        gmsh.option.setNumber("Mesh.ElementOrder", options.order)
    mesh.generate(dim)
    gmsh_model.raise_logged_error(gmsh)
    for count in counts if (options.order or 1) > 1 and dim > 1 else ():
        cells = np.concatenate([np.zeros(0, np.uint64), *mesh.getElements(dim)[1]])
        if mesh.getElementQualities(cells, "minSJ").min(initial=0) >= 0:  # the scaled Jacobian
            break
        is_finer = count > gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
        if is_finer and _is_pure_geometry(gmsh.model):
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", count)
            mesh.clear()
            mesh.generate(dim)
            gmsh_model.raise_logged_error(gmsh)
            notes = [f"Curved cells folded, so it is meshed with {count} cells around each bend."]
    return notes


def _is_pure_geometry(model: Any) -> bool:
    """Return whether the model has no discrete entity, so that it can be meshed again."""
    return not any("Discrete" in model.getType(*entity) for entity in model.getEntities())


def _unshared_boundary(model: Any, entities: list[Entity]) -> list[Entity]:
    """Return the curves or surfaces that bound these entities and no others."""
    # getAdjacencies returns the tags of the neighbours one dimension up, and one dimension down.
    boundary = {(d - 1, int(tag)) for d, t in entities for tag in model.getAdjacencies(d, t)[1]}
    return [
        (dim, tag)
        for dim, tag in boundary
        if all((dim + 1, int(other)) in entities for other in model.getAdjacencies(dim, tag)[0])
    ]


def _warn_if_oversize(gmsh: Any, raw: RawMesh, size: float) -> None:
    """Add a warning to `raw` if its cells are clearly larger than `size`, in model units."""

    def longest_step(vertices: np.ndarray) -> float:
        """Return the largest distance between consecutive vertices of any of these cells."""
        x = raw.x[vertices]
        return np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).max(initial=0.0)

    cells = [b.nodes[:, : len(CORNERS[b.cell_type])] for b in raw.blocks if b.dim == raw.dim]
    longest = max(map(longest_step, cells), default=0.0)
    longest_on_curves = 0.0
    for kind in gmsh.model.mesh.getElementTypes(1):
        _, x, _ = gmsh.model.mesh.getNodesByElementType(kind, returnParametricCoord=False)
        x = x.reshape(-1, gmsh.model.mesh.getElementProperties(kind)[3], 3)  # (edges, nodes, 3)
        longest_on_curves = max(longest_on_curves, np.linalg.norm(x[:, 1] - x[:, 0], axis=1).max())
    # A long edge on a curve counts only if the cells have one too: the curve may not touch them.
    is_oversize_on_curves = min(longest_on_curves, longest) > _MAX_OVERSIZE_ON_CURVES * size
    if is_oversize_on_curves or longest > _MAX_OVERSIZE_ELSEWHERE * size:
        raw.provenance.warnings.append(
            f"size does not hold: cells are up to {longest / size:.1f} times as large. The script "
            "fixes them itself, with Transfinite, the Layers of an Extrude, a mesh that it merges "
            "or a Mesh command in another file. Change it there, or end the script with a Mesh "
            "command and RefineMesh."
        )

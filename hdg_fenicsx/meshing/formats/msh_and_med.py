"""Read gmsh's MSH files and Salome's MED files, both through gmsh.

MSH may be of any version, text or binary, and partitioned or not. Its sections are:

- Read: $MeshFormat, $PhysicalNames, $Entities, $PartitionedEntities, $GhostElements, $Nodes,
  $ParametricNodes and $Elements, and $NOD, $NOE and $ELM of version 1.
- Skipped, since they cannot change the cells or groups: $Periodic, $Parametrizations, $Comments,
  fields such as $NodeData, and any other section, as the format demands.
- Refused: a section without its end, one of the first kind in another letter case, elements beyond
  their section's count, two meshes in one file, and a number that stands for two nodes or elements.

`med_contents` lists what a MED file may hold.
"""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.indexing import first_equal_row
from hdg_fenicsx.meshing.child_process import ReaderError, limits_for_parsing
from hdg_fenicsx.meshing.formats import gmsh_model, med_contents
from hdg_fenicsx.meshing.formats.gmsh_failures import logged_warnings
from hdg_fenicsx.meshing.formats.gmsh_model import count_elements, physical_groups, start_gmsh
from hdg_fenicsx.meshing.raw_mesh import RawMesh, truncation_error
from hdg_fenicsx.text import decode

# An MSH file starts, after any comments, with $MeshFormat, or with $NOD in version 1.
_MSH_START = r"\s*(\$Comments.*?(\$EndComments\s*|\Z))?(\$MeshFormat|\$NOD\s)"
_BINARY_START = rb"\s*\$MeshFormat\s+\S+\s+1\s"
# The sections that make up the mesh. gmsh is given no others.
_MESH_SECTIONS = (
    *("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "GhostElements"),
    *("Nodes", "ParametricNodes", "Elements", "NOD", "NOE", "ELM"),
)
_SEVERAL_MESHES = "Save one alone, or join them in a .geo script that merges a file of each."
_SECTION_START = re.compile(rb"^\$(\w+)", re.MULTILINE)


def is_msh(start: bytes) -> bool:
    """Return whether these first bytes of a file are those of an MSH file, in any encoding."""
    # Removing byte-order marks and zero bytes turns UTF-16 into ASCII.
    text = re.sub(rb"[\0\xef\xbb\xbf\xfe\xff]", b"", start).decode("latin-1")
    return bool(re.match(_MSH_START, text, re.DOTALL))


def read_msh(path: Path) -> RawMesh:
    """Return the mesh of an MSH file. If it holds one partition of a set, read all the others."""
    content = _load_msh(path)
    # MSH 2 gives each element a physical tag and an entity tag. gmsh would spread a physical tag
    # over the whole entity, and drop the tag 0. Swapping the two makes each group its own entity.
    is_msh2 = bool(re.search(rb"\$MeshFormat\s+2", content[:10_000]))
    gmsh = start_gmsh({"Mesh.SwitchElementTags": is_msh2, "Mesh.PartitionCreateTopology": 0})
    _merge_msh(gmsh, content)
    grouping = gmsh_model.entity_as_group if is_msh2 else physical_groups
    raw = gmsh_model.extract_mesh(gmsh.model, grouping)
    if others := _other_partition_files(gmsh.model, path, content):
        node_tags = [gmsh.model.mesh.getNodes()[0]]
        for other in others:
            gmsh.clear()  # the entities of two partitions would collide in one model
            _merge_msh(gmsh, _load_msh(other))
            raw.extend(gmsh_model.extract_mesh(gmsh.model, grouping))
            node_tags.append(gmsh.model.mesh.getNodes()[0])
        # A node between partitions has the same tag in each file. Use its first copy throughout.
        first_copy = first_equal_row(np.concatenate(node_tags)[:, None])
        raw.blocks = [block._replace(nodes=first_copy[block.nodes]) for block in raw.blocks]
        raw.provenance.notes.append(f"It is one of {len(others) + 1} partitions, and all are read.")
    return raw


def _load_msh(path: Path) -> bytes:
    """Return the checked mesh sections of an MSH file, with text as UTF-8 without blank lines."""
    content = path.read_bytes()
    is_binary = re.match(_BINARY_START, content)
    if not is_binary:
        lines = re.split("[\r\n]", decode(content))
        content = "\n".join(filter(None, map(str.strip, lines))).encode() + b"\n"
    # gmsh would run any other file as a script.
    if not re.match(_MSH_START.encode(), content, re.DOTALL):
        raise InputError(
            "This is not a gmsh mesh, which begins with $MeshFormat. If it is from Fluent, which "
            "uses the same suffix, export it as Nastran or Abaqus."
        )
    sections = _mesh_sections(content)
    names = [name for name, _ in sections]
    for spellings in (("Nodes", "ParametricNodes", "NOD", "NOE"), ("Elements", "ELM")):
        if not (count := sum(name in spellings for name in names)):
            raise truncation_error(f"$End{spellings[0]}")
        # Only version 4 may continue a mesh in further sections.
        if count > 1 and not re.match(rb"\$MeshFormat\s+4", sections[0][1]):
            raise InputError(
                f"It has {count} different ${spellings[0]} sections, and so several meshes. "
                f"{_SEVERAL_MESHES}"
            )
    for name, section in () if is_binary else sections:
        if name in ("Elements", "ELM"):
            _check_element_count(section)
    return b"".join(section + b"\n" for _, section in sections)


def _mesh_sections(content: bytes) -> list[tuple[str, bytes]]:
    """Return the name and the bytes of each section that makes up the mesh, without repeats.

    gmsh repeats the mesh when it appends a field to a file.
    """
    sections, position = [], 0
    while start := _SECTION_START.search(content, position):
        name, position = start[1].decode(), start.end()
        if name.lower().startswith("end"):
            raise InputError(f"It has ${name} without the start of that section. Save it again.")
        for known in _MESH_SECTIONS:
            if name != known and name.lower() == known.lower():
                raise InputError(f"gmsh would skip its section ${name}. Spell it ${known}.")
        if not (end := re.compile(rb"\$E(?:nd|ND)" + start[1]).search(content, position)):
            raise truncation_error(f"$End{name}")
        section, position = (name, content[start.start() : end.end()]), end.end()
        if name in _MESH_SECTIONS and section not in sections:
            sections.append(section)
    return sections


def _check_element_count(section: bytes) -> None:
    """Raise an InputError if a text section lists more elements than it says, and gmsh reads."""
    # Version 4 gives the numbers of blocks and of elements, and each of those takes a line.
    counts = section[:200].split(b"\n")[1].split()[:2]
    expected, found = sum(int(n) for n in counts if n.isdigit()), section.count(b"\n") - 2
    if found > expected:
        raise InputError(
            f"Its $Elements section has {found:,} lines, but the count at its start allows for "
            f"{expected:,}. Correct the count, or save the mesh again."
        )


def _merge_msh(gmsh: Any, content: bytes) -> None:
    """Load an MSH file, and raise an InputError if gmsh drops a node or an element of it."""
    gmsh_model.merge(gmsh, content, ".msh")
    for warning in logged_warnings(gmsh):
        if repeat := re.match(r"Skipping duplicate (node|element) (\d+)", warning):
            raise InputError(
                f"It has more than one {repeat[1]} with the number {repeat[2]}. Renumber them, or "
                "save the mesh again."
            )
    # Between one section and another, gmsh drops repeats without a warning.
    if content.count(b"$EndNodes") > 1 or content.count(b"$EndElements") > 1:
        is_binary = re.match(_BINARY_START, content)
        num_nodes = len(np.unique(gmsh.model.mesh.getNodes()[0]))
        for name, found in (
            (b"Nodes", num_nodes),
            (b"Elements", count_elements(gmsh.model, [(-1, -1)])),
        ):
            # The second number of each section is its count, which takes eight bytes in binary.
            second = rb".{8}(.{8})" if is_binary else rb"\d+\s+(\d+)"
            counts = re.findall(rb"\$" + name + rb"\n" + second, content, re.DOTALL)
            if found < sum(int.from_bytes(n, "little") if is_binary else int(n) for n in counts):
                raise InputError(
                    f"Its ${name.decode()} sections use the same numbers, so it holds several "
                    f"meshes. {_SEVERAL_MESHES}"
                )


def _other_partition_files(model: Any, path: Path, content: bytes) -> list[Path]:
    """Return the other files of a mesh that gmsh saved as NAME_1.msh, NAME_2.msh and so on.

    `model` and `content` are those of the file at `path`. If that holds the whole mesh, the list is
    empty.
    """
    if not model.getNumberOfPartitions():
        return []
    entities = model.getEntities(gmsh_model.mesh_dimension(model))
    # Only the entities that partitioning has made have a parent.
    with_cells = [e for e in entities if model.getParent(*e)[0] >= 0 and count_elements(model, [e])]
    in_this_file = {int(part) for entity in with_cells for part in model.getPartitions(*entity)}
    total = 0  # unless the file gives the number of partitions, as text or in eight bytes
    if match := re.search(rb"\$PartitionedEntities\n(?:(\d+)\n|(.{8}))", content, re.DOTALL):
        total = int(match[1]) if match[1] else int.from_bytes(match[2], "little")
    if len(in_this_file) > 1 or total == 1:
        return []
    stem = re.sub(r"_\d+$", "", path.stem)
    candidates = (path.with_stem(f"{stem}_{i}") for i in itertools.count(1))
    files = list(itertools.takewhile(Path.exists, candidates)) if stem != path.stem else []
    if len(files) < total:
        raise InputError(
            f"It is one of {total} partitions, and {stem}_{len(files) + 1}{path.suffix} is not "
            "beside it. Keep the files together, under the names that gmsh gave them."
        )
    return [other for other in files[: total or None] if other != path]


def read_med(path: Path) -> RawMesh:
    """Return the mesh of a MED file, whose groups have names but no numbers."""
    content = path.read_bytes()
    with limits_for_parsing(len(content)):
        contents = med_contents.inspect(path)
    gmsh = start_gmsh()
    gmsh_model.merge(gmsh, content, ".med")
    for dim, count in contents.num_elements.items():
        if count_elements(gmsh.model, [(dim, -1)]) != count:
            raise ReaderError(f"gmsh does not find the {count:,} elements that it has in {dim}D")

    # gmsh makes an entity of each family, but names only one if two dimensions share it.
    def groups_of(model: Any, entity: gmsh_model.Entity) -> list[tuple[int | None, str]]:
        return [(None, name) for name in contents.groups_by_family.get(entity[1], [])]

    raw = gmsh_model.extract_mesh(gmsh.model, groups_of)
    raw.provenance.notes += contents.notes
    raw.provenance.warnings += contents.warnings
    return raw

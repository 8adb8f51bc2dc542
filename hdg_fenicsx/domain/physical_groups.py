"""Look up the regions and boundaries of a mesh by name or by number.

A group is a set of cells (a region) or of facets (a boundary), like a physical group in gmsh.
Groups may overlap. The user refers to them by keys, as in `density={"air": 1.2, "*": 1000}`. A key
is a name, a number, or "*" for everything that no other key covers.
"""

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.bodies.shape import OPEN_SPACE
from hdg_fenicsx.meshing.mesh_arrays import Group

type Key = str | int
THE_REST = "*"


@dataclass
class Groups:
    """The regions or the boundaries of a domain.

    Attributes:
        kind: "region" or "boundary", for messages.
        size: The number of entities on this rank: its owned cells, or all of its facets.
        groups: The groups. All ranks list the same ones, each with its own members of them.
        hint: Text for the error about an unknown key, which says why a group may be missing.
    """

    kind: str
    size: int
    groups: list[Group]
    hint: str = ""

    def __iter__(self) -> Iterator[Group]:
        """Iterate over the groups."""
        return iter(self.groups)

    def find(self, key: Key) -> list[Group]:
        """Return the groups that a key stands for, or raise `InputError` if there are none.

        An integer matches the groups' numbers. A string matches their names exactly, or failing
        that loosely, or failing that it matches their numbers.
        """
        matches = [g for g in self if g.name and _exact_name(g.name) == _exact_name(key)]
        if not matches:
            # Some formats change the letter case of names, or replace their spaces. A loose match
            # counts only if it singles out one name.
            alike = [g for g in self if g.name and _loose_name(g.name) == _loose_name(key)]
            matches = alike if len({_exact_name(g.name) for g in alike}) == 1 else []
        if isinstance(key, Integral) or not matches:
            matches = [g for g in self if g.number is not None and str(g.number) == str(key)]
            if len({group.name for group in matches}) > 1:
                names = " or ".join(repr(group.name) for group in matches)
                raise InputError(f"The {self.kind} {key} is ambiguous. Call it {names}.")
        if not matches:
            labels = (group.label for group in self if group.name != OPEN_SPACE)
            valid = ", ".join(labels) or "none, as the mesh has no groups"
            raise InputError(
                f"Unknown {self.kind} {key!r}. Valid ones: {valid}; {THE_REST!r} is all the rest."
                f"{self.hint}"
            )
        return matches

    def by_name(self) -> dict[str, np.ndarray]:
        """Return this rank's members of each group by name, or by number if it has no name.

        Groups of the same name are merged.
        """
        parts: dict[str, list[np.ndarray]] = {}
        for group in self:
            parts.setdefault(group.name or str(group.number), []).append(group.members)
        return {name: np.unique(np.concatenate(members)) for name, members in parts.items()}

    def mask(self, key: Key) -> np.ndarray:
        """Return a mask of this rank's cells or facets in the groups that `key` stands for."""
        mask = np.zeros(self.size, bool)
        for group in self.find(key):
            if group.detached:
                raise InputError(
                    f"The {self.kind} {group.label} does not lie on the facets of the cells. Mesh "
                    "the two together: in gmsh, embed it with BooleanFragments of the domain and "
                    "it, as in BooleanFragments{ Surface{1}; Delete; }{ Curve{9}; Delete; }."
                )
            mask[group.members] = True
        return mask

    def assign(self, what: str, keys: Iterable[Key]) -> np.ndarray:
        """Return, for each cell or facet, the index of the key that covers it, or -1 if none does.

        Args:
            what: The quantity that the keys assign, such as "density", for the error message.
            keys: The names or numbers of groups, and perhaps "*" for all the rest.

        Raises:
            InputError: If a key is unknown, or two keys cover the same cell or facet on this rank.
        """
        keys = list(keys)
        key_index = np.full(self.size, -1, np.int32)
        for position, key in enumerate(keys):
            if key == THE_REST:
                continue
            mask = self.mask(key)
            if (other := key_index[mask].max(initial=-1)) >= 0:
                raise InputError(
                    f"The {what} is given for both {keys[other]!r} and {key!r}, which overlap. "
                    f"Name only one of them, and use {THE_REST!r} for all the rest."
                )
            key_index[mask] = position
        if THE_REST in keys:
            key_index[key_index < 0] = keys.index(THE_REST)
        return key_index


def with_members(groups: Iterable[Group], members: Iterable[np.ndarray]) -> list[Group]:
    """Return copies of the groups, each with the corresponding array as its new members."""
    return [group._replace(members=new) for group, new in zip(groups, members, strict=True)]


def _exact_name(key: Key) -> str:
    """Return a key in Unicode normal form, since an accented letter has two encodings."""
    return unicodedata.normalize("NFC", str(key))


def _loose_name(key: Key) -> str:
    """Return a key in a form that ignores letter case and treats "_" as a space."""
    return _exact_name(key).casefold().replace("_", " ")

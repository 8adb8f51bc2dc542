"""The grammar of an Abaqus input file: keywords with parameters and lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.text import read_with_includes

_INCLUDE = r"^\*INCLUDE\s*,\s*INPUT\s*=\s*\"?([^\"\n]+)\"?"


class Card(NamedTuple):
    """A keyword in capitals without spaces, its parameters by such names, and its data."""

    keyword: str
    parameters: dict[str, str]
    lines: list[str]

    @property
    def rows(self) -> list[list[str]]:
        """The fields of each line."""
        return [[f.strip(' "') for f in line.rstrip(", ").split(",")] for line in self.lines]

    @property
    def fields(self) -> list[str]:
        """All fields that are not empty."""
        return [field for row in self.rows for field in row if field]

    def numbers(self, width: int) -> np.ndarray:
        """The lines as numbers, cut or filled with zeros to `width`."""
        rows = [[field or "0" for field in [*row, *[""] * width][:width]] for row in self.rows]
        return np.char.replace(np.char.upper(rows), "D", "E").astype(float).reshape(-1, width)


def read_cards(path: Path) -> Iterator[Card]:
    """The cards of a file and of those that it includes."""
    text = re.sub(r"(?m)^[ \t]*(\*\*.*)?\n", "", read_with_includes(path, _INCLUDE))
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        head, *lines = card.replace("\t", " ").strip().splitlines()
        while head.rstrip().endswith(",") and lines and "=" in lines[0]:
            head += lines.pop(0)
        keyword, *settings = (item.partition("=") for item in head.split(","))
        parameters = {_word(name): value.strip(' "') for name, _, value in settings}
        if "INPUT" in parameters and _word(keyword[0]) in ("NODE", "ELEMENT"):
            lines = read_with_includes(path.parent / parameters["INPUT"], _INCLUDE).splitlines()
            lines = [line for line in lines if line.strip() and not line.startswith("**")]
        yield Card(_word(keyword[0]), parameters, lines)


def _word(text: str) -> str:
    return text.upper().replace(" ", "")

"""Read the positions of probes from a text table, as spreadsheets and other programs save it.

Each row is a point. With a header, the coordinates are the columns x, y and z, whose unit is
obeyed, and other columns may name the points or are ignored. Without one, a row has only the
coordinates, and perhaps a name before or after them. Titles, comments and footers are skipped, but
no line is skipped that could be a point with a mistake in it.
"""

import csv
import math
import re
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from hdg_fenicsx.acoustics.table_lines import Line, join_brackets, split_lines
from hdg_fenicsx.acoustics.table_numbers import Cell, count_numbers, find_decimal_mark, parse_number
from hdg_fenicsx.cases.toml_table import MAX_COUNT
from hdg_fenicsx.errors import InputError, error_context
from hdg_fenicsx.meshing import units
from hdg_fenicsx.text import decode, read_bytes

_MAX_BYTES = 200 * MAX_COUNT
_LAYOUT = (
    "Each row needs a point's coordinates, and may have its name. A header calls them x, y, z."
)
_NUMBER = re.compile(r"[-+(]*[.,]?\d[\d.,' \u2019]*([eE][-+]?\d+)?\)?")
# The heading of a coordinate, such as "x", "Pos X (mm)", "x_mm" or ParaView's "Points:0".
_WORD = r"(?:pos(?:ition)?|[ck]oord(?:inates?)?)"
_COORDINATE = re.compile(
    rf"(?i)(?:(?:{_WORD}[ _.-]?)?(?P<axis>[xyz])(?:[ _-]?{_WORD})?|points[:_](?P<index>[012]))"
    r"(?:(?:\s+in\s+|[\s_/,(\[]+)(?P<unit>[^\W\d]+)[)\]]?)?"
)
_NAME = re.compile(r"(?i)(?:(?:probe|point|mic(?:rophone)?|receiver|sensor)[ _]?)?(name|label|id|)")
_UNIT_IN_PROSE = re.compile(
    r"(?i)\b([cmk\u03bc]m|(milli|centi|kilo|micro)met(re|er)s?|inch(es)?|feet|ft)\b"
)


class _Columns(NamedTuple):
    """Which cells of a row hold the coordinates, and which one holds the name, if any does.

    `units` has the unit that the header gives for each coordinate, or "".
    """

    coordinates: list[int]
    units: list[str]
    name: int | None


def read_points(path: Path) -> list[tuple[str, tuple[float, ...]]]:
    """Return the name of each point in a table, or "" if it has none, and its place in metres."""
    content = read_bytes(path, "table of probes", _MAX_BYTES + 1)
    with error_context(str(path)):
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # .xlsx or .ods, and .xls
            raise InputError("It is a workbook. Save the sheet as CSV.")
        too_long = f"It is past the limit of {MAX_COUNT:,} points and {_MAX_BYTES / 1e6:g} MB."
        text = decode(content)
        # This first count is rough, so that a huge table is refused before it is parsed.
        if len(content) > _MAX_BYTES or sum(map(bool, text.splitlines())) > 2 * MAX_COUNT:
            raise InputError(too_long)
        try:
            points = _parse_points(*split_lines(text))
        except csv.Error as error:
            raise InputError(f"It is not a table: {error}.") from None
        if len(points) > MAX_COUNT:
            raise InputError(too_long)
    return points


def _parse_points(lines: list[Line], delimiter: str) -> list[tuple[str, tuple[float, ...]]]:
    """Return the names and the positions in the lines of a table."""
    data = [i for i, line in enumerate(lines) if _is_data(line, delimiter)]
    if not data:
        raise InputError(f"No row holds a point. {_LAYOUT}")
    before = lines[: data[0]]
    rows = [line for line in lines[data[0] : data[-1] + 1] if not line.comment]
    columns = _find_header(before, rows[0]) or _without_header(before, rows)
    _check_skipped_lines(lines, rows, columns)
    for row in rows:
        if len(row.cells) <= max(columns.coordinates) or any(row.cells[len(rows[0].cells) :]):
            raise InputError(
                f"Line {row.number}, {row.cells}, does not have the columns of the table. {_LAYOUT}"
            )
    cells = [[Cell(row.cells[i], row.number) for i in columns.coordinates] for row in rows]
    mark = find_decimal_mark((cell for row in cells for cell in row), delimiter)
    scales = [units.METRES[units.symbol("unit", unit or "m")] for unit in columns.units]
    points = []
    for row, coordinates in zip(rows, cells, strict=True):
        name = "" if columns.name is None else "".join(row.cells[columns.name :][:1])
        values = (_parse_coordinate(cell, mark) for cell in coordinates)
        points.append((name, tuple(x * scale for x, scale in zip(values, scales, strict=True))))
    return points


def _parse_coordinate(cell: Cell, mark: str) -> float:
    """Return the finite real number in a cell."""
    value = parse_number(cell, mark)[0]
    if value.imag or not math.isfinite(value.real):
        raise InputError(f"{cell.text!r} in line {cell.line} is not a coordinate.")
    return value.real


def _is_data(line: Line, delimiter: str) -> bool:
    """Return whether a line has numbers in its cells, unlike a title such as "Array 2 of 3"."""
    count = sum(bool(_NUMBER.fullmatch(cell)) for cell in line.cells)
    num_words = len(line.filled) - count
    if line.comment or line.filled[0].lower() in ("total", "sum"):
        return False
    return count > 0 and (num_words <= 1 or (delimiter != " " and count > 1))


def _find_header(before: list[Line], first_row: Line) -> _Columns | None:
    """Return the columns that a header in the lines `before` the data names, or None."""
    for line, below in reversed(list(zip(before, [*before, first_row][1:], strict=True))):
        headings = join_brackets(line.cells if len(line.filled) > 1 else line.text.split())
        # Spaces that divide the cells also part a heading from its unit.
        for i in range(len(headings) - 1, 0, -1) if len(headings) > len(first_row.cells) else ():
            if headings[i].startswith(("(", "[")):
                headings[i - 1 : i + 1] = [" ".join(headings[i - 1 : i + 1])]
        matches = {i: m for i, text in enumerate(headings) if (m := _COORDINATE.fullmatch(text))}
        if not matches or (len(matches) == 1 and len(headings) > 2):
            continue
        axes = {i: (m["axis"] or "xyz"[int(m["index"])]).lower() for i, m in matches.items()}
        if len(set(axes.values())) < len(axes):
            raise InputError(f"Line {line.number} has two columns for one coordinate.")
        if any(first_row.cells[len(headings) :]):
            raise InputError(f"Line {first_row.number} has more columns than the header.")
        order = sorted(axes, key=lambda i: axes[i])
        # The units may have a line of their own.
        has_units = below is not first_row and len(below.cells) > max(order) and not below.comment
        given = [matches[i]["unit"] or (below.cells[i] if has_units else "") for i in order]
        given = [unit.strip("()[] -") for unit in given]
        if any(given) and not all(given):
            raise InputError(f"Line {line.number} gives a unit for only some of the coordinates.")
        others = [i for i in range(len(headings)) if i not in axes]
        names = [i for i in others if headings[i] and _NAME.fullmatch(headings[i])]
        texts = [
            i for i in others if not _NUMBER.fullmatch("".join(first_row.cells[i:][:1]) or "0")
        ]
        # With a column of numbers beside them, fewer than three coordinates may be a misreading.
        unknown = [headings[i] for i in others if headings[i] and i not in names + texts]
        if len(order) < 3 and unknown:
            raise InputError(f"The column {unknown[0]!r} is not known. {_LAYOUT}")
        return _Columns(order, given, next(iter(names + [i for i in texts if i == 0]), None))
    return None


def _without_header(before: list[Line], rows: list[Line]) -> _Columns:
    """Return the columns of a table that has no header. One with any number is a coordinate."""
    first_row, columns = rows[0], list(zip_longest(*(row.cells for row in rows), fillvalue=""))
    numbers = [i for i, cells in enumerate(columns) if any(map(_NUMBER.fullmatch, cells))]
    texts = [i for i, cells in enumerate(columns) if any(cells) and i not in numbers]
    # Columns under other headings could be angles, or coordinates in another order.
    for line in before[-1:]:
        if len(line.filled) == len(first_row.filled) > 1:
            raise InputError(f"Line {line.number}, {line.filled}, is no known header. {_LAYOUT}")
    if len(numbers) > 3 or len(texts) > 1 or numbers[-1] - numbers[0] >= len(numbers):
        raise InputError(f"Its {len(numbers + texts)} columns need a header. {_LAYOUT}")
    return _Columns(numbers, [""] * len(numbers), next(iter(texts), None))


def _check_skipped_lines(lines: list[Line], rows: list[Line], columns: _Columns) -> None:
    """Raise an InputError if a line that is not among the `rows` has a unit or may be a point."""
    used = {row.number for row in rows}
    for line in (line for line in lines if line.number not in used):
        if not any(columns.units) and (unit := _UNIT_IN_PROSE.search(line.text)):
            raise InputError(
                f"Line {line.number} mentions {unit[0]}. Give the unit in the header, as in "
                "x (mm), or x (m) for metres."
            )
        # A name such as #1 looks like the start of a comment.
        is_marked = (
            line.comment
            and count_numbers(line.cells[1:])
            and not line.text.startswith(" ")
            and columns.name == 0
        )
        is_unfinished = not (line.comment or count_numbers(line.cells)) and len(line.filled) > 2
        is_unfinished &= line.number > rows[0].number
        if (is_marked or is_unfinished) and len(line.cells) == len(rows[0].cells):
            raise InputError(
                f"Line {line.number}, {line.comment + line.text.strip()!r}, may be a point. "
                "Correct it, or begin it with # and a space if it is a remark."
            )

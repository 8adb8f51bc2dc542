"""What a case amounts to on its mesh, to be read before the solve."""

from typing import Any

import numpy as np

from hdg_fenicsx.cases.case import Case, WallTable
from hdg_fenicsx.domain.groups import THE_REST
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import warn

_WALL_NAMES = {"dirichlet": "Dirichlet", "neumann": "Neumann", "impedance": "impedance"}
_UNDRIVEN = {"dirichlet": "sound-soft", "neumann": "sound-hard"}


def points_per_wavelength(model: Model, method: str) -> float:
    """Degree times wavelength over diameter, in the worst cell. Warns if it is too few."""
    domain, degree = model.domain, model.degree
    points = 2 * np.pi * degree / model.largest_kh()
    needed = 4 + (8 / degree**2 if method == "fem" else 0)  # below this, errors pass about 5%
    if points < needed:
        warn(
            domain.comm,
            f"The mesh is too coarse for degree {degree}: {points:.1f} points per wavelength in "
            f"its worst cell, where {needed:.2g} are needed. Raise the degree, or make the cells "
            f"{needed / points:.1f} times smaller.",
        )
    return float(points)


def describe_walls(case: Case, model: Model) -> dict[str, Any]:
    """The condition on each boundary that is in use, the unnamed rest included."""
    walls = {}
    for wall in model.walls:
        facets = model.domain.comm.allreduce(int(wall.sides.sum()))
        table = case.walls.get(str(wall.key), WallTable("neumann"))
        details = [
            f"{key} {value.real if not value.imag else value:g}"
            for key, value in zip(WallTable._fields[1:], table[1:], strict=True)
            if value
        ]
        plain = _UNDRIVEN.get(table.type, "open: absorbs at normal incidence")
        name = "unnamed" if wall.key == THE_REST else f"'{wall.key}'"
        walls[name] = (
            f"{_WALL_NAMES[table.type]} ({', '.join(details) or plain}), {facets:,} facets"
        )
    return walls

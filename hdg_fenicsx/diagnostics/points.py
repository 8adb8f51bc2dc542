"""Check for probes and point sources in places where the field has no clear meaning."""

from collections.abc import Iterator

import numpy as np

from hdg_fenicsx.diagnostics.warning_log import WarningLog
from hdg_fenicsx.domain.locate_points import ON_FACET_TOLERANCE, LocatedPoints
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.point_places import place_points


def require_valid_points(model: Model, x: np.ndarray, what: str, log: WarningLog) -> None:
    """Refuse points at which there is no field, and warn of doubtful ones. Collective.

    Args:
        model: The problem on its mesh.
        x: The points, of shape (points, dim), the same on all ranks. There may be none.
        what: The noun by which errors call a point, such as "probe". Warnings say "point", as
            those of `Solution.evaluate` do, so that the log issues each only once.
        log: Where warnings go.
    """
    if len(x):
        log.report(unphysical_points(model, place_points(model, x, what).located, x))


def unphysical_points(
    model: Model, located: LocatedPoints, x: np.ndarray, what: str = "point"
) -> Iterator[str]:
    """Yield a warning for the first point in the PML, and the first on a screen. Collective.

    Points are located in the PML only if the problem has no open space, and then the field is not
    physical there. A screen is a thin wall inside the domain, across which u jumps, so on it the
    field has two values.

    Args:
        model: The problem on its mesh.
        located: The cells that contain the points.
        x: The points, of shape (points, dim), the same on all ranks.
        what: The noun by which the warning calls a point, such as "probe".
    """
    domain = model.domain
    if (in_pml := model.layer.holds(located, x)).any():
        at = format_point(x[in_pml.argmax()])
        yield f"The {what} {at} is in the PML, where the field is not physical."
    if model.has_screens:
        # Both the distances and `is_screen` have a column for each local facet of a point's cell.
        distances = reference.facet_distances(domain.cell_type, located.reference).T
        on_screen = ((distances < ON_FACET_TOLERANCE) & model.is_screen[located.cell]).any(1)
        # A rank without such a point reports len(x), which is beyond all indices.
        first = min(domain.comm.allgather(located.point[on_screen].min(initial=len(x))))
        if first < len(x):
            yield (
                f"The {what} {format_point(x[first])} is on a screen, and so counts half on each "
                "side. Move it slightly to the side that is meant."
            )

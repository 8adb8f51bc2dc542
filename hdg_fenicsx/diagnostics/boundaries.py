"""Check for boundary conditions that probably do not do what the user means.

Each check yields the text of its warnings, and is collective. A wall is the set of facets on which
one boundary condition holds, and the key "*" stands for all exterior facets that no other key
names. A port is a cross-section beyond which a duct goes on for ever.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from hdg_fenicsx.domain.physical_groups import THE_REST
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.problem.boundary_conditions import Impedance, Neumann, isolates_most_cells
from hdg_fenicsx.problem.helmholtz import DEFAULT_BOUNDARY
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import on_any_rank

# A port may be this many degrees from a right angle with its duct's walls. It is a rule of thumb,
# which trades warnings about slight tilts against missing one that reflects.
_MAX_TILT_DEGREES = 5


def absorbing_by_default(model: Model) -> Iterator[str]:
    """Yield a warning if a wall outside the PML absorbs only because no condition was given.

    The default condition is an open boundary. If there is a PML, a wall that it does not cover is
    more probably the ground or an obstacle.
    """
    if model.problem.pml is None or model.problem.boundary is not DEFAULT_BOUNDARY:
        return
    # The default condition holds on the first wall. Collect its facets' midpoints outside the PML.
    batches = (
        p.x[:, ~model.layer.contains(p.x, p.cells[:, None])] for p in model.walls[0].points(0)
    )
    midpoints = [tuple(x) for batch in batches for x in batch.T.tolist()]
    # Report the least in lexicographic order, which does not depend on the partition.
    if places := [x for x in model.domain.comm.allgather(min(midpoints, default=None)) if x]:
        yield (
            f"boundary is left out, so the wall at {format_point(min(places))}, which is outside "
            "the PML, absorbs as an open boundary does. For sound-hard walls give "
            "boundary=Neumann(); if it is meant to absorb, give boundary=Impedance()."
        )


def unused_body_defaults(model: Model) -> Iterator[str]:
    """Yield a warning if a condition or a medium for "*", all the rest, misses a body's solids.

    Such a condition holds only on solids that sound does not enter, and such a medium lets sound
    into no solid.
    """
    problem, regions = model.problem, model.domain.regions
    if not model.domain.around_body or not isinstance(problem.boundary, Mapping):
        return
    has_rest = any(wall.key == THE_REST for wall in model.walls)
    is_given = problem.boundary.get(THE_REST, Neumann()) != Neumann()
    if is_given and not has_rest and len(regions.groups) > 1:
        yield (
            "The condition for all faces has no effect, since sound passes into a solid that has a "
            "medium. Give the condition to its faces by name or number."
        )
    for data in (problem.density, problem.refractive_index):
        if has_rest and isinstance(data, Mapping) and THE_REST in data:
            is_rest = regions.assign("medium", data) == list(data).index(THE_REST)
            if not on_any_rank(model.domain.comm, is_rest.any()):
                yield (
                    f"The medium for all the rest, {THE_REST!r}, holds in no cell. A solid stays "
                    "rigid unless it is given a medium by its name or number."
                )


def slanted_ports(model: Model) -> Iterator[str]:
    """Yield a warning for each port that cuts a straight duct at a slant, and so acts as a bend."""
    for duct in model.ducts:
        if (degrees := np.degrees(duct.tilt)) > _MAX_TILT_DEGREES:
            yield (
                f"The port on {duct.wall.label} is {degrees:.0f} degrees askew of the walls that "
                "meet it. The duct goes on along the port's normal, and that bend reflects. Cut it "
                "off at a right angle."
            )


def transparent_plates(model: Model) -> Iterator[str]:
    """Yield a warning if a named surface inside the domain looks like a plate, but is no wall.

    A user who gives one condition for "*", or for the whole boundary, may expect it to hold on such
    a plate too. But it holds on exterior facets only, so sound passes through the plate.
    """
    domain, given = model.domain, model.problem.boundary
    rest = given.get(THE_REST) if isinstance(given, Mapping) else given
    # Nobody means an open boundary, which has no wall impedance, to hold on a plate.
    if rest is None or (isinstance(rest, Impedance) and rest.relative_impedance is None):
        return
    # Find the named boundaries that have interior facets without a condition.
    no_wall = ~domain.is_exterior & ~model.facets_of(model.walls)
    inner = [g for g in domain.boundaries if on_any_rank(domain.comm, no_wall[g.members].any())]
    if not inner:
        return
    # A surface between two media, or in or next to the PML, has another reason to be named.
    # `is_plate` masks the (cell, local facet) pairs that have no such reason.
    in_pml = model.layer.cells
    at_pml = in_pml[:, None] | (domain.neighbour_values(in_pml) > 0)
    is_plate = ~model.medium.interface_sides() & ~at_pml
    # A single condition is a weaker sign of a plate than "*" is, so then a surface between two
    # regions is excused too.
    if not isinstance(given, Mapping):
        for region in domain.regions:
            in_region = as_mask(region.members, domain.num_cells)
            is_plate &= domain.neighbour_values(in_region) == in_region[:, None]
    no_wall &= as_mask(domain.cell_facets[is_plate], len(no_wall))
    # A group that takes in nearly all facets of the mesh is no plate either.
    plates = [
        group.label
        for group in inner
        if on_any_rank(domain.comm, no_wall[group.members].any())
        and not isolates_most_cells(domain, as_mask(group.members, len(no_wall)))
    ]
    if plates:
        yield (
            f"The condition for all the rest, {THE_REST!r}, holds on the outer boundary alone, so "
            f"it has no effect on {', '.join(plates)} inside the domain, which stays transparent. "
            f"Give that a condition by name to make it a wall, or name the walls in place of "
            f"{THE_REST!r}."
        )

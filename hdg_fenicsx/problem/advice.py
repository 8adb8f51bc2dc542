"""Warn of a problem that can be solved, but is unlikely to be the one that was meant.

Python and case files share these warnings. Each is given once for a problem, and once for a sweep.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial

import numpy as np

from hdg_fenicsx.domain.groups import THE_REST
from hdg_fenicsx.domain.joins import check_joins, how_to_join, pieces_of
from hdg_fenicsx.domain.locate import Located
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import format_point
from hdg_fenicsx.meshing import units
from hdg_fenicsx.problem.boundary import fills_domain
from hdg_fenicsx.problem.helmholtz import LEFT_OUT, Helmholtz
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.pml import in_layer
from hdg_fenicsx.problem.profiles import profiles_off_the_mesh
from hdg_fenicsx.runtime.parallel import anywhere, warn

type Concerns = Iterator[tuple[Hashable, str]]  # a topic and a message

_PROFILES = "profiles"
_TIME_CONVENTION = (
    "Time goes as exp(+i omega t) here, so loss means Im(n) < 0 at a real density; in general, "
    "Im(n^2 / density) <= 0 and Im(density) <= 0, and a wall impedance with a positive real part. "
    "Data for exp(-i omega t) must be conjugated."
)
_SHAPE_ERROR = 0.03  # about a quarter of a decibel


def advise(model: Model, method: str) -> None:
    """Give the warnings about a problem on its mesh that it has not had yet. Collective."""
    problem, setting = model.problem, (method, model.degree)
    checks: list[Callable[[Model], Concerns]] = [_gain]
    if setting not in problem._heard:  # a sweep is looked at in full only at its hardest step
        checks += [
            _left_out,
            _slits,
            _open_walls,
            _uncovered,
            _faceting,
            partial(_coarseness, method=method),
        ]
        checks += [profiles_off_the_mesh] if _PROFILES not in problem._heard else []
    for check in checks:
        for topic, message in check(model):
            warn_once(problem, topic, message)
    problem._heard.add(setting)


def warn_once(problem: Helmholtz, topic: Hashable, message: str) -> None:
    """Warn, unless this problem has had a warning on the topic. Collective."""
    if topic not in problem._heard:
        warn(problem.domain.comm, message)
        problem._heard.add(topic)


def share_warnings(first: Helmholtz, other: Helmholtz) -> Helmholtz:
    """Return `other`, which from now on counts as the same problem as `first`."""
    object.__setattr__(other, "_heard", first._heard)
    return other


def skip_profiles(problem: Helmholtz) -> Helmholtz:
    """Return the problem, whose maker knows its profiles exactly and checks them itself."""
    problem._heard.add(_PROFILES)
    return problem


def allow_coarse(problem: Helmholtz, method: str, degree: int) -> Helmholtz:
    """Return the problem, for a solve whose error will be measured and need not be guessed."""
    problem._heard.add(("coarse", method, degree))
    return problem


def warn_of_silent_pieces(model: Model, driven: np.ndarray) -> None:
    """Warn if some pieces of the mesh hold `driven` cells, and others none. Collective."""
    domain, pieces = model.domain, pieces_of(model.domain)
    is_silent = ~pieces.having(driven)
    if is_silent.all():
        return
    for i in check_joins(domain).slits:  # behind a wall that is meant, silence is meant too
        walled = np.isin(domain.cell_facets, domain.boundaries.groups[i].members).any(1)
        is_silent &= ~pieces.having(walled)
    if is_silent.any():
        others = f", nor {is_silent.sum() - 1} more" if is_silent.sum() > 1 else ""
        warn_once(
            model.problem,
            "silent piece",
            f"The mesh is in {pieces.total} pieces, and no source reaches the one from "
            f"{pieces.describe(is_silent.argmax())}{others}, so the field there is zero. Close the "
            "gap and join the parts, or leave the piece out of the physical groups.",
        )


def warn_of_points(model: Model, located: Located, x: np.ndarray, what: str = "point") -> None:
    """Warn of points at which the field is not physical, or has two values. Collective."""
    problem, domain = model.problem, model.domain
    if problem.pml and (absorbed := in_layer(problem.pml, x.T)).any():
        at = format_point(x[absorbed.argmax()])
        message = f"The {what} {at} is in the PML, where the field is not physical."
        warn_once(problem, message, message)
    if model.has_screens:
        on_facet = reference.facet_distances(domain.cell_type, located.reference).T < 1e-9
        points = located.point[(on_facet & model.is_screen[located.cell]).any(1)]
        if (first := min(domain.comm.allgather(points.min(initial=len(x))))) < len(x):
            message = (
                f"The {what} {format_point(x[first])} is on a screen, and so counts half on each "
                "side. Move it slightly to the side that is meant."
            )
            warn_once(problem, message, message)


def points_per_wavelength(model: Model) -> float:
    """The degree times the wavelength over the diameter, in the worst cell. Collective."""
    return 2 * np.pi * model.degree / model.largest_kh()


def _coarseness(model: Model, method: str) -> Concerns:
    degree, points = model.degree, points_per_wavelength(model)
    needed = 4 + (8 / degree**2 if method == "fem" else 0)  # below this, errors pass about 5%
    if points >= needed:
        return
    message = (
        f"The mesh is too coarse for degree {degree}: {points:.2g} points per wavelength in its "
        f"worst cell, where {needed:.2g} are needed."
    )
    extent = np.ptp(model.domain.bounds, axis=0).max()
    waves, remedy = extent * model.problem.k / (2 * np.pi), "Raise"
    if model.domain.provenance.lacks_unit and waves > 30:
        remedy = f"It is {extent:g} across: {waves:,.0f} wavelengths. {units.HINT} If it is, raise"
    factor = np.ceil(10 * needed / points) / 10
    message += f" {remedy} the degree, or make the cells {factor:.3g} times smaller."
    yield ("coarse", method, degree), message


def _gain(model: Model) -> Concerns:
    if model.medium.amplifies:
        yield "gain", f"The medium amplifies waves instead of damping them. {_TIME_CONVENTION}"
    for wall in model.walls:
        if anywhere(model.domain.comm, model.resistances(wall)[0].any()):
            yield wall.zeta.name, f"The {wall.zeta.name} feeds energy in. {_TIME_CONVENTION}"


def _open_walls(model: Model) -> Concerns:
    """With a PML, a wall before it is likely the ground or an obstacle, and not meant to absorb."""
    if (pml := model.problem.pml) is None or model.problem.boundary is not LEFT_OUT:
        return
    before = [
        tuple(x)
        for points in model.walls[0].points(0)
        for x in points.x[:, ~in_layer(pml, points.x)].T.tolist()
    ]
    if places := [x for x in model.domain.comm.allgather(min(before, default=None)) if x]:
        message = (
            f"boundary is left out, so the wall at {format_point(min(places))}, which is outside "
            "the PML, absorbs as an open boundary does. For sound-hard walls give "
            "boundary=Neumann(); if it is meant to absorb, give boundary=Impedance()."
        )
        yield "open walls", message


def _uncovered(model: Model) -> Concerns:
    """Inner groups with no condition that look like plates, beside a condition for all the rest."""
    domain, stated = model.domain, model.problem.boundary
    rest = stated.get(THE_REST) if isinstance(stated, Mapping) else stated
    if rest is None or getattr(rest, "relative_impedance", 1) is None:  # no plate is open
        return
    free = ~domain.is_exterior & ~np.any([wall.facets for wall in model.walls], axis=0)
    inner = [g for g in domain.boundaries if anywhere(domain.comm, free[g.members].any())]
    if not inner:
        return
    # Between two media, or at the PML, a named curve or surface has a reason to be there.
    in_pml = model.medium.in_pml
    is_plain = ~model.medium.jumps() & ~in_pml[:, None] & (domain.across(in_pml) == 0)
    if not isinstance(stated, Mapping):  # one condition for the boundary is less likely to mean it
        for group in domain.regions:
            is_in = np.isin(np.arange(domain.num_cells), group.members)
            is_plain &= domain.across(is_in) == is_in[:, None]
    free &= np.isin(np.arange(len(free)), domain.cell_facets[is_plain])
    plates = [
        group.label
        for group in inner
        if anywhere(domain.comm, free[group.members].any())
        and not fills_domain(domain, np.isin(np.arange(len(free)), group.members))
    ]
    if plates:
        message = (
            f"The condition for all the rest, {THE_REST!r}, holds on the outer boundary alone, so "
            f"it has no effect on {', '.join(plates)} inside the domain, which stays transparent. "
            f"Give that a condition by name to make it a wall, or name the walls in place of "
            f"{THE_REST!r}."
        )
        yield "uncovered", message


def _left_out(model: Model) -> Concerns:
    """A medium for all the rest, when the only rest was in no group and so is not in the mesh."""
    domain, problem = model.domain, model.problem
    for data in (problem.density, problem.refractive_index) if domain.provenance.left_out else ():
        if isinstance(data, Mapping) and THE_REST in data:
            is_rest = domain.regions.assign("medium", data) == list(data).index(THE_REST)
            if not anywhere(domain.comm, is_rest.any()):
                message = "The medium for all the rest holds in no cell."
                yield "left out", message + domain.provenance.hint_at_left_out


def _slits(model: Model) -> Concerns:
    domain = model.domain
    for i in check_joins(domain).slits if not domain.provenance.is_cracked else ():
        group, unnamed = domain.boundaries.groups[i], [w for w in model.walls if w.key == THE_REST]
        sides = np.isin(domain.cell_facets, group.members) & model.sides_of(unnamed)
        if anywhere(domain.comm, sides.any()):
            message = (
                f"Parts of the mesh touch without being joined along boundary {group.label}, from "
                f"{domain.describe_sides(sides)}, so the seam acts as a wall. If that is meant, "
                f"give it a condition by name. {how_to_join(domain)}"
            )
            yield ("slit", group.label), message


def _faceting(model: Model) -> Concerns:
    """Straight facets on a curved wall or interface, whose error no degree removes."""
    domain, medium = model.domain, model.medium
    if not domain.faceted:
        return
    matters = model.sides_of(wall for wall in model.walls if not wall.is_open) | medium.jumps()
    matters &= ~medium.in_pml[:, None]
    worst, where = _SHAPE_ERROR, None
    for group in domain.faceted:
        assert group.faceting is not None
        everywhere = np.isin(domain.cell_facets, group.members)
        gap = group.faceting.gap * domain.area(everywhere) ** (1 / (domain.dim - 1))
        k = abs(medium.wave_number[(sides := everywhere & matters).any(1)])
        errors = np.maximum(group.faceting.area_error, 2 * k * gap)  # an echo goes there and back
        if (error := max(domain.comm.allgather(errors.max(initial=0.0)))) > worst:
            worst, where = error, sides
    if where is not None:
        message = (
            f"Straight cells follow the curved surface from {domain.describe_sides(where)} so "
            f"loosely that the result may be off by {worst:.0%}, at any degree. Read the mesh with "
            "order = 2, or set Mesh.ElementOrder = 2 in gmsh."
        )
        yield "faceting", message

"""Warn where a case file's data is used outside the range that it covers.

A profile gives a material property along one coordinate, and a grid gives it on a regular array of
points. Both are constant beyond their ends, so one in the wrong place would otherwise go unnoticed.
"""

from collections.abc import Iterator

import numpy as np

from hdg_fenicsx.acoustics.absorbers import range_warning
from hdg_fenicsx.acoustics.gridded_data import Grid
from hdg_fenicsx.acoustics.materials import Profile
from hdg_fenicsx.cases.case import Case, align_with_mesh
from hdg_fenicsx.cases.set_up_summary import node_coordinates
from hdg_fenicsx.diagnostics.misplaced_profiles import profiles_off_the_mesh
from hdg_fenicsx.diagnostics.warning_log import WarningLog
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.pml.distances import distance_for
from hdg_fenicsx.problem.pml.growing import needs_growing
from hdg_fenicsx.runtime.parallel import global_max, global_min, on_any_rank

# Both thresholds are rules of thumb, which trade missed mistakes against needless warnings.
# A profile is misplaced if it overlaps its cells by less than this fraction of the shorter range.
_MIN_OVERLAP = 0.05
# `output.field_at` may lie outside the range of steps by this factor without a warning.
_FIELD_AT_SLACK = 1.05


def skip_guesses(log: WarningLog) -> None:
    """Turn off the general check that has to guess where a profile lies, since a case states it."""
    log.close(profiles_off_the_mesh)


def check_case(case: Case, problem: Helmholtz, log: WarningLog) -> None:
    """Warn of porous models, profiles, grids or a `field_at` that are out of range. Collective.

    `problem` is the case at any step, on the cells that are solved on.
    """
    domain = problem.domain
    lowest, highest = case.steps[0], case.steps[-1]
    porous = [material.porous for material in case.materials.values() if material.porous]
    porous += [wall.porous.material for wall in case.walls.values() if wall.porous]
    log.report(filter(None, (range_warning(material, lowest, highest) for material in porous)))
    wanted, used = case.output.field_at, case.field_step
    if wanted and not lowest / _FIELD_AT_SLACK <= wanted <= highest * _FIELD_AT_SLACK:
        message = f"output.field_at = {wanted:g} is beyond the steps, so the field is at {used:g}."
        log.report([message])
    material_of = domain.regions.assign("medium", case.materials)  # an index for each cell
    log.report(_misplaced_profiles(case, domain, material_of))
    log.report(_misplaced_grids(case, problem, material_of))


def _misplaced_grids(case: Case, problem: Helmholtz, material_of: np.ndarray) -> Iterator[str]:
    """Yield a warning for each grid that fails to cover its cells outside the PML. Collective.

    `material_of` gives each cell's index into `case.materials`.
    """
    domain = problem.domain
    is_physical = np.ones(domain.num_cells, bool)
    if problem.pml and not needs_growing(problem.pml, domain):
        distance = distance_for(problem.pml, domain)
        is_physical = ~distance.contains(domain.centres, distance.reaches)
    for index, key, value in case.material_properties():
        if isinstance(grid := align_with_mesh(value, domain.frame), Grid):
            centres = domain.centres[:, (material_of == index) & is_physical]
            indices = grid.indices(domain.frame.embed_vectors(centres)).T
            shape = np.array(grid.values.shape)
            # A cell's centre may lie up to one spacing beyond the grid.
            if on_any_rank(domain.comm, ((indices < -1) | (indices > shape)).any()):
                end = grid.origin + (shape - 1) * grid.spacing
                yield (
                    f"The grid of {key} runs from {format_point(grid.origin)} to "
                    f"{format_point(end)}, but the cells' centres from "
                    f"{domain.describe_extent(centres)}, so its edge is carried on. Check the "
                    "origin, the spacing and the order of the axes."
                )


def _misplaced_profiles(case: Case, domain: Domain, material_of: np.ndarray) -> Iterator[str]:
    """Yield a warning for each varying profile that barely overlaps its cells. Collective.

    `material_of` gives each cell's index into `case.materials`.
    """
    # Regions that inherit a profile from [medium] share one object. Judge it on all their cells.
    profiles: dict[tuple[str, int], tuple[Profile, list[int]]] = {}
    for index, key, value in case.material_properties():
        if isinstance(value, Profile) and len(set(value.values)) > 1:
            profiles.setdefault((key, id(value)), (value, []))[1].append(index)
    for (key, _), (profile, materials) in profiles.items():
        positions = profile.position(node_coordinates(domain, np.isin(material_of, materials)))
        low, high = global_min(domain.comm, positions), global_max(domain.comm, positions)
        overlap = min(high, profile.at[-1]) - max(low, profile.at[0])
        if overlap < _MIN_OVERLAP * min(high - low, profile.at[-1] - profile.at[0]) and low < high:
            yield (
                f"The profile of {key} lies wholly off the mesh, or all but: it runs from "
                f"{profile.along} = {profile.at[0]:g} to {profile.at[-1]:g}, and its cells from "
                f"{low:.6g} to {high:.6g}. Check the axis, the sign and the unit of its positions."
            )

"""Run the checks that every solve makes of its problem and of its sources.

Each check yields the text of its warnings, and a `WarningLog` issues those that are new. A check
that is reported with a topic is skipped once that topic is closed, as its first warning does.
"""

from hdg_fenicsx.diagnostics import boundaries, connectivity, medium, mesh
from hdg_fenicsx.diagnostics.medium_in_pml import gradient_in_layer
from hdg_fenicsx.diagnostics.misplaced_profiles import profiles_off_the_mesh
from hdg_fenicsx.diagnostics.points import unphysical_points
from hdg_fenicsx.diagnostics.warning_log import WarningLog
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.problem.model import Model

# These run only once for each log, whether or not they find anything. A frequency sweep therefore
# runs them only at its highest frequency, which it checks first.
_ONE_TIME_CHECKS = (
    medium.unused_default_medium,
    connectivity.unjoined_seams,
    boundaries.absorbing_by_default,
    boundaries.unused_body_defaults,
    mesh.axisymmetric_elements,
    boundaries.slanted_ports,
    boundaries.transparent_plates,
    mesh.faceted_surfaces,
    profiles_off_the_mesh,
)


def check_problem(model: Model, log: WarningLog) -> None:
    """Warn of anything doubtful in the medium, the walls or the mesh of a problem. Collective."""
    log.report(medium.gain(model))
    log.report(gradient_in_layer(model), topic=gradient_in_layer)
    for check in _ONE_TIME_CHECKS:
        log.report(check(model), topic=check)
        log.close(check)


def check_excitation(excitation: Excitation, log: WarningLog) -> None:
    """Warn of badly placed point sources, and of parts that no source reaches. Collective."""
    model = excitation.model
    if (located := excitation.located) is not None:
        log.report(unphysical_points(model, located, excitation.positions, "point source"))
    if model.compartments.total > 1:  # gaps or interior walls divide the domain
        for check in (connectivity.shut_off_parts, connectivity.silent_pieces):
            log.report(check(model, excitation.driven_cells), topic=check)

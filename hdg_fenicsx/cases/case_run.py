"""Run a case file: read its mesh, check the set-up, solve at each step, and write the results.

A step is one frequency or wave number. Every step records the probes, ports and powers, but the
whole field is written for one step only. Results go first into a draft folder, and replace earlier
ones only when they are complete.
"""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hdg_fenicsx as hdg
from hdg_fenicsx.acoustics.levels import decibels, directivity_from_pattern
from hdg_fenicsx.cases.case import Case
from hdg_fenicsx.cases.data_warnings import check_case, skip_guesses
from hdg_fenicsx.cases.directions import Angles, check_aspects, pattern_directions
from hdg_fenicsx.cases.set_up_summary import describe_extent, summarise_set_up
from hdg_fenicsx.cases.step_results import StepRecorder
from hdg_fenicsx.diagnostics.points import require_valid_points
from hdg_fenicsx.diagnostics.run_checks import check_excitation
from hdg_fenicsx.errors import InputError, ResonanceError
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.output.atomic_write import atomic_output
from hdg_fenicsx.output.body_faces import body_sides, find_faces, write_faces
from hdg_fenicsx.output.far_field import (
    write_far_field,
    write_far_field_sphere,
    write_target_strength,
)
from hdg_fenicsx.output.monostatic import write_monostatic
from hdg_fenicsx.output.powers import write_ports, write_powers
from hdg_fenicsx.output.probe_lines import write_lines
from hdg_fenicsx.output.probe_responses import Responses, write_responses
from hdg_fenicsx.output.results import write_fields
from hdg_fenicsx.output.run_record import run_record, solver_record, write_record
from hdg_fenicsx.output.set_up_picture import write_set_up
from hdg_fenicsx.output.surface_picture import obstacle_sides, write_surface_picture
from hdg_fenicsx.runtime.parallel import on_root
from hdg_fenicsx.runtime.timing import phase
from hdg_fenicsx.solution.far_field import require_far_field
from hdg_fenicsx.solution.solution import Solution
from hdg_fenicsx.sweeps.journal import Journal
from hdg_fenicsx.sweeps.step_solver import StepSolver
from hdg_fenicsx.sweeps.sweep_loop import SweepResult, run_sweep


class CaseRun:
    """A case together with its mesh, ready to be drawn or solved once.

    Creating it reads the mesh, and reports every mistake that can be found without a solve. The
    constructor and the public methods are collective.

    Attributes:
        domain: The mesh. For a body or an accuracy, it is the one made for the highest step.
        record: The content of `run.json`. It starts as a summary of the set-up, and `solve` adds
            the results.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self._seconds: dict[str, float] = {}  # the time spent in each phase
        with phase(self._seconds, "mesh"):
            domain = (hdg.read_body if case.is_body else hdg.read_mesh)(
                case.mesh, **case.mesh_options
            )
        self._probes = probes = case.probe_points(domain)
        self._solver = StepSolver(partial(case.problem, domain), case.steps, case.solver, probes)
        log = self._solver.log
        skip_guesses(log)
        with phase(self._seconds, "mesh") if case.is_body else nullcontext():
            self._model = model = self._solver.check_top_step().model
        self.domain = model.problem.domain
        check_case(case, model.problem, log)
        require_valid_points(model, probes, "probe", log)
        excitation = Excitation(model, model.problem.source, model.problem.incident)
        check_excitation(excitation, log)
        self._check_output(excitation)
        if case.aspects:
            check_aspects(case.aspects, model)
        self.record = summarise_set_up(case, model)
        if case.is_body:
            self.record["body_extent"] = describe_extent(domain)

    def draw(self, folder: Path) -> None:
        """Draw the set-up as `mesh.png` in `folder`, and leave any results there alone.

        A body's faces are also listed in `faces.csv`.
        """
        probes = dict(zip(self.case.probes, self._probes, strict=True))
        faces = find_faces(self.domain) if self.case.is_body else None
        with atomic_output(self.domain.comm, folder) as draft:
            write_set_up(self._model, draft / "mesh.png", probes, self.case.output.slice_z, faces)
            if faces:
                on_root(self.domain.comm, lambda: write_faces(draft, self.record))
        self.record |= {"output": str(folder), "files": ["faces.csv"] * bool(faces) + ["mesh.png"]}

    def _check_output(self, excitation: Excitation) -> None:
        """Raise an InputError if [output] asks for a far field or a slice that cannot be made."""
        output, domain = self.case.output, self.domain
        if output.far_field and domain.dim == 1:
            raise InputError("output.far_field needs a 2D or 3D mesh.")
        is_solid = domain.dim == 3 or self.case.axisymmetric
        if output.far_field and output.far_field.leaves_the_plane and not is_solid:
            raise InputError(
                "output.far_field has elevations, which need a 3D or an axisymmetric case. Give "
                "just the number of directions round the plane."
            )
        if output.far_field or self.case.aspects:
            require_far_field(excitation)
        if output.slice_z is not None:
            if domain.dim < 3:
                raise InputError("output.slice_z needs a 3D mesh.")
            bottom, top = domain.bounds[:, 2]
            if not bottom <= output.slice_z <= top:
                raise InputError(f"output.slice_z must be within the mesh, {bottom:g} to {top:g}.")

    def solve(self, folder: Path) -> None:
        """Solve all steps, complete the record, and write the results into `folder`."""
        case, comm = self.case, self.domain.comm
        recorder = StepRecorder(case, self._solver, self._model, self._seconds)
        del self._model  # to free its arrays over the whole mesh before the solves
        with self._solver:
            sweep = self._solve_steps(recorder, folder)
        field = recorder.field
        assert field is not None
        self.record |= {"field_at": recorder.field_at, **solver_record(field)}
        self.record |= {"output": str(folder), **recorder.json_record(sweep)}
        if case.solver.accuracy or case.is_body:
            # The summary described the first mesh chosen for the highest step. Describe instead
            # the mesh of the field that is written.
            self.domain = field.problem.domain
            self.record |= summarise_set_up(case, field.fields.model)
        with atomic_output(comm, folder, replaces_run=True) as draft:
            responses = recorder.responses(sweep)
            on_root(comm, lambda: self._write_step_results(draft, responses))
            self._write_field(draft, field, recorder)
            self.record |= run_record(self.domain, self._seconds)
            write_record(comm, self.record, draft)
        on_root(comm, Journal(folder).delete)

    def _solve_steps(self, recorder: StepRecorder, folder: Path) -> SweepResult:
        """Return the results of all steps, and make sure that the recorder holds a field."""
        case, solve_step = self.case, recorder.solve_step
        if len(case.steps) == 1:  # no journal is kept, and a resonance is an error
            values, details = solve_step(case.steps[0])
            self._solver.warn_of_inaccuracies()
            return SweepResult(values[None], [details], 1)
        wanted = recorder.field_at
        sweep = run_sweep(self._solver, solve_step, recorder.floors, case.is_fast, folder, wanted)
        if recorder.field is not None:
            return sweep
        # The wanted step failed or came from the journal. Solve the nearest good step again.
        solved = [step for step, details in zip(case.steps, sweep.details, strict=True) if details]
        if not solved:
            raise ResonanceError("Every step of the sweep is at a resonance, or has stalled.")
        recorder.field_at = min(solved, key=lambda step: abs(step - wanted))
        solve_step(recorder.field_at)
        return sweep._replace(num_solves=sweep.num_solves + 1)

    def _write_step_results(self, draft: Path, responses: Responses) -> None:
        """Write the tables and plots of all that is recorded at each step. Call it on one rank."""
        case, record = self.case, self.record
        if case.probes:
            write_responses(draft, responses, case.lines.values())
        if case.lines:
            field_index = case.steps.index(record["field_at"])
            write_lines(draft, responses, case.lines, self._probes, field_index)
        if "ports" in record:
            write_ports(draft, case.axis, record)
        if "powers" in record:
            write_powers(draft, case.axis, record)
        if "target_strength_db" in record:
            write_target_strength(draft, case.axis, record)
        if "monostatic_db" in record:
            write_monostatic(draft, case.axis, record)

    def _write_field(self, draft: Path, field: Solution, recorder: StepRecorder) -> None:
        """Write one step's far field, picture and ParaView files, as far as [output] wants them."""
        case, output = self.case, self.case.output
        if output.far_field:
            self._write_far_field(draft, field, output.far_field, recorder)
        caption = f"{recorder.field_at:g} Hz, " if case.in_hertz else ""
        formats = {"picture": output.picture, "paraview": output.paraview}
        # The level of 1 Pa is the offset from 20 log10 |u| to the sound pressure level.
        offset = recorder.level(np.ones(1))
        scale = None if offset is None else (recorder.level_unit, float(offset[0]))
        write_fields(field, draft, output.slice_z, caption, scale, **formats)
        is_open = field.problem.pml or case.incident or output.far_field
        if output.picture and self.domain.dim == 3 and is_open:
            with phase(field.seconds, "output"):
                model = field.fields.model
                sides = body_sides(model) if case.is_body else obstacle_sides(model)
                # A user's own mesh may have walls around the fluid, such as those of a duct.
                cutaway, path = not case.is_body, draft / "surface.png"
                write_surface_picture(field, sides, cutaway, path, caption, scale)
        self._seconds["output"] = field.seconds["output"]

    def _write_far_field(
        self, draft: Path, field: Solution, angles: Angles, recorder: StepRecorder
    ) -> None:
        """Write the pattern's table and plot, and put any directivity index into the record."""
        case, domain = self.case, self.domain
        directions, index = pattern_directions(angles, domain.dim)
        pattern = field.far_field(directions)[index]
        directivity = directivity_from_pattern(field, pattern)
        levels: dict[str, Any] = {"directivity_db": directivity}
        if case.in_hertz:
            levels["spl_db"] = recorder.level(pattern)
        if case.incident:
            levels["target_strength_db"] = decibels(pattern / case.incident.amplitude)
        # In 3D the directions in one plane may miss the main lobe.
        elif (angles.leaves_the_plane or domain.dim == 2) and np.isfinite(directivity).any():
            self.record["directivity_index_db"] = float(np.nanmax(directivity))
        if angles.leaves_the_plane:
            write = partial(write_far_field_sphere, draft, angles.pairs(), angles.vectors())
        else:
            write = partial(write_far_field, draft, np.array(angles.azimuth))
        on_root(domain.comm, lambda: write(pattern, levels))

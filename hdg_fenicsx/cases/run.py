"""Run a case: mesh it and check it, solve each step, and write the results. All is collective."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hdg_fenicsx.cases.case import Case
from hdg_fenicsx.cases.profiles import missed_profiles
from hdg_fenicsx.cases.summary import summarise
from hdg_fenicsx.domain.groups import Key
from hdg_fenicsx.domain.locate import as_points, locate_inside
from hdg_fenicsx.domain.read import read_mesh
from hdg_fenicsx.errors import InputError, ResonanceError
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.output.atomic import replacing
from hdg_fenicsx.output.ports import port_record, write_ports
from hdg_fenicsx.output.record import run_record, solver_record, write_record
from hdg_fenicsx.output.responses import write_far_field, write_responses
from hdg_fenicsx.output.results import write_fields
from hdg_fenicsx.output.set_up import write_set_up
from hdg_fenicsx.problem.advice import (
    share_warnings,
    skip_profiles,
    warn_of_points,
    warn_of_silent_pieces,
)
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.runtime.parallel import on_root, warn
from hdg_fenicsx.runtime.timing import add_times, phase
from hdg_fenicsx.solution.far_field import find_cutoff
from hdg_fenicsx.solution.powers import PortPower
from hdg_fenicsx.solution.solution import Solution
from hdg_fenicsx.solver.accuracy.search import Search
from hdg_fenicsx.solver.factored import review
from hdg_fenicsx.solver.solver import solve
from hdg_fenicsx.solver.sweep import solve_each


class CaseRun:
    """A case on its mesh. Creating one finds all the mistakes that can be found without a solve.

    Attributes:
        record: What is known so far, as `run.json` will have it.
    """

    def __init__(self, case: Case) -> None:
        self.case, self._seconds = case, dict[str, float]()
        with phase(self._seconds, "mesh"):
            domain = read_mesh(case.mesh, **case.mesh_options)
        self._hardest = skip_profiles(case.problem(domain, case.steps[-1]))
        rows = [as_points(domain, [position], "probe")[0] for position in case.probes.values()]
        self._probes = np.reshape(rows, (-1, domain.dim))
        self._search, first = None, (self._hardest, case.solver)
        if case.solver.accuracy:
            self._search = Search(self._hardest, case.solver, self._probes)
            first = self._search.chosen(self._hardest)
        self._model = model = review(*first).model
        self.domain = domain = model.domain
        for message in missed_profiles(case, domain):
            warn(domain.comm, message)
        warn_of_points(model, locate_inside(domain, self._probes, "probe"), self._probes)

        excitation = Excitation(model, model.problem.source, model.problem.incident)
        if model.compartments.total > 1:
            warn_of_silent_pieces(model, excitation.driven_cells())
        self._check_output(excitation)
        self.record = summarise(case, model)

    def draw(self, folder: Path) -> None:
        """Draw the set-up into `folder`, and leave any results there alone."""
        probes = dict(zip(self.case.probes, self._probes, strict=True))
        with replacing(self.domain.comm, folder) as draft:
            write_set_up(self._model, draft / "mesh.png", probes, self.case.output.get("slice_z"))
        self.record |= {"output": str(folder), "files": ["mesh.png"]}

    def _check_output(self, excitation: Excitation) -> None:
        output, domain = self.case.output, self.domain
        if "far_field" in output:
            if domain.dim == 1:
                raise InputError("output.far_field needs a 2D or 3D mesh.")
            find_cutoff(excitation)
        if "slice_z" in output:
            if domain.dim < 3:
                raise InputError("output.slice_z needs a 3D mesh.")
            bottom, top = domain.bounds[:, 2]
            if not bottom <= output["slice_z"] <= top:
                raise InputError(f"output.slice_z must be within the mesh, {bottom:g} to {top:g}.")

    def _solutions(self) -> Iterable[tuple[int, Solution]]:
        case, domain, search = self.case, self._hardest.domain, self._search
        del self._model, self._search  # which hold arrays over the whole mesh

        def problem(step: float) -> Helmholtz:
            return share_warnings(self._hardest, case.problem(domain, step))

        if len(case.steps) > 1:
            return solve_each(domain, case.steps, problem, case.solver, self._probes)
        if search is None:
            return [(0, solve(self._hardest, **vars(case.solver)))]
        with search:
            return [(0, search.solve_or_warn(self._hardest))]

    def solve(self, folder: Path) -> None:
        """Solve all steps, complete the record, and write the results into `folder`."""
        case, seconds = self.case, self._seconds
        distances = abs(np.array(case.steps) - case.output.get("field_at", case.steps[-1]))
        values = np.full((len(case.steps), len(self._probes)), np.nan, complex)
        shown, shown_at, powers = None, 0, [dict[Key, PortPower]() for _ in case.steps]
        losses, errors = list[float | None]([None] * len(case.steps)), []
        for i, solution in self._solutions():
            values[i] = solution.evaluate(self._probes)
            for key, power in solution.port_powers.items():  # which are for omega = k
                powers[i][key] = PortPower(*(part / case.reference_speed for part in power))
            losses[i] = solution.transmission_loss_db
            errors.append(solution.estimated_error or 0.0)
            add_times(seconds, solution.seconds)
            if shown is None or distances[i] < distances[shown_at]:
                shown, shown_at = solution, i
        if shown is None:
            raise ResonanceError("Every step of the sweep is at a resonance, or has stalled.")

        self.record |= {
            "field_at": case.steps[shown_at],
            **solver_record(shown),
            "probes": {
                name: [None if np.isnan(value) else [value.real, value.imag] for value in column]
                for name, column in zip(case.probes, values.T, strict=True)
            },
            **port_record(powers, losses),
            "output": str(folder),
        }
        if case.solver.accuracy:  # the summary has the first choice for the last step
            self.domain = shown.problem.domain
            self.record |= summarise(case, shown._fields.scheme.model)
            self.record["estimated_error"] = max(errors)
        with replacing(self.domain.comm, folder, replaces_run=True) as draft:
            self._write(draft, shown, values)

    def _write(self, draft: Path, solution: Solution, values: np.ndarray) -> None:
        case, comm, names = self.case, self.domain.comm, list(self.case.probes)
        if names:
            on_root(comm, lambda: write_responses(draft, case.axis, case.steps, names, values))
        if "ports" in self.record:
            on_root(comm, lambda: write_ports(draft, case.axis, self.record))
        if count := case.output.get("far_field"):
            degrees = np.arange(count) * 360 / count
            turn = np.exp(1j * np.radians(degrees))
            pattern = solution.far_field(
                np.c_[turn.real, turn.imag, 0 * degrees][:, : self.domain.dim]
            )
            on_root(comm, lambda: write_far_field(draft, degrees, pattern))
        caption = f"{self.record['field_at']:g} Hz, " if case.in_hertz else ""
        wanted = {key: case.output.get(key, True) for key in ("picture", "paraview")}
        write_fields(solution, draft, case.output.get("slice_z"), caption, **wanted)
        self._seconds["output"] = solution.seconds["output"]
        self.record |= run_record(self.domain, self._seconds)
        write_record(comm, self.record, draft)

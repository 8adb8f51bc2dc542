"""`hdg-fenicsx solve`: run a case file."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import hdg_fenicsx as hdg
from hdg_fenicsx.cases.case import Case
from hdg_fenicsx.cases.reader import read_case
from hdg_fenicsx.cases.summary import describe_walls, points_per_wavelength
from hdg_fenicsx.cli.console import Report, is_first, table
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.locate import as_points, locate_inside
from hdg_fenicsx.errors import HelmholtzWarning, InputError, SolveError
from hdg_fenicsx.output.atomic import replacing, require_writable
from hdg_fenicsx.output.record import describe_cost, run_record, write_record
from hdg_fenicsx.output.responses import write_far_field, write_responses
from hdg_fenicsx.output.results import write_fields
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import on_root
from hdg_fenicsx.runtime.timing import phase
from hdg_fenicsx.solver.options import check_degree
from hdg_fenicsx.solver.solution import Solution
from hdg_fenicsx.studies.sweep import solve_each


def run(options: Namespace) -> Report:
    """Read, summarise, solve and write."""
    comm, seconds = MPI.COMM_WORLD, dict[str, float]()
    case = on_root(comm, lambda: read_case(Path(options.case)))
    folder = require_writable(comm, case.folder if options.output is None else options.output)
    with phase(seconds, "mesh"):
        domain = hdg.read_mesh(case.mesh, **case.mesh_options)
    probes = np.concatenate(
        [as_points(domain, x, "probe") for x in [[], *([p] for p in case.probes.values())]]
    )
    locate_inside(domain, probes, "probe")
    _check_output(case, domain)

    data = {"case": options.case} | _set_up(case, domain)
    if is_first():
        print(
            _describe_set_up(case, domain, data),
            file=sys.stderr if options.json else sys.stdout,
            flush=True,
        )

    values, shown = _solve_all(case, domain, probes, seconds)
    axis = "frequency" if case.in_hertz else "k"
    data |= {
        "field_at": case.steps[shown[0]],
        "unknowns": shown[1].unknowns,
        "residual": shown[1].residual,
        "probes": {
            name: [None if np.isnan(value) else [value.real, value.imag] for value in column]
            for name, column in zip(case.probes, values.T, strict=True)
        },
    }
    with replacing(comm, folder, replaces_run=True) as draft:
        with phase(seconds, "tables"):
            if case.probes:
                on_root(
                    comm,
                    lambda: write_responses(draft, axis, case.steps, list(case.probes), values),
                )
            if count := case.output.get("far_field"):
                degrees = np.arange(count) * 360 / count
                directions = np.c_[
                    np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0 * degrees
                ]
                pattern = shown[1].far_field(directions[:, : domain.dim])
                on_root(comm, lambda: write_far_field(draft, degrees, pattern))
        caption = f"{data['field_at']:g} Hz, " if case.in_hertz else ""
        write_fields(shown[1], draft, case.output.get("slice_z"), caption)
        seconds["output"] = shown[1].seconds["output"]
        data |= run_record(domain, seconds) | {"output": str(folder)}
        write_record(comm, data, draft)

    rows = [("unknowns", f"{data['unknowns']:,}")]
    if len(case.steps) == 1:
        rows += [
            ("probe", f"{name}: {value:.6g}, magnitude {abs(value):.6g}")
            for name, value in zip(case.probes, values[0], strict=True)
        ]
    return Report(data, table([*rows, *describe_cost(data, folder)]))


def _check_output(case: Case, domain: Domain) -> None:
    if "far_field" in case.output and domain.dim == 1:
        raise InputError("output.far_field needs a 2D or 3D mesh.")
    if (z := case.output.get("slice_z")) is not None:
        if domain.dim < 3:
            raise InputError("output.slice_z needs a 3D mesh.")
        if not (heights := domain.bounds[:, 2])[0] <= z <= heights[1]:
            raise InputError(
                f"output.slice_z is {z:g}, but the mesh spans z = {heights[0]:g} to {heights[1]:g}."
            )


def _set_up(case: Case, domain: Domain) -> dict[str, Any]:
    """Resolve the case at its highest frequency, which is the hardest for the mesh."""
    method = case.solver_options.get("method", "hdg")
    degree = check_degree(case.solver_options.get("degree", 1), domain.dim, method)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HelmholtzWarning)  # the solve will repeat them
        model = Model(case.problem(domain, case.steps[-1]), degree)
    if "far_field" in case.output:
        model.surroundings("A far field")
    return {
        "mesh": str(case.mesh),
        "frequency" if case.in_hertz else "k": case.steps,
        "method": method,
        "degree": degree,
        "points_per_wavelength": points_per_wavelength(model, method),
        "boundaries": describe_walls(case, model),
    }


def _describe_set_up(case: Case, domain: Domain, data: dict[str, Any]) -> str:
    first, last, unit = case.steps[0], case.steps[-1], " Hz" * case.in_hertz
    span = (
        f"{first:g} to {last:g}{unit} in {len(case.steps)} steps"
        if first < last
        else f"{last:g}{unit}"
    )
    shape = f"{domain.cell_type.name} cells" + (
        f" of order {domain.geometry_degree}" * (domain.geometry_degree > 1)
    )
    rows = [
        ("mesh", f"{data['mesh']}: {domain.num_global_cells:,} {shape}"),
        ("frequency" if case.in_hertz else "k", span),
        ("method", f"{data['method'].upper()} of degree {data['degree']}"),
        ("resolution", f"{data['points_per_wavelength']:.1f} points per wavelength or more"),
        *(("boundary", f"{name}: {condition}") for name, condition in data["boundaries"].items()),
    ]
    return table(rows + [("open domain", case.pml)] * (case.pml is not None))


def _solve_all(
    case: Case, domain: Domain, probes: np.ndarray, seconds: dict[str, float]
) -> tuple[np.ndarray, tuple[int, Solution]]:
    """The probes' values at each step, and the step and solution whose field is to be written."""
    if len(case.steps) == 1:
        solutions: Any = [
            (0, hdg.solve(case.problem(domain, case.steps[0]), **case.solver_options))
        ]
    else:
        solutions = solve_each(
            domain, case.steps, lambda step: case.problem(domain, step), case.solver_options
        )
    distances = abs(np.array(case.steps) - case.output.get("field_at", case.steps[-1]))
    values, shown = np.full((len(case.steps), len(probes)), np.nan, complex), None
    for i, solution in solutions:
        values[i] = solution.evaluate(probes)
        for name, value in solution.seconds.items():
            seconds[name] = seconds.get(name, 0.0) + value
        if shown is None or distances[i] < distances[shown[0]]:
            shown = i, solution
    if shown is None:
        raise SolveError("Every step of the sweep is at a resonance.")
    return values, shown

"""Find the eigenmodes of the cavity in a case file, and write their table and pictures."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import hdg_fenicsx as hdg
from hdg_fenicsx.acoustics.spectrum import Spectrum
from hdg_fenicsx.cases.case import Case
from hdg_fenicsx.cases.data_warnings import check_case, skip_guesses
from hdg_fenicsx.diagnostics.warning_log import log_of
from hdg_fenicsx.eigenmodes.cavity_modes import Modes
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.output.atomic_write import atomic_output
from hdg_fenicsx.output.csv_files import write_columns
from hdg_fenicsx.output.field_picture import Canvas, Panel
from hdg_fenicsx.output.run_record import run_record
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import collective, on_root
from hdg_fenicsx.runtime.timing import phase

_MODES_PER_PICTURE, _MAX_MODES_DRAWN = 12, 120


def run_modes(case: Case, count: int, folder: Path) -> dict[str, Any]:
    """Find the `count` modes nearest to the case's lowest frequency, and write them. Collective.

    `folder` gets `modes.csv`, with each mode's frequency and its values at the probes, and pictures
    of the mode shapes.

    Returns:
        The record of the run, which `--json` prints.
    """
    if case.is_body:
        raise InputError(
            "A body lies in open space, which has no modes. For those of its inside, give the "
            "file as mesh in place of body."
        )
    for _, key, value in case.material_properties():
        if isinstance(value, Spectrum) and key != "source":  # sources play no part in modes
            raise InputError(f"Modes need one medium for all frequencies, but {key} is a table.")
    seconds: dict[str, float] = {}
    with phase(seconds, "mesh"):
        domain = hdg.read_mesh(case.mesh, **case.mesh_options)
    problem = case.problem(domain, case.steps[0])
    skip_guesses(log_of(problem))
    check_case(case, problem, log_of(problem))
    method, accuracy = case.solver.method, case.solver.accuracy
    with phase(seconds, "modes"):
        modes = hdg.modes(problem, count, case.solver.degree, method=method, accuracy=accuracy)
    hertz = modes.k * case.reference_speed / (2 * np.pi)
    columns: dict[str, Any] = {"mode": range(1, count + 1), "frequency": hertz, "k": modes.k}
    labels = [f"{f:.5g} Hz" for f in hertz]
    if not case.in_hertz:
        del columns["frequency"]
        labels = [f"k = {k:.5g}" for k in modes.k]
    if case.probes:
        values = modes.evaluate(case.probe_points(domain)).T
        columns |= {f"at {name}": column for name, column in zip(case.probes, values, strict=True)}
    with atomic_output(domain.comm, folder) as draft, phase(seconds, "output"):
        on_root(domain.comm, lambda: write_columns(draft / "modes.csv", columns))
        if case.output.picture:
            _draw_shapes(modes, labels, draft, case.output.slice_z)
        files = on_root(domain.comm, lambda: sorted(entry.name for entry in draft.iterdir()))
    # An earlier run with more modes may have left pictures that this one did not replace.
    with collective(domain.comm):
        for picture in folder.glob("modes-[0-9]*.png") if domain.comm.rank == 0 else ():
            if picture.name not in files:
                picture.unlink()
    return {
        "frequencies": hertz.tolist() if case.in_hertz else None,
        "k": modes.k.tolist(),
        "method": method,
        "degree": modes.degree,
        "estimated_error": modes.estimated_error,
        "output": str(folder),
        "files": files,
        **run_record(modes.problem.domain, seconds),
    }


def _draw_shapes(modes: Modes, labels: list[str], folder: Path, slice_z: float | None) -> None:
    """Draw the mode shapes into `modes.png`, `modes-13.png` and so on. Collective."""
    domain = modes.problem.domain
    if slice_z is None and domain.dim == 3:
        # Cut at 13% of the height, since the middle of a box is a nodal plane of every other mode.
        slice_z = float(domain.bounds[:, 2] @ [0.87, 0.13])
    highest_k = max(modes.k[-1], modes.problem.k)
    canvas = Canvas(Model(replace(modes.problem, k=highest_k), 1), slice_z)
    for start in range(0, min(len(labels), _MAX_MODES_DRAWN), _MODES_PER_PICTURE):
        page = range(start, min(start + _MODES_PER_PICTURE, len(labels)))
        panels = [Panel(f"{i + 1}: {labels[i]}", canvas.sample(modes.shapes[i]).real) for i in page]
        canvas.draw(folder / (f"modes-{start + 1}.png" if start else "modes.png"), "Modes", panels)

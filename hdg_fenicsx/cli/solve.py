"""`hdg-fenicsx solve`: run a case file."""

import sys
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from hdg_fenicsx.cases.reader import read_case
from hdg_fenicsx.cases.run import CaseRun
from hdg_fenicsx.cli.console import Report, is_first, table
from hdg_fenicsx.output.atomic import require_writable
from hdg_fenicsx.output.record import describe_cost
from hdg_fenicsx.runtime.parallel import on_root

_NO_LOSS = "none: it needs a driven port above its cut-on, an undriven one, and no other source"


def run(options: Namespace) -> Report:
    """Read, summarise, solve and write."""
    comm = MPI.COMM_WORLD
    case = on_root(comm, lambda: read_case(Path(options.case)))
    if not options.check:
        case.require_task()
    folder = require_writable(comm, case.folder if options.output is None else options.output)
    case_run = CaseRun(case)
    case_run.record["case"] = options.case
    if options.check:
        case_run.draw(folder)
        written = table([("written", folder / "mesh.png")])
        return Report(case_run.record, f"{_set_up(case_run)}\n{written}")
    if is_first():
        print(_set_up(case_run), file=sys.stderr if options.json else sys.stdout, flush=True)
    case_run.solve(folder)

    record = case_run.record
    rows = [("unknowns", f"{record['unknowns']:,}")]
    if case.solver.accuracy:
        worst = ", at worst" * (len(case.steps) > 1)
        rows.insert(0, ("solved", f"with degree {record['degree']} on {record['cells']:,} cells"))
        rows.append(("error", f"about {100 * record['estimated_error']:.2g}%{worst}"))
    if len(case.steps) == 1:
        values = {name: complex(*steps[0]) for name, steps in record["probes"].items()}
        rows += [
            ("probe", f"{name}: {u:.6g}, magnitude {abs(u):.6g}") for name, u in values.items()
        ]
        for name, port in record.get("ports", {}).items():
            rows.append(
                (
                    "port",
                    f"{name}: power {port['incoming'][0]:.6g} in, {port['outgoing'][0]:.6g} out",
                )
            )
        for loss in record.get("transmission_loss_db", ()):
            rows.append(("transmission", _NO_LOSS if loss is None else f"a loss of {loss:.3f} dB"))
    return Report(record, table(rows + describe_cost(record, folder)))


def _set_up(case_run: CaseRun) -> str:
    case, domain, record = case_run.case, case_run.domain, case_run.record
    span = f"{case.steps[-1]:g}{' Hz' * case.in_hertz}"
    if len(case.steps) > 1:
        span = f"{case.steps[0]:g} to {span} in {len(case.steps)} steps"
    cells = f"{domain.num_global_cells:,} {domain.cell_type.name} cells"
    if domain.geometry_degree > 1:
        cells += f" of order {domain.geometry_degree}"
    if left_out := record["cells_left_out"]:
        cells += f"; {left_out:,} in no group are left out"
    extent = ", ".join(
        f"{axis} {low:.6g} to {high:.6g}" for axis, (low, high) in record["extent"].items()
    )
    aim = ""
    if accuracy := case.solver.accuracy:
        aim = f", as a first choice for an accuracy of {100 * accuracy:g}%"
    rows = [
        ("mesh", f"{record['mesh']}: {cells}"),
        ("extent", f"{extent}, in {record['pieces']} piece{'s' * (record['pieces'] > 1)}"),
        (case.axis, span),
        ("method", f"{record['method'].upper()} of degree {record['degree']}{aim}"),
        ("resolution", f"{record['points_per_wavelength']:.3g} points per wavelength or more"),
        *(("region", f"{name}: {medium}") for name, medium in record["regions"].items()),
        *(("boundary", f"{name}: {condition}") for name, condition in record["boundaries"].items()),
    ]
    return table([*rows, ("open domain", case.pml)] if case.pml else rows)

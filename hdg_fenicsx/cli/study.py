"""`hdg-fenicsx study`: many solves, a table and a figure."""

from argparse import Namespace

from hdg_fenicsx import studies
from hdg_fenicsx.cli.console import Report, table


def run(options: Namespace) -> Report:
    """Run or resume a study."""
    if options.kind == "paper":
        figures = [str(path) for path in studies.paper(options.output, quick=options.quick)]
        return Report({"figures": figures}, table(("written", path) for path in figures))

    common = {
        "output": options.output,
        "taus": options.tau,
        "degree": options.degree,
        "exact": options.exact,
        "postprocess": options.postprocess,
        "fem": not options.no_fem,
    }
    if options.kind == "convergence":
        study = studies.convergence(options.mesh, options.k, options.n, **common)
    elif options.kind == "pollution":
        study = studies.pollution(options.mesh, options.k, kh=options.kh, **common)
    else:
        study = studies.critical(options.mesh, options.k, tolerance=options.tolerance, **common)

    def cell(value: object) -> str:
        return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    columns = [name for name in study.rows[0] if name not in ("cells", "seconds")]
    lines = [columns, *([cell(row[name]) for name in columns] for row in study.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    data = {"rows": study.rows, "table": str(study.table), "figure": str(study.figure)}
    return Report(data, "\n".join([*text, f"\nwritten: {study.table} and {study.figure}"]))

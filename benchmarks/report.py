"""Markdown tables of the benchmark's results, and the plot of error against time."""

import numpy as np
from matplotlib.figure import Figure

NAMES = {"ours": "hdg_fenicsx", "ngsolve": "NGSolve"}
PHASES = ["setup", "condense", "factor", "solve", "recover", "postprocess", "errors"]


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def cost(result):
    return f"{result['seconds']:.1f} s, {result['peak_memory_mb'] / 1024:.1f} GB"


def same_scheme(rows, _):
    ratios = [
        [
            f"{row['mesh']}, h = 1/{row['n']}, k = {row['k']}, p = {row['degree']}",
            f"{row['ours']['unknowns']:,}",
            cost(row["ngsolve"]),
            cost(row["ours"]),
            f"{row['ngsolve']['seconds'] / row['ours']['seconds']:.2f}",
            f"{row['ours']['peak_memory_mb'] / row['ngsolve']['peak_memory_mb']:.0%}",
        ]
        for row in rows
    ]
    phases = [
        [row[0], *(f"{one['ours']['phases'][name]:.2f}" for name in PHASES)]
        for row, one in zip(ratios, rows, strict=True)
    ]
    whole = [f"verify --k 500: {row['verify']['seconds']:.1f} s" for row in rows if "verify" in row]
    head = ["Case", "Unknowns", "NGSolve", "hdg_fenicsx", "Speed-up", "Memory"]
    return "\n\n".join([table(head, ratios), table(["Case", *PHASES], phases), *whole])


def accuracy(rows, folder):
    figure = Figure((8, 5.5), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="seconds", ylabel="relative $L^2$ error"
    )
    styles = {}
    for row in (row for row in rows if row["mesh"] == "hexagon"):
        label = f"{NAMES[row['code']]}, {row['method'].upper()}"
        is_new = label not in styles
        colour = styles.setdefault(label, f"C{len(styles)}")
        times, errors = np.transpose(
            sorted([*row["curve"], (row["seconds"], row["error"])], key=lambda p: -p[1])
        )
        axes.plot(times, errors, "o-", color=colour, markersize=4, label=label if is_new else None)
        axes.annotate(
            f"p = {row['degree']}",
            (times[-1], errors[-1]),
            (3, -11),
            textcoords="offset points",
            color=colour,
            fontsize=8,
        )
    axes.axhline(1e-3, color="0.5", linestyle=":")
    axes.set_title("A plane wave on the hexagon at k = 300, on two cores")
    axes.margins(x=0.1)
    axes.legend()
    axes.grid(alpha=0.25)
    figure.savefig(folder / "accuracy.png", dpi=100)
    return table(
        ["Mesh", "Code", "Method", "Degree", "1/h", "Unknowns", "Error", "Seconds"],
        [
            [
                r["mesh"],
                NAMES[r["code"]],
                r["method"].upper(),
                r["degree"],
                r["n"],
                f"{r['unknowns']:,}",
                f"{r['error']:.3%}",
                f"{r['seconds']:.2f}",
            ]
            for r in rows
        ],
    )


def scaling(results, _):
    one, two = (results["ranks"][ranks]["seconds"] for ranks in "12")
    runs = results["growth"]
    cells = np.log([run["cells"] for run in runs])
    rows = [
        [run["k"], f"{run['cells']:,}", *(f"{run['phases'][name]:.2f}" for name in PHASES)]
        for run in runs
    ]
    slopes = [
        np.polyfit(cells, np.log([run["phases"][name] for run in runs]), 1)[0] for name in PHASES
    ]
    rows.append(["exponent", "", *(f"{slope:.2f}" for slope in slopes)])
    speed_up = f"One rank {one:.1f} s, two {two:.1f} s: {one / two:.2f} times."
    return f"{speed_up}\n\n{table(['k', 'Cells', *PHASES], rows)}"


def overheads(results, _):
    return table(["Measure", "Value"], [[name, f"{value:.3f}"] for name, value in results.items()])


def low_memory(runs, _):
    rows = [
        [run["case"], f"{run['unknowns']:,}", cost(run), f"{run['residual']:.0e}"] for run in runs
    ]
    return table(["Case", "Unknowns", "Cost", "Residual"], rows)

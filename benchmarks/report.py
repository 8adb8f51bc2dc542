"""Markdown tables of the benchmark's results, and the plot of time against degree."""

import numpy as np
from matplotlib.figure import Figure

SERIES = {
    ("ngsolve", "fem"): "NGSolve, FEM",
    ("ours", "hdg"): "Our HDG",
    ("ours", "fem"): "Our FEM",
}
PHASES = ["setup", "condense", "factor", "solve", "recover", "postprocess"]


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def cost(result, digits=1):
    return f"{result['seconds']:.{digits}f} s, {result['peak_memory_mb'] / 1024:.1f} GB"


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
    head = ["Case", "Unknowns", "NGSolve", "hdg_fenicsx", "Speed-up", "Memory"]
    return "\n\n".join([table(head, ratios), table(["Case", *PHASES], phases)])


def accuracy(rows, folder):
    names = list(dict.fromkeys(row["case"] for row in rows))
    figure, lines, phases = Figure((11, 3.2), layout="constrained"), [], []
    for name, axes in zip(names, figure.subplots(1, len(names)), strict=True):
        best = []
        for series, label in SERIES.items():
            own = [r for r in rows if (r["case"], r["code"], r["method"]) == (name, *series)]
            axes.plot(
                *np.transpose(sorted((r["degree"], r["seconds"]) for r in own)), "o-", label=label
            )
            best.append(min((r for r in own if "all_seconds" in r), key=lambda r: r["seconds"]))
        axes.set(title=name, xlabel="degree", xticks=[8, 10, 12, 14], ylim=(0, None))
        axes.grid(alpha=0.25)
        times = [f"{r['seconds']:.2f} s ({r['degree']}, 1/{r['n']})" for r in best]
        lines.append(
            [name, *times, *(f"{best[0]['seconds'] / r['seconds']:.1f}" for r in best[1:])]
        )
        phases.append([name, *(f"{best[1]['phases'][phase]:.2f}" for phase in PHASES)])
    figure.axes[0].set_ylabel("seconds to 0.1%")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(folder / "accuracy.png", dpi=100)
    head = ["Case", *SERIES.values(), "Speed-up, HDG", "FEM"]
    return "\n\n".join([table(head, lines), table(["Case", *PHASES], phases)])


def patches(rows, _):
    lines = [
        [
            row["case"],
            f"{row['patches']['unknowns']:,}",
            *(cost(row[name], 2) for name in ("mumps", "patches")),
            f"{row['mumps']['seconds'] / row['patches']['seconds']:.1f}",
        ]
        for row in rows
    ]
    return table(["Case", "Unknowns", "MUMPS alone", "Patches", "Speed-up"], lines)


def scaling(results, _):
    one, two = (results[ranks]["seconds"] for ranks in "12")
    return f"One rank {one:.1f} s, two {two:.1f} s: {one / two:.2f} times."


def overheads(results, _):
    return table(["Measure", "Value"], [[name, f"{value:.3f}"] for name, value in results.items()])


def low_memory(runs, _):
    rows = [
        [
            r["case"],
            f"{r['unknowns']:,}",
            cost(r),
            f"{r['error_u_star']:.2%}",
            f"{r['residual']:.0e}",
        ]
        for r in runs
    ]
    return table(["Case", "Unknowns", "Cost", "Error", "Residual"], rows)


def percent(result):
    return f"{result.get('error_u_star') or result['error_u']:.2%}"


def box(rows, _):
    lines = [
        [
            row["code"],
            row["setting"],
            f"1/{row['n']}",
            percent(row),
            row.get("iterations", ""),
            cost(row),
        ]
        for row in rows
    ]
    return table(["Code", "Degree", "h", "Error", "Passes", "Cost"], lines)


def growth(rows, _):
    lines = [
        [
            f"{row['k']:g}",
            f"{row['unknowns']:,}",
            percent(row),
            row["iterations"],
            cost(row | {"seconds": row["command_seconds"]}, 0),
            " and ".join(f"{share / 1024:.2f}" for share in row["rank_memory_mb"]),
        ]
        for row in rows
    ]
    return table(["k", "Unknowns", "Error in u*", "Passes", "Cost", "GB by rank"], lines)


def beside_bem(rows, _):
    peer = min(row["seconds"] for name, row in rows.items() if name.startswith("BEM"))
    lines = [
        [
            name,
            f"{row['unknowns']:,}",
            f"{row['error']:.2%}",
            cost(row),
            f"{peer / row['seconds']:.1f}",
        ]
        for name, row in rows.items()
    ]
    return table(["Method", "Unknowns", "Error", "Time and memory", "Speed-up"], lines)


sphere = bumpy = large_sphere = beside_bem


def aspects(rows, _):
    ratio = f"{rows['all']['seconds'] / rows['one']['seconds']:.2f}"
    return table(
        ["One aspect", "181 aspects", "Ratio"], [[cost(rows["one"]), cost(rows["all"]), ratio]]
    )


def ranks(rows, _):
    lines = [
        [
            row["ranks"],
            row["iterations"],
            f"{row['error_u_star']:.6%}",
            *(f"{take(row['rank_memory_mb']):,.0f}" for take in (lambda mb: mb[0], np.mean, max)),
        ]
        for row in rows
    ]
    return table(["Ranks", "Passes", "Error in u*", "MB on rank 0", "Mean", "Largest"], lines)


def choice(rows, _):
    lines = [
        [
            row["case"],
            f"{row['auto']['unknowns']:,}",
            cost(row["direct"]),
            cost(row["iterative"]),
            row["auto"]["linear_solver"],
        ]
        for row in rows
    ]
    return table(["Case", "Unknowns", "Direct", "Iterative", "`auto` picks"], lines)

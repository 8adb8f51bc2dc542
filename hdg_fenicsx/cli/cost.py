"""What a run has cost, in words."""

from pathlib import Path
from typing import Any

import numpy as np


def describe_cost(record: dict[str, Any], folder: str | Path | None) -> list[tuple[str, str]]:
    """The closing lines of a summary."""
    total = sum(record["seconds"].values())
    phases = (
        f"{name} {value:.2f}" for name, value in record["seconds"].items() if value > 0.03 * total
    )
    ranks = f"{record['ranks']} rank{'s' * (record['ranks'] > 1)}"
    if record["ranks"] > 1:
        memory = record["rank_memory_mb"]
        ranks += f", the largest with {max(memory) / np.mean(memory):.2f} times its share"
    passes = f", in {record['iterations']:,} passes" if record["iterations"] else ""
    rows = [
        ("linear solver", record["linear_solver"] + passes),
        ("residual", f"{record['residual']:.1e}"),
        ("time", f"{total:.2f} s ({', '.join(phases)})"),
        ("peak memory", f"{record['peak_memory_mb']:,.0f} MB on {ranks}"),
    ]
    if folder is not None:
        rows.append(("written", f"{folder}: {', '.join(record['files'])}"))
    return rows

"""The record, table and plot of the power through the ports."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdg_fenicsx.domain.groups import Key
from hdg_fenicsx.output.figures import literal, new_figure, save_figure
from hdg_fenicsx.output.responses import axis_label
from hdg_fenicsx.output.tables import write_csv
from hdg_fenicsx.solution.powers import PortPower


def port_record(
    steps: Sequence[Mapping[Key, PortPower]], losses: Sequence[float | None]
) -> dict[str, Any]:
    """The JSON keys for each step's powers, which are none if it has no solution."""
    if not (keys := max(steps, key=len)):
        return {}
    ports = {
        str(key): {
            part: [getattr(step[key], part) if step else None for step in steps]
            for part in PortPower._fields
        }
        for key in keys
    }
    return {"ports": ports, "transmission_loss_db": list(losses)}


def write_ports(folder: Path, axis: str, record: Mapping[str, Any]) -> None:
    """Write `ports.csv`, and for a sweep `ports.png`, from this rank."""
    steps, ports, losses = record[axis], record["ports"], record["transmission_loss_db"]
    columns = {axis: steps, "transmission_loss_db": losses}
    columns |= {f"{name} {part}": port[part] for name, port in ports.items() for part in port}
    rows = zip(*columns.values(), strict=True)
    write_csv(folder / "ports.csv", [dict(zip(columns, row, strict=True)) for row in rows])
    if len(steps) == 1:
        return
    figure, (*others, power) = new_figure(1 + any(loss is not None for loss in losses))
    for loss in others:
        loss.plot(steps, np.array(losses, float))
        loss.set(xlabel=axis_label(axis), ylabel="dB", title="Transmission loss")
        loss.set_ylim(min(loss.get_ylim()[0], -0.1), max(loss.get_ylim()[1], 1))
    for name, values in list(columns.items())[2:]:
        if any(values):
            style = "--" if name.endswith("incoming") else "-"
            power.plot(steps, np.array(values, float), style, label=literal(name))
    power.set(xlabel=axis_label(axis), title="Power through the ports")
    if axis == "frequency":
        power.set_ylabel(("W/m²", "W/m", "W")[len(record["extent"]) - 1])
    if power.lines:
        power.legend()
    save_figure(figure, folder / "ports.png")

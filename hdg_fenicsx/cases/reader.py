"""Read and check a case file. docs/cases.md describes the format."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from hdg_fenicsx import checks
from hdg_fenicsx.acoustics.materials import Material, Profile, Property
from hdg_fenicsx.cases.case import Case, Emitter, WallTable
from hdg_fenicsx.cases.section import Check, Section, flag, number, real, text
from hdg_fenicsx.domain.groups import THE_REST
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing import units
from hdg_fenicsx.problem.pml import PML, CartesianPML, RadialPML
from hdg_fenicsx.problem.sources import PlaneWave
from hdg_fenicsx.solver.options import SETTINGS, SolverOptions
from hdg_fenicsx.text import decode, read_bytes

FORMAT = 1
MAX_STEPS = 100_000
_TOP = "format mesh frequency k medium region boundary source incident pml probe solver output"


def read_case(path: Path) -> Case:
    """Read the case file at `path`, on this rank."""
    content = read_bytes(path, "case file")
    try:
        return parse_case(
            tomllib.loads(decode(content).replace("\r\n", "\n").replace("\r", "\n")), path
        )
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, paths need forward "
            'slashes, and a name with spaces or accents is quoted, as in [boundary."back wall"].'
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_case(data: dict[str, Any], path: Path) -> Case:
    """Check the parsed content of the case file at `path`."""
    stated = {key.lower(): value for key, value in data.items()}.get("format", FORMAT)
    if (version := checks.count("format", stated)) > FORMAT:
        raise InputError(f"Format {version} is from a later release; this one reads {FORMAT}.")
    top = Section("", data, _TOP.split())
    if (axis := top.at_most_one("frequency", "k")) is None:
        raise InputError("Give frequency, in hertz, or the wave number k, above the first table.")
    in_hertz = axis == "frequency"
    mesh = top.required("mesh", _mesh)
    output = top.table(
        "output", ["folder", "field_at", "slice_z", "far_field", "picture", "paraview"]
    )
    return Case(
        mesh=path.parent / mesh.required("file", text),
        mesh_options=mesh.given(
            size=checks.positive,
            order=checks.count,
            unit=units.symbol,
            boundaries=lambda name, value: path.parent / text(name, value),
        ),
        in_hertz=in_hertz,
        steps=top.required(axis, _steps),
        materials=_materials(top, in_hertz),
        walls={
            name: _wall(table, in_hertz)
            for name, table in top.named_tables("boundary", WallTable._fields)
        },
        emitters=[
            _emitter(table, in_hertz) for table in top.listed_tables("source", Emitter._fields)
        ],
        incident=top.optional("incident", _incident),
        pml=top.optional("pml", _pml),
        probes=_probes(top),
        solver=_solver(top),
        folder=path.parent / (output.optional("folder", text) or f"{path.stem}-results"),
        output=output.given(
            field_at=checks.positive,
            slice_z=real,
            far_field=_limited_count,
            picture=flag,
            paraview=flag,
        ),
    )


def _mesh(name: str, value: Any) -> Section:
    return Section(
        name,
        {"file": value} if isinstance(value, str) else value,
        ["file", "size", "order", "unit", "boundaries"],
    )


def _limited_count(name: str, value: Any) -> int:
    if checks.count(name, value) > MAX_STEPS:
        raise InputError(f"{name} is {value:,}, past the limit of {MAX_STEPS:,}.")
    return value


def _steps(name: str, value: Any) -> list[float]:
    if isinstance(value, dict):
        sweep = Section(name, value, ["start", "stop", "count", "spacing"])
        is_log = sweep.optional("spacing", checks.choice(["linear", "log"])) == "log"
        ends = sweep.required("start", checks.positive), sweep.required("stop", checks.positive)
        value = (np.geomspace if is_log else np.linspace)(
            *ends, sweep.required("count", _limited_count)
        ).tolist()
    values = value if isinstance(value, list) and value else [value]
    return sorted({checks.positive(name, step) for step in values})


def _property(check: Check) -> Check[Property]:
    def read(name: str, value: Any) -> Property:
        if not isinstance(value, dict):
            return check(name, value)
        table = Section(name, value, Profile._fields)
        at, values = table.required("at", _list_of(real)), table.required("values", _list_of(check))
        if at[0] > at[-1]:
            at, values = at[::-1], values[::-1]
        if len(at) != len(values) or (np.diff(at) <= 0).any():
            raise InputError(f"{name}.at must rise or fall, and be as long as {name}.values.")
        return Profile(table.required("along", checks.choice(["x", "y", "z", "r"])), at, values)

    return read


def _list_of(check: Check) -> Check[list]:
    def read(name: str, value: Any) -> list:
        if not isinstance(value, list) or not value:
            raise InputError(f"{name} must be a list of numbers, not {value!r}.")
        return [check(name, item) for item in value]

    return read


def _materials(top: Section, in_hertz: bool) -> dict[str, Material]:
    """[medium] holds everywhere, and a [region.NAME] changes some of it there."""
    speed = {"sound_speed": checks.positive} if in_hertz else {"refractive_index": number}
    keys: dict[str, Check] = {**speed, "density": number, "attenuation": real, "source": number}
    keys = {key: _property(check) for key, check in keys.items()}
    common = top.table("medium", keys).given(**keys)
    tables = {
        name: common | table.given(**keys) for name, table in top.named_tables("region", keys)
    }
    if not in_hertz or "sound_speed" in common or not tables:
        tables.setdefault(THE_REST, common)
    for name, table in tables.items():
        # With real units, a density of 1 is never what was meant.
        if missing := [key for key in ("sound_speed", "density") if in_hertz and key not in table]:
            where = "[medium]" if name == THE_REST else f"[medium] or [region.{name}]"
            raise InputError(f"With a frequency, {where} must give {' and '.join(missing)}.")
    return {name: Material(**table) for name, table in tables.items()}


def _needs_hertz(table: Section, in_hertz: bool, *keys: str) -> None:
    for key in keys:
        if key in table and not in_hertz:
            raise InputError(f"{table.name}.{key} has physical units, so give frequency, not k.")


def _wall(table: Section, in_hertz: bool) -> WallTable:
    kind = table.required("type", checks.choice(["dirichlet", "neumann", "impedance", "port"]))
    _needs_hertz(table, in_hertz, "velocity", "impedance")
    if (key := table.at_most_one("impedance", "relative_impedance")) and kind != "impedance":
        raise InputError(f'{table.name}.{key} needs type = "impedance".')
    if table.at_most_one("value", "velocity") == "velocity" and kind in ("dirichlet", "port"):
        raise InputError(
            f'{table.name}.velocity needs type = "neumann" or "impedance". This one takes a value.'
        )
    return WallTable(kind, **table.given(**dict.fromkeys(WallTable._fields[1:], number)))


def _emitter(table: Section, in_hertz: bool) -> Emitter:
    _needs_hertz(table, in_hertz, "volume_velocity")
    table.at_most_one("amplitude", "volume_velocity")
    position = table.required("position", checks.coordinates)
    return Emitter(position, **table.given(amplitude=number, volume_velocity=number))


def _incident(name: str, value: Any) -> PlaneWave:
    table = Section(name, value, ["direction", "amplitude"])
    return PlaneWave(
        table.required("direction", checks.coordinates), **table.given(amplitude=number)
    )


def _pml(name: str, value: Any) -> PML:
    table = Section(name, value, ["thickness", "radius", "center", "lower", "upper", "strength"])
    thickness = table.required("thickness", checks.positive)
    options = table.given(strength=checks.positive)
    table.at_most_one("radius", "upper")
    table.at_most_one("center", "lower")
    if table.at_most_one("radius", "lower") == "radius":
        radius = table.required("radius", checks.positive)
        return RadialPML(radius, thickness, table.optional("center", checks.coordinates), **options)
    if "lower" not in table:
        raise InputError("[pml] needs a radius, or the corners lower and upper of a box.")
    lower, upper = (table.required(key, checks.coordinates) for key in ("lower", "upper"))
    return CartesianPML(lower, upper, thickness, **options)


def _probes(top: Section) -> dict[str, tuple[float, ...]]:
    probes: dict[str, tuple[float, ...]] = {}
    for table in top.listed_tables("probe", ["name", "position"]):
        if (name := table.optional("name", text) or table.name) in probes:
            raise InputError(f"Two probes are called {name!r}.")
        probes[name] = table.required("position", checks.coordinates)
    return probes


def _solver(top: Section) -> SolverOptions:
    # TOML has its own way to write a complex number, and here only true and false are flags.
    readers = {name: setting.check for name, setting in SETTINGS.items()}
    readers["tau"] = lambda name, value: value if isinstance(value, str) else number(name, value)
    readers["low_memory"] = flag
    return SolverOptions(**top.table("solver", readers).given(**readers))

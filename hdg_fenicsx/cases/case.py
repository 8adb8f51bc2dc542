"""What a case file says, and the Helmholtz problem that it stands for at each frequency."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdg_fenicsx.acoustics.materials import Material, Profile
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.groups import THE_REST
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.frame import Frame
from hdg_fenicsx.problem.boundary import Condition, Dirichlet, Impedance, Neumann, Port
from hdg_fenicsx.problem.data import Data
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.pml import PML
from hdg_fenicsx.problem.sources import PlaneWave, PointSource
from hdg_fenicsx.solver.options import SolverOptions


class WallTable(NamedTuple):
    """A boundary's table."""

    type: str
    value: complex = 0.0
    velocity: complex | None = None
    impedance: complex | None = None
    relative_impedance: complex | None = None


class Emitter(NamedTuple):
    """A point source's table."""

    position: tuple[float, ...]
    amplitude: complex = 1.0
    volume_velocity: complex | None = None


@dataclass
class Case:
    """A checked case file. `steps` are frequencies in hertz if `in_hertz`, else wave numbers."""

    mesh: Path
    mesh_options: dict[str, Any]
    in_hertz: bool
    steps: list[float]
    materials: dict[str, Material]
    walls: dict[str, WallTable]
    emitters: list[Emitter]
    incident: PlaneWave | None
    pml: PML | None
    probes: dict[str, tuple[float, ...]]
    solver: SolverOptions
    folder: Path
    output: dict[str, Any] = field(default_factory=dict)

    @property
    def axis(self) -> str:
        """What the steps are called."""
        return "frequency" if self.in_hertz else "k"

    @property
    def reference_speed(self) -> float:
        """The sound speed at which the refractive index is 1."""
        speed = self.materials.get(THE_REST, next(iter(self.materials.values()))).sound_speed
        return (speed.values[0] if isinstance(speed, Profile) else speed).real

    def require_task(self) -> None:
        """Refuse a case that can be looked at, but not usefully solved."""
        driven = any(wall.value or wall.velocity for wall in self.walls.values())
        if not (
            driven
            or self.emitters
            or self.incident
            or any(m.source for m in self.materials.values())
        ):
            raise InputError(
                "Nothing makes a wave. Add a [[source]], an [incident] wave, or a value on a "
                "boundary."
            )
        has_ports = any(wall.type == "port" for wall in self.walls.values())
        if len(self.steps) > 1 and not (self.probes or has_ports):
            raise InputError("A sweep records its probes and ports, but there is no [[probe]].")

    def problem(self, domain: Domain, step: float) -> Helmholtz:
        """The problem at one of the `steps`."""
        omega = 2 * np.pi * step if self.in_hertz else step
        k = omega / self.reference_speed

        by_region = partial(self._by_region, domain.frame)

        def condition(wall: WallTable) -> Condition:
            g: Data = wall.value
            zeta: Data | None = wall.relative_impedance
            if (velocity := wall.velocity) is not None:
                g = by_region(lambda m: 1j * omega * m.density * velocity)
            if (impedance := wall.impedance) is not None:
                zeta = by_region(lambda m: impedance * m.wave_number(omega) / (omega * m.density))
            if wall.type == "port":
                return Port(wall.value)
            if wall.type == "impedance":
                return Impedance(g, relative_impedance=zeta)
            return Dirichlet(g) if wall.type == "dirichlet" else Neumann(g)

        sources: list[Data | PointSource] = [
            PointSource(
                e.position,
                e.amplitude if e.volume_velocity is None else 1j * omega * e.volume_velocity,
            )
            for e in self.emitters
        ]
        if any(material.source for material in self.materials.values()):
            sources.append(by_region(lambda m: m.source))
        return Helmholtz(
            domain,
            k,
            source=sources,
            boundary={name: condition(wall) for name, wall in self.walls.items()},
            density=by_region(lambda m: m.density),
            refractive_index=by_region(lambda m: m.wave_number(omega) / k),
            pml=self.pml,
            incident=self.incident,
        )

    def _by_region(self, frame: Frame, formula: Callable[[Any], Any]) -> Data:
        """`formula` of each region's material: a number, or a callable where it has a profile."""

        def data(material: Material) -> Data:
            for value in material:
                if isinstance(value, Profile) and value.along not in frame.names + "r":
                    raise InputError(
                        f"A profile runs along {value.along}, but the mesh is {len(frame.axes)}D, "
                        f"along {' and '.join(frame.names)}."
                    )
            if not any(isinstance(value, Profile) for value in material):
                return formula(material)

            def sample(x: np.ndarray) -> np.ndarray:
                x = frame.embed(x[list(frame.axes)])  # r is measured within a flat mesh
                values: list[Any] = [v(x) if callable(v) else v for v in material]
                return formula(Material(*values))

            return sample

        return {name: data(material) for name, material in self.materials.items()}

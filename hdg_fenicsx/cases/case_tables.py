"""The checked content of a case file's tables for walls, sources and output."""

from typing import NamedTuple

import numpy as np

from hdg_fenicsx.acoustics import absorbers
from hdg_fenicsx.acoustics.levels import REFERENCE_PRESSURE
from hdg_fenicsx.acoustics.materials import value_at_frequency
from hdg_fenicsx.acoustics.spectrum import Spectrum
from hdg_fenicsx.cases.directions import Angles
from hdg_fenicsx.problem.sources import PointSource

type ByFrequency = complex | Spectrum  # a constant, or a table over frequency


class Lining(NamedTuple):
    """A layer of porous material on a hard wall, which is modelled by its surface impedance."""

    material: absorbers.Porous
    thickness: float


class WallTable(NamedTuple):
    """A [boundary.NAME] table. At most one of the last four attributes is given.

    Attributes:
        type: "dirichlet", "neumann", "impedance" or "port".
        value: The condition's data g, or the amplitude of the wave that a port sends in.
        velocity: The wall's velocity into the domain, in place of `value`.
        impedance: The specific acoustic impedance, in Pa s/m.
        relative_impedance: The impedance divided by the fluid's rho c.
        absorption: The absorption coefficient at normal incidence.
        porous: A porous lining.
    """

    type: str
    value: ByFrequency = 0.0
    velocity: ByFrequency | None = None
    impedance: ByFrequency | None = None
    relative_impedance: ByFrequency | None = None
    absorption: ByFrequency | None = None
    porous: Lining | None = None


class SourceTable(NamedTuple):
    """A [[source]] or [[shot]] table: a monopole with an amplitude or a volume velocity."""

    position: tuple[float, ...]
    amplitude: ByFrequency = 1.0
    volume_velocity: ByFrequency | None = None

    def point_source(self, omega: float) -> PointSource:
        """Return the point source at the angular frequency `omega`."""
        amplitude, flow = (value_at_frequency(value, omega / (2 * np.pi)) for value in self[1:])
        return PointSource(self.position, amplitude if flow is None else 1j * omega * flow)


class OutputTable(NamedTuple):
    """The [output] table.

    Attributes:
        folder: The folder for the results, relative to the case file.
        field_at: The field is written at the step nearest to this, by default the highest.
        slice_z: The height at which pictures cut through a 3D mesh.
        far_field: The directions of the far-field pattern, or None for no far field.
        reference: The reference pressure of levels, in pascals.
        amplitudes: Whether amplitudes are "peak" or "rms" values.
        picture: Whether to draw the field.
        paraview: Whether to write the field for ParaView.
    """

    folder: str | None = None
    field_at: float | None = None
    slice_z: float | None = None
    far_field: Angles | None = None
    reference: float = REFERENCE_PRESSURE
    amplitudes: str = "peak"
    picture: bool = True
    paraview: bool = True

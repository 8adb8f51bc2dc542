"""Read the physical quantities of a case file, which may vary with frequency or position.

Besides a plain number, a quantity may be written as

    a spectrum   { frequency = [...], values = [...] }  or  { file = "z.csv", column = "foam" },
    a profile    { along = "z", at = [...], values = [...] },
    a grid       { file = "speed.npy", origin = [...], spacing = [...] }.

Profiles and grids are for the properties of a medium only. Porous materials are read here too.

A check is a function `check(name, value)` that returns the converted value, or raises an InputError
that calls it `name`; see `toml_table.py`.
"""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from hdg_fenicsx import checks
from hdg_fenicsx.acoustics import table_units as units
from hdg_fenicsx.acoustics.absorbers import Porous
from hdg_fenicsx.acoustics.grid_files import read_grid
from hdg_fenicsx.acoustics.gridded_data import Grid
from hdg_fenicsx.acoustics.materials import Profile, Property
from hdg_fenicsx.acoustics.spectrum import Spectrum
from hdg_fenicsx.acoustics.spectrum_files import read_quantity
from hdg_fenicsx.cases.case_tables import Lining
from hdg_fenicsx.cases.toml_table import Check, TomlTable, list_of, number, real, text
from hdg_fenicsx.errors import InputError, error_context

_POROUS_KEYS = [field.name for field in fields(Porous)]
_GRID_KEYS = "file", "origin", "spacing", "shape", "dtype"
_SPECTRUM_SUFFIXES = ".csv", ".tsv", ".txt", ".xls", ".xlsx", ".frd", ".zma"
# What the unit in a table's header may measure, by the key that reads the table. A wall's `value`
# is a pressure or its normal derivative. "[-]" is taken for no unit at all, except that it tells
# a relative impedance from one in Pa s/m.
_QUANTITIES = {
    "impedance": [units.IMPEDANCE],
    "relative_impedance": [units.RELATIVE_IMPEDANCE, units.NUMBER],
    "absorption": [units.NUMBER, units.PERCENTAGE],
    "sound_speed": [units.SPEED, units.NUMBER],
    "density": [units.DENSITY, units.NUMBER],
    "attenuation": [units.ATTENUATION, units.NUMBER],
    "value": [units.PRESSURE, units.PRESSURE_GRADIENT, units.NUMBER],
    "velocity": [units.SPEED, units.NUMBER],
    "volume_velocity": [units.VOLUME_VELOCITY, units.NUMBER],
    "amplitude": [units.VOLUME_ACCELERATION, units.NUMBER],
    "source": [units.NUMBER],
}


class QuantityReader:
    """The checks that depend on the rest of the case: on where its files are, and on its units.

    Args:
        folder: The folder that paths in the case file are relative to.
        frequencies: The case's frequencies in hertz, rising, or None if it gives wave numbers.
    """

    def __init__(self, folder: Path, frequencies: list[float] | None) -> None:
        self._folder, self._frequencies = folder, frequencies

    def require_hertz(self, name: str) -> None:
        """Raise an InputError about the key `name` unless the case has physical units."""
        if self._frequencies is None:
            raise InputError(f"{name} has physical units, so give frequency, not k.")

    def by_frequency(self, check: Check) -> Check[complex | Spectrum]:
        """Extend a check for numbers so that it also accepts a spectrum of such numbers."""

        def read(name: str, value: Any) -> complex | Spectrum:
            if not isinstance(value, dict):
                return check(name, value)
            table = TomlTable(name, value, ["frequency", "values", "file", "column"])
            if self._frequencies is None:
                raise InputError(f"{name} is a table over frequency, so give frequency, not k.")
            table.at_most_one("file", "values")
            if table.at_most_one("file", "frequency") == "file" or "column" in table:
                path = self._folder / table.required("file", text)
                column = table.optional("column", text)
                with error_context(name):
                    spectrum = read_quantity(path, column, _QUANTITIES[name.rpartition(".")[2]])
                for f, z in zip(spectrum.frequency, spectrum.values.tolist(), strict=True):
                    check(f"{name}, at {f:g} Hz in {spectrum.name},", z if z.imag else z.real)
            else:
                frequency = table.required("frequency", list_of(real))
                values = table.required("values", list_of(check))
                spectrum = Spectrum(frequency, values, f"the table {name}")
            # A spectrum raises an error outside its range. Find that out now, not in mid-sweep.
            spectrum(self._frequencies[0])
            spectrum(self._frequencies[-1])
            return spectrum

        return read

    def medium_property(self, check: Check) -> Check[Property]:
        """Extend a check for numbers so that it also accepts a spectrum, a profile or a grid."""

        def read(name: str, value: Any) -> Property:
            if isinstance(value, dict):
                # Allow the keys of all three forms until it is clear which one is meant.
                keys = ["frequency", "column", *Profile._fields, *_GRID_KEYS]
                table = TomlTable(name, value, keys)
                file = table.optional("file", text)
                is_table = (
                    not file or file.lower().endswith(_SPECTRUM_SUFFIXES) or "column" in table
                )
                if "along" in table or "at" in table:
                    return _read_profile(TomlTable(name, value, Profile._fields), check)
                if not is_table or "origin" in table or "spacing" in table:
                    return self._read_grid(TomlTable(name, value, _GRID_KEYS), check)
            return self.by_frequency(check)(name, value)

        return read

    def _read_grid(self, table: TomlTable, check: Check) -> Grid:
        """Load the grid that a table describes, and check its value with the least real part."""
        path = self._folder / table.required("file", text)
        origin, spacing = (table.required(key, checks.coordinates) for key in ("origin", "spacing"))
        with error_context(table.name):
            layout = table.given(shape=list_of(checks.count), dtype=text)
            grid = read_grid(path, origin, spacing, **layout)
        index = tuple(map(int, np.unravel_index(grid.values.real.argmin(), grid.values.shape)))
        check(f"{table.name}, at the index {index} of {path},", grid.values[index].item())
        return grid

    def porous(self, name: str, value: Any) -> Porous:
        """Check the `porous` key of a region, and return the material."""
        return self._read_porous(TomlTable(name, value, _POROUS_KEYS))

    def lining(self, name: str, value: Any) -> Lining:
        """Check the `porous` key of a boundary, and return the material with its thickness."""
        table = TomlTable(name, value, [*_POROUS_KEYS, "thickness"])
        return Lining(self._read_porous(table), table.required("thickness", checks.positive))

    def _read_porous(self, table: TomlTable) -> Porous:
        """Return the porous material in a table. `Porous` checks that the keys suit the model."""
        self.require_hertz(table.name)
        model = table.required("model", text)
        flow_resistivity = table.required("flow_resistivity", checks.positive)
        # The remaining keys describe the pores, for the Johnson-Champoux-Allard model.
        pores = table.given(**dict.fromkeys(_POROUS_KEYS[2:], checks.positive))
        with error_context(table.name):
            return Porous(model, flow_resistivity, **pores)


def _read_profile(table: TomlTable, check: Check) -> Profile:
    """Return the profile in a table, with its positions in rising order."""
    at, values = table.required("at", list_of(real)), table.required("values", list_of(check))
    if at[0] > at[-1]:
        at, values = at[::-1], values[::-1]
    if len(at) != len(values) or (np.diff(at) <= 0).any():
        name = table.name
        raise InputError(f"{name}.at must rise or fall, and be as long as {name}.values.")
    return Profile(table.required("along", checks.choice(["x", "y", "z", "r"])), at, values)


def sound_speed(name: str, value: Any) -> complex:
    """Return a sound speed, which may be complex but must have a positive real part."""
    if (speed := number(name, value)).real <= 0:
        raise InputError(f"{name} must have a real part above zero, not {value!r}.")
    return speed if speed.imag else speed.real


def fraction(name: str, value: Any) -> float:
    """Return a real number from 0 to 1."""
    if not 0 <= (checked := real(name, value)) <= 1:
        raise InputError(f"{name} must be from 0 to 1, where 0.3 is 30%, not {value!r}.")
    return checked

"""Units of length."""

from hdg_fenicsx import checks

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "um": 1e-6, "km": 1000.0, "in": 0.0254, "ft": 0.3048}
_PREFIXES = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "kilo": "km"}
_SPELLED_OUT = {
    **{
        f"{p}{m}{s}": u for p, u in _PREFIXES.items() for m in ("metre", "meter") for s in ("", "s")
    },
    **dict.fromkeys(("\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", "micron"), "um"),
    **{"inch": "in", "inches": "in", "foot": "ft", "feet": "ft"},
}
HINT = 'If the file is not in metres, give its unit, as in unit = "mm".'


def symbol(name: str, unit: object) -> str:
    """The key of `METRES` for a unit, which may be spelled out."""
    return checks.one_of(name, _SPELLED_OUT.get(str(unit).strip().lower(), unit), METRES)

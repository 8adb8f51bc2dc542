"""Checks of single arguments, with messages that name the argument."""

import cmath
import difflib
from collections.abc import Collection
from numbers import Complex, Integral, Real
from typing import Any

from hdg_fenicsx.errors import InputError


def positive(name: str, value: Any) -> float:
    """Return `value` if it is a finite real number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < cmath.inf:
        raise InputError(f"{name} must be a finite real number above zero, not {value!r}.")
    return float(value)


def count(name: str, value: Any) -> int:
    """Return `value` if it is a whole number of at least one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def finite(name: str, value: Any) -> complex:
    """Return `value` if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Complex) or not cmath.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return complex(value)


def coordinates(name: str, value: Any) -> tuple[float, ...]:
    """Return `value` as a tuple if it is one to three finite real numbers."""
    items = list(value) if hasattr(value, "__iter__") else [value]
    real = all(isinstance(x, Real) and not isinstance(x, bool) and cmath.isfinite(x) for x in items)
    if not real or not 1 <= len(items) <= 3:
        raise InputError(f"{name} must be one to three finite real numbers, not {value!r}.")
    return tuple(float(x) for x in items)


def one_of(what: str, value: Any, valid: Collection[str]) -> str:
    """Return `value` if it is among the `valid` names."""
    if isinstance(value, str) and value in valid:
        return value
    close = difflib.get_close_matches(str(value), list(valid), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Valid ones: {', '.join(valid)}.")

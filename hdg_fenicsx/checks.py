"""Checks of single arguments, with messages that name the argument."""

import cmath
import difflib
from collections.abc import Callable, Collection, Iterable
from numbers import Complex, Integral, Real
from typing import Any

from hdg_fenicsx.errors import InputError


def _is_finite(value: Any, kind: type) -> bool:
    try:
        return isinstance(value, kind) and not isinstance(value, bool) and cmath.isfinite(value)  # type: ignore[arg-type]
    except OverflowError:
        return False


def positive(name: str, value: Any) -> float:
    """Return `value` if it is a finite real number above zero."""
    if not (_is_finite(value, Real) and value > 0):
        raise InputError(f"{name} must be a finite real number above zero, not {value!r}.")
    return float(value)


def between(name: str, value: Any, least: float, most: float) -> float:
    """Return `value` if it is a positive number within these bounds."""
    if not (_is_finite(value, Real) and least <= value <= most):
        raise InputError(f"{name} must be a number between {least:g} and {most:g}, not {value!r}.")
    return float(value)


def count(name: str, value: Any) -> int:
    """Return `value` if it is a whole number of at least one."""
    if not (_is_finite(value, Integral) and value >= 1):
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def finite(name: str, value: Any) -> complex:
    """Return `value` if it is a finite number."""
    if not _is_finite(value, Complex):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return complex(value)


def coordinates(name: str, value: Any) -> tuple[float, ...]:
    """Return `value` as a tuple if it is one to three finite real numbers."""
    items = list(value) if hasattr(value, "__iter__") else [value]
    real = all(_is_finite(x, Real) for x in items)
    if not real or not 1 <= len(items) <= 3:
        raise InputError(f"{name} must be one to three finite real numbers, not {value!r}.")
    return tuple(float(x) for x in items)


def each[T](name: str, values: Any, check: Callable[[str, Any], T]) -> list[T]:
    """Check one value, or each of several."""
    checked = [
        check(name, value) for value in (values if isinstance(values, Iterable) else [values])
    ]
    if not checked:
        raise InputError(f"{name} needs at least one value.")
    return checked


def one_of(what: str, value: Any, valid: Collection[str]) -> str:
    """Return the one of the `valid` names that `value` is, in any letter case."""
    spellings = {name.lower(): name for name in valid}
    if isinstance(value, str) and value.strip().lower() in spellings:
        return spellings[value.strip().lower()]
    close = difflib.get_close_matches(str(value).lower(), list(valid), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Valid ones: {', '.join(valid)}.")


def choice(valid: Collection[str]) -> Callable[[str, Any], str]:
    """A check for one of the `valid` names."""
    return lambda name, value: one_of(name, value, valid)

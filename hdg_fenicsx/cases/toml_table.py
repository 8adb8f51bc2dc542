"""Read the tables and plain values of a TOML file, with errors that say where the mistake is.

A check is a function `check(name, value)`. It returns the value in the form that the program needs,
or raises an InputError that calls it `name`. The name is the key's full path, such as
"boundary.inlet.velocity". The functions below `TomlTable` are checks, as are many in
`hdg_fenicsx.checks`.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any

from hdg_fenicsx import checks
from hdg_fenicsx.errors import InputError

type Check[T] = Callable[[str, Any], T]

# The most steps, directions, or probes in a line or a file. It catches a mistyped count.
MAX_COUNT = 100_000


class TomlTable:
    """A TOML table whose keys are known to be valid, and whose values are checked when read.

    Args:
        name: The table's path in the file, for messages. It is empty for the top level.
        data: The table as `tomllib` gives it.
        valid: The keys that it may hold. The file may write them in any letter case.
    """

    def __init__(self, name: str, data: Any, valid: Collection[str]) -> None:
        self.name = name
        self._data: dict[str, Any] = {}
        if not isinstance(data, dict):
            keys = ", ".join(valid)
            raise InputError(f"{name} must be a table with the keys {keys}, not {data!r}.")
        for written, value in data.items():
            key = checks.one_of(f"key in [{name}]:" if name else "key", written, valid)
            if key in self:
                raise InputError(f"{self._path(key)} is given twice, in different letter case.")
            self._data[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._data

    def _path(self, key: str) -> str:
        """Return a key's full name for messages, such as "medium.density"."""
        return f"{self.name}.{key}" if self.name else key

    def required[T](self, key: str, check: Check[T]) -> T:
        """Return a key's checked value, or raise an InputError if the key is missing."""
        if key not in self:
            raise InputError(f"{self._path(key)} is missing.")
        return check(self._path(key), self._data[key])

    def optional[T](self, key: str, check: Check[T]) -> T | None:
        """Return a key's checked value, or None if the key is missing."""
        return self.required(key, check) if key in self else None

    def given(self, **by_key: Check) -> dict[str, Any]:
        """Take a check for each of some keys, and return the checked values of those present."""
        return {key: self.required(key, check) for key, check in by_key.items() if key in self}

    def at_most_one(self, *keys: str) -> str | None:
        """Return which of some mutually exclusive keys is present, or None. Refuse several."""
        present = [key for key in keys if key in self]
        if len(present) > 1:
            raise InputError(f"Give only one of {' and '.join(map(self._path, present))}.")
        return present[0] if present else None

    def table(self, key: str, valid: Collection[str]) -> "TomlTable":
        """Return the sub-table [key], which is empty if the file does not have it."""
        return TomlTable(self._path(key), self._data.get(key, {}), valid)

    def named_tables(self, key: str, valid: Collection[str]) -> Iterator[tuple[str, "TomlTable"]]:
        """Yield (NAME, table) for each sub-table [key.NAME]."""
        tables = self._data.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            raise InputError(
                f'Write each {key} as a table [{key}.NAME], or [{key}."*"] for all the rest.'
            )
        for name, table in tables.items():
            yield name, TomlTable(f"{key}.{name}", table, valid)

    def listed_tables(self, key: str, valid: Collection[str]) -> list["TomlTable"]:
        """Return the tables [[key]], named "key 1", "key 2" and so on. A lone [key] also counts."""
        tables = self._data.get(key, [])
        tables = tables if isinstance(tables, list) else [tables]
        return [TomlTable(f"{key} {i}", table, valid) for i, table in enumerate(tables, 1)]


def text(name: str, value: Any) -> str:
    """Return a string, which must not be blank or hold a null character."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"{name} must be text in quotes, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Return a boolean, which must be written as true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def limited_count(name: str, value: Any) -> int:
    """Return a whole number from 1 to `MAX_COUNT`."""
    if checks.count(name, value) > MAX_COUNT:
        raise InputError(f"{name} is {value:,}, past the limit of {MAX_COUNT:,}.")
    return value


def real(name: str, value: Any) -> float:
    """Return a finite real number."""
    if (checked := checks.finite(name, value)).imag:
        raise InputError(f"{name} is complex, {value!r}. A table of it has just two columns.")
    return checked.real


def number(name: str, value: Any) -> complex:
    """Return a finite number, written plainly, as [real, imaginary], or as text like "1-0.5j"."""
    if isinstance(value, list) and len(value) == 2:
        return complex(real(name, value[0]), real(name, value[1]))
    if isinstance(value, str):
        try:
            value = complex(value.replace(" ", ""))
        except ValueError:
            raise InputError(
                f'{name} must be a number, [real, imaginary] or text like "1-0.5j", not '
                f"{value!r}. A case file holds no formulas."
            ) from None
    return checks.finite(name, value)


def list_of[T](check: Check[T]) -> Check[list[T]]:
    """Return a check for a list that is not empty, which applies `check` to each item."""

    def check_list(name: str, value: Any) -> list[T]:
        if not isinstance(value, list) or not value:
            raise InputError(f"{name} must be a list of numbers, not {value!r}.")
        return [check(name, item) for item in value]

    return check_list

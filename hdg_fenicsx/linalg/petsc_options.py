"""Our defaults and the user's options for PETSc, under one prefix."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from hdg_fenicsx.errors import InputError, SolveError

PREFIX = "hdg_"


def has_global_options() -> bool:
    """Whether PETSC_OPTIONS, or the program itself, has set options with our prefix."""
    return bool(PETSc.Options(PREFIX).getAll())


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise what Python code has raised when PETSc called it, Ctrl-C included, as it was."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__ is not None:
            raise error.__cause__ from None
        raise


class PetscOptions(dict[str, Any]):
    """The options that were given, on top of defaults."""

    def __init__(self, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        self._given = {name.lstrip("-"): value for name, value in given.items()}
        super().__init__({**defaults, **self._given})

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Put them into PETSc's database for a while. PETSC_OPTIONS beats them."""
        database = PETSc.Options(PREFIX)
        added = [name for name in self if not database.hasName(name)]
        for name in added:
            database[name] = self[name]
        try:
            with own_errors():
                yield
        except PETSc.Error as error:
            reason = str(error).splitlines()[-1].split("] ", 1)[-1]
            if self._given:
                raise InputError(f"PETSc refuses the options {self._given}: {reason}") from error
            raise SolveError(f"PETSc could not solve the system: {reason}") from error
        finally:
            for name in added:
                del database[name]

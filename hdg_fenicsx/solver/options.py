"""The solver's options. Python, the command line and case files all take them from here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

from hdg_fenicsx import checks
from hdg_fenicsx.errors import InputError

if TYPE_CHECKING:
    from hdg_fenicsx.penalty.rules import Penalty

TAU_HELP = (
    "a number such as 70.7, 100j or 7+2j, or a rule: auto, i/h, ik, k, 'k(1+kh/15)', tau_o, "
    "2d-printed or 2d-corrected"
)
_MAX_DEGREE = {"hdg": {1: 16, 2: 16, 3: 8}, "fem": {1: 20, 2: 20, 3: 10}}


class Setting(NamedTuple):
    """How an option is checked, and how the command line shows it."""

    check: Callable[[str, Any], Any]
    metavar: str
    help: str


def _option(default: Any, check: Callable[[str, Any], Any], metavar: str, help: str) -> Any:
    return field(default=default, metadata={"setting": Setting(check, metavar, help)})


def _word(*valid: str, help: str) -> Any:
    return _option(valid[0], checks.choice(valid), "|".join(valid), help)


def _penalty(_: str, tau: Any) -> Penalty:
    from hdg_fenicsx.penalty.rules import parse_penalty  # loads DOLFINx

    return parse_penalty(tau)


def _tolerance(name: str, value: Any) -> float:
    return checks.between(name, value, 1e-14, 0.1)


@dataclass(frozen=True)
class SolverOptions:
    """Checked options, which mean what the arguments of `Solver` do."""

    degree: int = _option(1, checks.count, "P", "the polynomial degree")
    tau: Penalty = _option("auto", _penalty, "RULE|NUMBER", TAU_HELP)
    method: str = _word("hdg", "fem", help="HDG, or continuous Lagrange elements")
    postprocess: str = _word("gradient", "flux", help="how u* is computed")
    low_memory: bool = _option(False, lambda _, on: bool(on), "", "spend time to save memory")
    linear_solver: str = _word("auto", "direct", "iterative", help="how the system is solved")
    tolerance: float = _option(1e-8, _tolerance, "X", "the relative residual to iterate to")
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name, setting in SETTINGS.items():
            object.__setattr__(self, name, setting.check(name, getattr(self, name)))
        if self.method == "fem" and self.linear_solver == "iterative":
            raise InputError(
                "The iterative solver passes data across HDG's facets, and cannot solve FEM's "
                "system. Use the method 'hdg', or the linear solver 'direct'."
            )

    def check_degree(self, dim: int) -> None:
        """Refuse a degree that the method does not support in this dimension."""
        if self.degree > (limit := _MAX_DEGREE[self.method][dim]):
            raise InputError(
                f"Degree {self.degree} is past the limit of {limit} for {self.method.upper()} in "
                f"{dim}D. Use a lower degree on a finer mesh."
            )


# The options that are plain data, and so are also flags and keys of a case file.
SETTINGS: dict[str, Setting] = {
    option.name: option.metadata["setting"] for option in fields(SolverOptions) if option.metadata
}

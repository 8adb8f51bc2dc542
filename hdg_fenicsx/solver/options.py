"""Checks of the solver's options, which need no more of the mesh than its size."""

from hdg_fenicsx import checks
from hdg_fenicsx.errors import InputError

METHODS = ("hdg", "fem")
_MAX_DEGREE = {"hdg": {1: 10, 2: 10, 3: 4}, "fem": {1: 20, 2: 20, 3: 10}}


def check_degree(degree: int, dim: int, method: str) -> int:
    """Return `degree` if the method supports it in this dimension."""
    limit = _MAX_DEGREE[checks.one_of("method", method, METHODS)][dim]
    if checks.count("The degree", degree) > limit:
        raise InputError(
            f"Degree {degree} is past the limit of {limit} for {method.upper()} in {dim}D. "
            "Use a lower degree on a finer mesh."
        )
    return int(degree)

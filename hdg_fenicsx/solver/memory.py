"""The memory that a solve will take, from the size of its mesh alone."""

import math

from mpi4py import MPI

from hdg_fenicsx.runtime import capacity
from hdg_fenicsx.solver.options import SolverOptions

# The share of the factors' memory that is left in low-memory mode, by dimension.
_LOW_MEMORY = {1: 1.0, 2: 0.7, 3: 0.55}
# How many simplices a quadrilateral or a hexahedron counts for in the factors.
_AS_SIMPLICES = {2: 2.0, 3: 1.4}


def require_room(
    comm: MPI.Comm,
    cells: float,
    dim: int,
    options: SolverOptions,
    are_simplices: bool = True,
    for_any_source: bool = False,
) -> None:
    """Refuse a solve that is past a limit. Collective."""
    options.check_degree(dim)
    capacity.require_solve(comm, *estimate(cells, dim, options, are_simplices, for_any_source))


def estimate(
    cells: float, dim: int, options: SolverOptions, are_simplices: bool, for_any_source: bool
) -> tuple[float, float]:
    """The unknowns and peak bytes of a solve on a compact mesh, in a medium without loss.

    Nested dissection fills N log N entries in 2D and N^(4/3) in 3D; the constants are fitted to
    runs on the hexagon and the cube.
    """

    def functions(degree: int, dim: int) -> int:
        return math.comb(max(degree + dim, 0), dim) if are_simplices else (degree + 1) ** dim

    degree, facets = options.degree, dim + 1 if are_simplices else 2 * dim
    field = stored = interior = functions(degree, dim)
    if options.method == "hdg":
        per_facet: float = functions(degree, dim - 1)
        per_cell, skeleton = per_facet * facets / 2, per_facet * facets
        stored *= 1 if are_simplices else dim + 1  # q too
    else:
        stored = interior = functions(degree - (dim + 1 if are_simplices else 2), dim)
        per_facet, per_cell = (
            degree**d / (math.factorial(d) if are_simplices else 1) for d in (dim - 1, dim)
        )
        per_cell, skeleton = per_cell - interior, field - interior

    count = cells if are_simplices else cells * _AS_SIMPLICES[dim]
    depth = {1: 2.0, 2: 1.7 * math.log2(count + 1), 3: 7.5 * count ** (1 / 3)}[dim]
    factors = 16 * per_facet**2 * count * depth
    kept = 8 * stored * (skeleton + interior * for_any_source)
    if options.low_memory:
        factors, kept = factors * _LOW_MEMORY[dim], 0
    cell_data = 4 * skeleton**2 + kept + 16 * (dim + 2) * field + 120 * per_cell
    return per_cell * cells, factors + cells * (cell_data + capacity.MESH_BYTES_PER_CELL)

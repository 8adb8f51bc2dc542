"""Predict the time of the direct and the iterative solver, and explain an iteration that stalls.

Time is counted in passes. A pass is one forward or backward Gauss-Seidel sweep of the iterative
solver over the cells. The public functions are collective.
"""

import math

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.linalg.direct.nested_dissection import dissect
from hdg_fenicsx.planning.a_priori_error import reverberation
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import collective, global_max, global_min

# The next five are fitted to the runs under "Beside the direct solver" in docs/performance.md.
_PASSES_PER_DIGIT = 1.4  # of the residual, for each cell across an open domain
_SET_UP_PASSES = 100  # take as long as preparing the iteration
# Nanoseconds for one multiplication of the factorisation, and in a pass for one cell and for one
# entry of its matrix. Only the ratios matter.
_NS_PER_MULTIPLICATION, _NS_PER_CELL, _NS_PER_ENTRY = 0.25, 200, 0.4
# The passes grow by this share for each decade of kh below 1. It is fitted to shells around a
# sphere with a grown PML, down to ka = 0.001.
_GROWTH_PER_DECADE = 0.25
# The passes double where the PML's stretch is this many times as large in one direction as in
# another, and the iteration stalls at twice that. It is fitted to a box with a grown PML.
_PML_ANISOTROPY = 100

# The rest are rules of thumb. Operations are counted on a nested dissection down to this many
# cells. A coarse one is quicker to make, and the large fronts have most of the operations.
_LEAF_CELLS = 32
# An iteration may take this many passes, and more for each cell across, to halve its residual.
_STALL_PASSES, _STALL_PASSES_PER_CELL = 1000, 20
# With the direct solver to fall back on, it gets only the passes in which the residual should fall
# by the first number. But a solve takes about the second number of halvings, and the iteration goes
# on while those would cost less than the factorisation.
_STALL_REDUCTION, _HALVINGS = 1e-4, 20
# Beyond these limits a quantity is named as the cause of a stall. They affect only the message.
_ROUNDING_RESIDUAL, _SMALL_KH, _LOW_ABSORPTION, _HIGH_CONTRAST = 1e-10, 0.02, 0.1, 10


def factorisation_cost(scheme: Scheme) -> float:
    """Return the predicted time of the direct solver's factorisation, in passes."""
    domain, (_, block_size, dofs) = scheme.domain, scheme.numbering
    operations = 0.0
    with collective(domain.comm):
        if domain.num_cells:
            # The tree counts for one unknown on each facet, and there are `block_size`.
            tree = dissect(domain.centres, domain.cell_facets, _LEAF_CELLS)
            size = tree.count_work(domain.cell_facets, domain.is_exterior)
            operations = size.multiplications * block_size**3
    # The slowest rank sets the pace of both.
    factor_time = domain.comm.allreduce(operations * _NS_PER_MULTIPLICATION, MPI.MAX)
    pass_time = len(dofs) * (_NS_PER_CELL + _NS_PER_ENTRY * dofs.shape[1] ** 2)
    return factor_time / domain.comm.allreduce(pass_time, MPI.MAX)


def iteration_cost(model: Model, tolerance: float, num_loads: float = 1) -> float:
    """Return the predicted time of the iteration's set-up and of all its solves, in passes.

    Waves must cross the mesh again and again until they are absorbed. So the passes grow with the
    number of cells across it, and with the inverse of the absorption. They grow slowly as the
    waves get longer than the cells, since the field is then more like a static one.
    """
    passes_per_digit = _PASSES_PER_DIGIT * _cells_across(model) / _absorption(model)
    decades = max(-math.log10(model.largest_kh()), 0)
    passes_per_digit *= 1 + _GROWTH_PER_DECADE * decades
    passes_per_digit *= 1 + (_pml_anisotropy(model) / _PML_ANISOTROPY) ** 3
    return _SET_UP_PASSES - num_loads * math.log10(tolerance) * passes_per_digit


def stall_window(model: Model, break_even: float) -> float:
    """Return the number of passes in which the residual must halve, or else count as stalled.

    `break_even` is the cost of the direct solver in passes, or infinity if that cannot take over.
    If it can, an iteration that is far slower than predicted is given up sooner.
    """
    window = _STALL_PASSES + _STALL_PASSES_PER_CELL * _cells_across(model)
    if break_even == math.inf:
        return window
    return min(window, max(iteration_cost(model, _STALL_REDUCTION), break_even / _HALVINGS))


def _cells_across(model: Model) -> float:
    """Return roughly how many cells a wave passes when it crosses a compact domain."""
    return model.domain.num_global_cells ** (1 / model.domain.dim)


def _pml_anisotropy(model: Model) -> float:
    """Return the largest condition number of the PML's stretch, or 0 without a PML.

    For long waves the layer stretches far. Around a round body it does so in all directions, but
    flat faces and sharp edges turn its cells into needles and plates.
    """
    domain, largest = model.domain, 0.0
    with collective(domain.comm):
        for centres in domain.cell_points(0, np.flatnonzero(model.layer.cells)):
            if (stretch := model.layer.stretch(centres)) is not None:
                largest = max(largest, np.linalg.cond(np.moveaxis(stretch, (0, 1), (-2, -1))).max())
    return domain.comm.allreduce(float(largest), MPI.MAX)


def _absorption(model: Model) -> float:
    """Return the share of its energy that a wave loses from one wall to the next."""
    return reverberation(model, model.layer.cells).absorption


def explain_stall(model: Model, residual: float) -> str:
    """Return a message with the likely cause of a stall at this residual, and its remedies."""
    comm, densities = model.domain.comm, abs(model.medium.density)
    contrast = global_max(comm, densities) / global_min(comm, densities)
    if residual < _ROUNDING_RESIDUAL:
        cause = "So small a residual is near the rounding error. Raise the tolerance"
    elif (kh := model.largest_kh()) < _SMALL_KH:
        cause = f"With kh = {kh:.1g} the mass is lost in single precision. Use larger cells"
    elif model.lossless_compartments().any():
        cause = "Nothing absorbs in a closed part of the domain, which may resonate. Add loss"
    elif model.medium.has_gain:
        cause = "The medium has gain, so waves grow as they go. Check the sign of its loss"
    elif (share := _absorption(model)) < _LOW_ABSORPTION:
        cause = (
            f"The domain is nearly closed, or a long duct: a wave loses {100 * share:.2g}% of its "
            "energy from wall to wall. Add loss"
        )
    elif contrast > _HIGH_CONTRAST:
        cause = f"Densities differ {contrast:,.0f} times, which can trap waves. Add loss there"
    elif _pml_anisotropy(model) > _PML_ANISOTROPY:
        cause = (
            "For waves this long, the PML is stretched too unevenly along its flat faces and sharp "
            "edges. Mesh the fluid out to a sphere"
        )
    elif model.problem.pml is not None:
        cause = "The PML may be too thin for the wavelength. Make it thicker"
    else:
        cause = (
            "Waves may be trapped in a cavity, or k or tau be extreme for these cells. Check them"
        )
    return f"{cause}, or use the direct solver if it fits."

"""Check for a medium that goes on changing with depth inside the perfectly matched layer (PML).

A PML is free of reflections only if the medium is continued analytically to its complex
coordinates. The solver samples the medium at real coordinates, so a gradient across the layer acts
on a wave as a kink in the medium. A kink at which the slope of log(k / rho) jumps by s reflects a
fraction of about s / (4 k) of the amplitude. No refinement of the mesh removes that reflection.
"""

from collections.abc import Iterator

import basix
import numpy as np

from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.problem.data_sampling import DataSampler
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import collective

# The three numbers below are rules of thumb.
# The step of the finite differences, in reference coordinates.
_DIFFERENCE_STEP = 1e-4
# Only cells down to this fraction of the layer's thickness count. Little of a wave gets deeper.
_MAX_DEPTH = 0.7
# An estimated reflection above this fraction of the amplitude gets a warning.
_MAX_REFLECTION = 1e-3


def gradient_in_layer(model: Model) -> Iterator[str]:
    """Yield a warning if the medium's gradient across the PML reflects noticeably. Collective.

    The estimate is the root mean square of s / (4 k) over the cells in the shallow part of the
    layer, where s is the derivative of log|n / rho| with respect to depth.
    """
    problem, domain, medium = model.problem, model.domain, model.medium
    if problem.pml is None:
        return
    progress = np.zeros(domain.num_cells)
    with collective(domain.comm):
        for centres in domain.cell_points(0, np.flatnonzero(model.layer.cells)):
            progress[centres.cells] = model.layer.progress(centres)[:, 0]
    is_shallow = (progress > 0) & (progress < _MAX_DEPTH)
    cells, sum_of_squares = np.flatnonzero(is_shallow & medium.varies), 0.0
    # The stencil is the centre of the reference cell, and then one step from it along each axis.
    steps = _DIFFERENCE_STEP * np.eye(domain.dim + 1, domain.dim, -1)
    stencil = basix.geometry(domain.cell_type).mean(0) + steps
    with collective(domain.comm):
        if len(cells):
            points = Points(domain, cells, reference.evaluation_rule(stencil))
            n = DataSampler("refractive index", problem.refractive_index, domain)(points)
            rho = DataSampler("density", problem.density, domain)(points)
            outwards = model.layer.outwards(points)[:, :, 0]
            s = (_gradient(points, np.log(abs(n / rho)) * np.ones(points.shape)) * outwards).sum(0)
            sum_of_squares = ((s / 4 / abs(medium.wave_number[cells])) ** 2).sum()
    sum_of_squares, count = domain.comm.allreduce(np.array([sum_of_squares, is_shallow.sum()]))
    if (reflection := np.sqrt(sum_of_squares / max(count, 1))) > _MAX_REFLECTION:
        yield (
            "The medium goes on changing across the PML, which treats that as a kink and reflects "
            f"about {min(reflection, 1):.1%} of a wave, at any accuracy. Keep the medium constant "
            "across the layer, where the model ends."
        )


def _gradient(points: Points, values: np.ndarray) -> np.ndarray:
    """Return the physical gradient in each cell, of shape (dim, cells), by forward differences.

    `values` has the shape (cells, 1 + dim), with a column for each point of the stencil.
    """
    reference_gradient = (values[:, 1:] - values[:, :1]) / _DIFFERENCE_STEP
    return np.einsum("aic,ca->ic", points.inverse_jacobian[..., 0], reference_gradient)

"""The penalty `auto` on cells of every bad shape."""

import numpy as np
import pytest
from helpers import COARSE_ON_PURPOSE, SELF, dolfinx_mesh, unit_arrays
from scipy.spatial import Delaunay

import hdg_fenicsx as hdg


def bad_mesh(kind, dim, seed):
    n = {2: 14, 3: 5}[dim]
    x, cells = unit_arrays(
        dim, n, jitter={"jittered": {2: 0.24, 3: 0.2}[dim]}.get(kind, 0.1), seed=seed
    )
    if kind == "random":  # slivers, caps and needles of every sort
        x = np.r_[
            np.random.default_rng(seed).random((n**dim, dim)),
            x[((x < 1e-9) | (x > 1 - 1e-9)).any(1)] * 1.0,
        ]
        x[n**dim :] += 1e-3 * np.random.default_rng(seed).normal(size=x[n**dim :].shape)
        cells = Delaunay(x).simplices.astype(np.int64)
    elif kind == "obtuse":
        x[:, 0] += 2.5 * x[:, 1]
        x /= 2.5
    elif kind == "flat":
        x[:, 1] /= 50
    elif kind == "graded":
        x, cells = unit_arrays(dim, n, seed=seed)
        x = x**4
    return hdg.Domain(dolfinx_mesh(x, cells, SELF))


@pytest.mark.parametrize("kind", ["jittered", "random", "obtuse", "flat", "graded"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 4), (3, 1), (3, 2)])
@COARSE_ON_PURPOSE
def test_auto_is_never_much_worse_than_ik_on_bad_meshes(kind, dim, degree):
    for seed, resolution in enumerate([0.2, 0.7, 1.5, 3.0]):
        domain = bad_mesh(kind, dim, seed)
        k = resolution * (degree + 0.5) / np.percentile(domain.diameters, 90)
        problem, exact = hdg.known_problem("plane", domain, k)
        auto, safe = (hdg.solve(problem, degree, tau=tau).errors(*exact) for tau in ("auto", "ik"))
        assert (np.array(auto) < 2 * np.array(safe) + 1e-8).all()

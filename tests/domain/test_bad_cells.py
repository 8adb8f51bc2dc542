"""Cells that cannot be solved on are refused, on every rank."""

import dolfinx
import numpy as np
import pytest
from helpers import dolfinx_mesh, refused

import hdg_fenicsx as hdg

pytestmark = pytest.mark.parallel(2)


@pytest.mark.parametrize(
    ("corner", "message"), [((0.5, 0.5), "degenerate"), ((0.8, 0.2), "folds over")]
)
def test_degenerate_and_folded_cells(corner, message):
    mesh = dolfinx_mesh(
        np.array([[0, 0], [1, 0], [1, 1], corner]), np.array([[0, 1, 2], [0, 2, 3]])
    )
    with refused(message):
        hdg.Helmholtz(mesh, 1.0)


def test_a_surface_in_space_from_dolfinx():
    mesh = hdg.cube(2).mesh
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[0] < 2)
    with refused("curved surfaces are not supported"):
        hdg.Helmholtz(dolfinx.mesh.create_submesh(mesh, 2, facets)[0], 1.0)


def test_a_mesh_flattened_later_is_refused_every_time():
    problem = hdg.Helmholtz(hdg.square(4), 2.0, source=1.0)
    problem.domain.mesh.geometry.x[:, 1] = 0
    for _ in range(2):
        with refused("degenerate"):
            hdg.solve(problem)

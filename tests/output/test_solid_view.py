"""Shaded views of surfaces, whose pixels must hold the values of the nearest surface."""

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_unit_cube
from helpers import WORLD, from_geo

import hdg_fenicsx as hdg
from hdg_fenicsx.output.surface_picture import obstacle_sides, view_pressure, view_sides
from hdg_fenicsx.problem.model import Model

pytestmark = pytest.mark.parallel(2)


def pixel_centres(view):
    """Return the position of each pixel in the plane through the origin that faces the viewer."""
    rows, columns = view.light.shape
    left, right, bottom, top = view.extent
    across = left + (np.arange(columns) + 0.5) * (right - left) / columns
    up = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
    return np.stack(np.meshgrid(across, up), axis=2) @ view.basis[:2]


def test_the_pressure_on_a_ball_is_smooth_within_large_curved_facets():
    script = """Box(1) = {-2, -2, -2, 4, 4, 4}; Sphere(2) = {0, 0, 0, 1};
        BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }
        Physical Volume(1) = {1};
        Physical Surface("ball") = Surface In BoundingBox{-1.1, -1.1, -1.1, 1.1, 1.1, 1.1};"""
    domain = from_geo(script, size=1.2, order=3)
    wave = hdg.Dirichlet(lambda x: np.exp(-2j * x[0]))
    solution = hdg.solve(hdg.Helmholtz(domain, 2.0, boundary=wave), 4, method="fem")
    sides = domain.boundaries.mask("ball")[domain.cell_facets]
    for view in view_pressure(solution, sides, cutaway=False):
        x = pixel_centres(view)
        height = 1 - (x**2).sum(2)  # squared, of the ball towards the viewer
        pressure = view.values @ [1, 1j]
        assert np.isnan(pressure[height < -0.02]).all()
        x += np.sqrt(abs(height))[..., None] * view.basis[2]
        assert abs(pressure - np.exp(-2j * x[..., 0]))[height > 0.1].max() < 0.02


def test_a_room_of_hexahedra_is_seen_without_its_near_walls():
    domain = hdg.Domain(create_unit_cube(WORLD, 2, 2, 2, CellType.hexahedron))
    for view in view_sides(
        domain, domain.exterior_sides, lambda points: points.x[:2], cutaway=True
    ):
        x, eye = pixel_centres(view), view.basis[2]
        # A ray from the viewer leaves the cube through the first of the three far planes.
        x += (((eye < 0) - x) / eye).max(2)[..., None] * eye
        is_inside = np.sort(abs(x - 0.5))[..., 1] < 0.499  # clear of the walls' edges
        assert is_inside.mean() > 0.5 and abs(view.values - x[..., :2])[is_inside].max() < 1e-9
        assert np.isnan(view.values[(abs(x - 0.5) > 0.501).any(2)]).all()
    for view in view_sides(domain, domain.exterior_sides, lambda points: points.x[:2], False):
        assert view.is_back.mean() > 0.5 and np.isfinite(view.values).mean() < 0.005


def test_the_obstacles_leave_out_the_ground_and_the_layer():
    script = """Box(1) = {-2, -2, 0, 4, 4, 2}; Box(2) = {-0.5, -0.5, 0, 1, 1, 0.5};
        BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }"""
    pml = hdg.CartesianPML((-1.2, -1.2, -1), (1.2, 1.2, 1.2), 0.8)
    problem = hdg.Helmholtz(from_geo(script, size=0.8), 1.0, boundary={}, pml=pml)
    model = Model(problem, 1)
    assert model.domain.area(obstacle_sides(model)) == pytest.approx(1 + 4 * 0.5)

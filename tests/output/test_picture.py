"""The picture of a field."""

from pathlib import Path

import pytest
from matplotlib.image import imread

import hdg_fenicsx as hdg


@pytest.mark.parametrize("radius", [0.9, 1.0])
def test_no_label_is_cut_off(radius, tmp_path):
    problem = hdg.Helmholtz(
        hdg.read_mesh(Path(__file__).parents[2] / "meshes/cylinder.geo", size=0.15),
        k=4.0,
        incident=hdg.PlaneWave((1, 0)),
        boundary={"cylinder": hdg.Dirichlet()},
        pml=hdg.RadialPML(radius=radius, thickness=1.5 - radius),
    )
    hdg.write_results(hdg.solve(problem, degree=3), tmp_path)
    image = imread(tmp_path / "field.png")
    assert (image[[0, -1]] == 1).all() and (image[:, [0, -1]] == 1).all()

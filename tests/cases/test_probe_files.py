"""Tables of probes, as people save them."""

import numpy as np
import pytest
from helpers import as_complex, refused, run_case, written

from hdg_fenicsx.cases.probe_files import read_points

POINTS = [(0.0125, -1.075, 0.003), (1.25, 0.075, 0.0)]


def read(folder, content):
    path = folder / "points.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_points(path)


@pytest.mark.parametrize(
    "content",
    [
        "0.0125,-1.075,0.003\n1.25,0.075,0\n",
        "\ufeffx;y;z\r\n0,0125;-1,075;0,003\r\n1,25;0,075;0\r\n;;\r\n",
        "x\ty\tz\n0.0125\t-1.075\t3E-03\n1.25\t0.075\t0".encode("utf-16"),
        "# x y z\n1.25e-02 -1.075e+00 3.0e-03\n# a remark\n1.25 0.075 0\n",
        "Array 2 of 3\n\nZ [mm],X [mm],Y [mm],gain\n3,12.5,-1075,1\n0,1250,75,2\nEnd\n",
        "x (cm) y (cm) z (cm)\n1.25 -107.5 0.3\n125 7.5 0\n",
        "x;y;z\nmm;mm;mm\n12,5;-1075;3\n1250;75;0\n",
        ",x_mm,y_mm,z_mm\n0,12.5,-1075,3\n1,1250,75,0\n",
        '"Points:0","Points:1","Points:2"\n0.0125,-1.075,0.003\n1.25,0.075,0\n',
    ],
)
def test_positions(tmp_path, content):
    names, points = zip(*read(tmp_path, content), strict=True)
    assert names == ("", "") and np.array(points) == pytest.approx(np.array(POINTS))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("ear 1,0.0125,-1.075,0.003\n2nd,1.25,0.075,0", ["ear 1", "2nd"]),
        ('0.0125,-1.075,0.003,"left, é"\n1.25,0.075,0,right', ["left, é", "right"]),
        ("Mic;x;y;z\n7;0,0125;-1,075;0,003\n8;1,25;0,075;0\nTotal;1,2625;-1;0,003", ["7", "8"]),
    ],
)
def test_names(tmp_path, content, names):
    assert read(tmp_path, content) == list(zip(names, POINTS, strict=True))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,z\n", "No row holds a point"),
        ("1,0.5,0.5,0.5\n2,0.5,1.5,0.5", "4 columns need a header"),
        ("radius,azimuth,elevation\n1,30,0", "no known header"),
        ("r,z\n1,30", "'r' is not known"),
        ("n/a,0.5,0.5\n1,0.5,1.5", "'n/a' in line 1 is not a number"),
        ("x,y,z\n1,2,3\n1,2\n", "Line 3"),
        ("x,y,z\n1,2,3\n1,2,nan\n", "line 3 is not a coordinate"),
        ("x,y\n0,5,1,5\n", "more columns than the header"),
        ("x;y\n1,250;2,500", "thousands separator"),
        ("x (deg),y (deg)\n1,2", "Unknown unit 'deg'"),
        ("All positions in mm\nx,y\n1,2", "mentions mm"),
        ("name,x,y\n#1,1,2\nb,3,4", "Line 2, '#1,1,2', may be a point"),
        (b"PK\x03\x04...", "Save the sheet as CSV"),
        pytest.param("1,2\n" * 300_000, "limit of 100,000 points", id="too long"),
    ],
)
def test_mistakes_name_the_cause(tmp_path, content, message):
    with refused(message):
        read(tmp_path, content)


@pytest.mark.parallel(2)
def test_a_case_records_the_points_of_a_file(shared_path):
    square = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Physical Surface(1) = {1};'
    written(shared_path / "duct.geo", square + 'Physical Curve("in") = {4};')
    written(shared_path / "row.csv", "x (mm);y (mm)\n250;500\n1000;125,5\n")
    case = """mesh = "duct.geo"
        k = 1
        boundary.in = { type = "dirichlet", value = 1 }
        probe = [{ name = "mid", position = [0.5, 0.5, 0] }, { file = "row.csv" }]
        solver.degree = 4
        output = { picture = false, paraview = false }"""
    probes = run_case(shared_path, case)["probes"]
    assert list(probes) == ["mid", "row 1", "row 2"]
    exact = np.cos(1 - np.array([0.5, 0.25, 1])) / np.cos(1)
    assert as_complex(list(probes.values()))[:, 0] == pytest.approx(exact, abs=1e-6)

"""Bad input and failed solves: one clear error, on every rank, and never a field."""

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import REFERENCE, WORLD, dolfinx_mesh, from_geo, refused, relative, save_msh

import hdg_fenicsx as hdg
from hdg_fenicsx.cli.main import main
from hdg_fenicsx.linalg.direct import mumps
from hdg_fenicsx.runtime.parallel import on_root

pytestmark = pytest.mark.parallel(2)
DISK = (REFERENCE / "disk.msh").read_bytes()


def assert_one_message(capfd, message):
    printed = capfd.readouterr()
    assert printed.out == ""
    assert printed.err.count("error: ") == printed.err.count(message) == (WORLD.rank == 0)
    assert "Traceback" not in printed.err


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        *[
            (f"verify square --k={k}", 2, "finite real number above zero")
            for k in ("0", "-3", "nan", "inf")
        ],
        ("verify square --k 5 --tau 0", 2, "tau must not be zero"),
        ("verify square --k 5 --tau nan", 2, "tau must be a finite number"),
        ("verify square --k 5 --tau 1e30", 2, "for rounding not to spoil"),
        ("verify square --k 1e-16", 2, "for rounding not to spoil"),
        ("verify square --k 5 --tau tau_0", 2, "Valid ones: auto, i/h, ik, k"),
        ("verify interval --k 50 --n 2 --tau tau_o", 2, "0 < kh <= pi"),
        ("verify interval --k 12 --n 10 --tau 2.4", 1, "Give tau a positive imaginary part"),
        (f"verify hexagon --k 8 --n 2 --tau {32 / 8 / 3**0.5!r}", 1, "resonance of its own"),
        (f"verify interval --k {12**0.5!r} --n 1 --postprocess flux", 1, "Use 'gradient'"),
        ("verify square --k 5 --degree 17", 2, "past the limit of 16"),
        ("verify cube --k 5 --degree 9", 2, "past the limit of 8"),
        ("verify cube --k 5 --degree 0", 2, "at least 1"),
        ("verify cube --k 5 --n 0", 2, "at least 1"),
        ("verify cube --k 5 --n 2 --kh 1", 2, "not allowed with"),
        ("verify hexagen --k 5", 2, "Valid ones: interval, hexagon, square, cube"),
        ("verify cube --k 2 --exact bessel", 2, "is for 2D"),
        ("verify cube --k 2 --exact plain", 2, "Valid ones: two-waves, bessel, plane, forced"),
        ("verify hexagon --k 100000", 2, "HDG_FENICSX_MEMORY_GB"),
        ("verify cube --k 1e300", 2, "GB of memory"),
        ("verify square --k 5 --output /dev/null/results", 2, "cannot be written"),
        ("verify nothing.msh --k 5", 2, "No such file"),
        ("study pollution hexagon --k 10 100000 --output /dev/null/x", 2, "GB of memory"),
        ("dispersion hexagonal --kh 1", 2, "Valid ones: interval, equilateral, right, cube"),
        ("dispersion interval --kh 1.2 --tau 0.24", 1, "resonance of its own"),
        ("solve nothing.toml", 2, "No such file"),
        ("frobnicate", 2, "invalid choice"),
    ],
)
def test_the_command_line_gives_one_message(arguments, code, message, capfd):
    assert main(arguments.split()) == code
    assert_one_message(capfd, message)


def test_the_memory_limit_can_be_overridden_but_not_the_indices(monkeypatch, capfd):
    monkeypatch.setenv("HDG_FENICSX_MEMORY_GB", "0.0001")
    with refused("GB of memory"):
        hdg.hexagon(100)
    if np.iinfo(mumps.PETSc.IntType).bits == 32:
        monkeypatch.setenv("HDG_FENICSX_MEMORY_GB", "1e12")
        assert main(["verify", "hexagon", "--k", "100000"]) == 2
        assert_one_message(capfd, "32-bit indices")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b'SystemCall "touch pwned";\n', "not a gmsh mesh"),
        (bytes(range(256)), "not a gmsh mesh"),
        (DISK[:3000], "truncated"),
        (DISK[:-500], "truncated"),
        (DISK[:8000] + DISK[9000:], "cannot be read"),
        (DISK.replace(b"4.1 0 8", b"9.9 0 8"), "cannot be read"),
    ],
    ids=["empty", "script", "binary", "cut in nodes", "cut in cells", "hole", "version"],
)
def test_files_that_are_not_meshes(shared_path, content, message):
    on_root(WORLD, lambda: (shared_path / "a.msh").write_bytes(content))
    with refused(message):
        hdg.read_mesh(shared_path / "a.msh")


def test_a_truncated_binary_mesh_and_a_broken_xdmf(shared_path):
    def write():
        path = save_msh(
            'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n', shared_path / "a.msh", Binary=1
        )
        path.write_bytes(path.read_bytes()[:-200])
        (shared_path / "a.xdmf").write_text("<Xdmf><Domain>")

    on_root(WORLD, write)
    with refused("truncated"):
        hdg.read_mesh(shared_path / "a.msh")
    with refused("cannot be read"):
        hdg.read_mesh(shared_path / "a.xdmf")


@pytest.mark.parametrize(
    ("corner", "message"), [((0.5, 0.5), "degenerate"), ((0.8, 0.2), "folds over")]
)
def test_degenerate_and_folded_cells(corner, message):
    mesh = dolfinx_mesh(
        np.array([[0, 0], [1, 0], [1, 1], corner]), np.array([[0, 1, 2], [0, 2, 3]])
    )
    with refused(message):
        hdg.Helmholtz(mesh, 1.0)


def fails_on_the_last_rank(x, *_):
    if WORLD.rank == WORLD.size - 1:
        raise KeyError("only here")
    return np.ones_like(x[0])


def nan_in_a_corner(x):
    return np.where(x[0] + x[1] < 0.3, np.nan, 1.0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (fails_on_the_last_rank, "raised KeyError: 'only here'"),
        (nan_in_a_corner, "is NaN or infinite at (0"),
        (np.nan, "must be a finite number"),
        (lambda x: x, "must return numbers of shape"),
        (lambda x: None, "must return numbers of shape"),
        ("1 + x", "must be a number, a UFL expression"),
        ({"steel": 1.0}, "Unknown region 'steel'"),
    ],
)
@pytest.mark.parametrize("role", ["source", "density", "refractive_index", "g", "zeta"])
def test_bad_data_in_any_role(role, data, message):
    walls = {"g": hdg.Dirichlet(data), "zeta": hdg.Impedance(relative_impedance=data)}
    arguments = {"boundary": walls[role]} if role in walls else {role: data}
    with refused(message):
        hdg.solve(hdg.Helmholtz(hdg.square(6), 2.0, **arguments))


def test_a_solver_survives_a_bad_source():
    problem, exact = hdg.known_problem("plane", hdg.square(6), 2.0)
    with hdg.Solver(problem, 3) as solver:
        with refused("only here"):
            solver.solve(fails_on_the_last_rank)
        assert solver.solve().errors(exact.u).u < 1e-5


def test_bad_penalty_functions_and_foreign_expressions():
    problem = hdg.Helmholtz(hdg.square(4), 2.0)
    with refused("only here"):
        hdg.solve(problem, tau=lambda k, h: fails_on_the_last_rank([k]))
    with refused("tau is nan"):
        hdg.solve(problem, tau=lambda k, h: k * np.nan)
    with refused("another mesh"):
        hdg.solve(
            hdg.Helmholtz(problem.domain, 2.0, source=ufl.SpatialCoordinate(hdg.square(2).mesh)[0])
        )
    with refused("PETSc refuses the options"):
        hdg.solve(problem, petsc_options={"pc_type": "magic"})


WAVE, BOX = hdg.PlaneWave((1, 1)), hdg.CartesianPML((0.25, 0.25), (0.75, 0.75), 0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": hdg.PointSource((0.5, 1.5))}, "point source (0.5, 1.5) is outside the mesh"),
        ({"source": hdg.PointSource((0.1, 0.5)), "pml": BOX}, "is in the PML"),
        ({"source": (0.3, 0.5)}, "Is it PointSource((0.3, 0.5))?"),
        ({"density": -1.0}, "density must be above zero"),
        ({"boundary": {"left": hdg.Neumann(), 1: hdg.Neumann()}}, "overlap"),
        ({"boundary": {"west": hdg.Neumann()}}, "Valid ones: 'left' (1), 'right' (2)"),
        ({"boundary": hdg.Dirichlet}, "must be Dirichlet(...)"),
        ({"pml": hdg.RadialPML(2.0, 0.5)}, "No cell lies in"),
        ({"pml": hdg.RadialPML(0.9, 0.4)}, "of the way through"),
        ({"pml": hdg.CartesianPML((0.1, 0.25), (0.75, 0.75), 0.25)}, "ends only 40%"),
        ({"incident": WAVE, "boundary": hdg.Neumann()}, "needs an open domain"),
        ({"incident": WAVE, "density": lambda x: 1 + x[0]}, "one uniform medium"),
        (
            {
                "incident": WAVE,
                "pml": hdg.CartesianPML((0.25, 0), (0.75, 0.75), 0.25),
                "boundary": hdg.Impedance(relative_impedance=3),
            },
            "A wall runs into the PML",
        ),
    ],
)
def test_problems_that_make_no_sense(arguments, message):
    with refused(message):
        hdg.solve(hdg.Helmholtz(hdg.square(8), 2.0, **arguments))


def test_regions_are_never_ignored():
    domain = from_geo("""Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
        Physical Surface("air") = {1}; Physical Surface("water") = {2};
        Physical Curve("joint") = Curve In BoundingBox{0.9, -1, -1, 1.1, 2, 1};""")
    with refused("density is not given for region 'air'"):
        hdg.solve(hdg.Helmholtz(domain, 1.0, density={"water": 1000.0}))


def test_points_outside_and_far_fields_of_what_cannot_have_one():
    solution = hdg.solve(hdg.Helmholtz(hdg.square(4), 2.0, source=1.0))
    with refused("point (2, 0.5) is outside the mesh"):
        solution.evaluate([[0.5, 0.5], [2, 0.5]])
    with refused("(N, 2) array"):
        solution.evaluate(np.zeros((2, 5)))
    with refused("a source is there"):
        solution.far_field([[1, 0]])


def test_a_surface_in_space_from_dolfinx():
    mesh = hdg.cube(2).mesh
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[0] < 2)
    with refused("curved surfaces are not supported"):
        hdg.Helmholtz(dolfinx.mesh.create_submesh(mesh, 2, facets)[0], 1.0)


@pytest.mark.parametrize(("method", "degree"), [("hdg", 1), ("hdg", 4), ("fem", 2)])
@pytest.mark.parametrize(("wall", "k"), [(hdg.Neumann(), np.pi), (hdg.Dirichlet(), np.pi * 2**0.5)])
def test_a_closed_cavity_at_resonance(wall, k, method, degree):
    problem = hdg.Helmholtz(hdg.square(12), k, source=lambda x: x[0], boundary=wall)
    with refused("at a resonance of this closed, lossless domain", hdg.SolveError):
        hdg.solve(problem, degree, method=method)


def test_a_closed_cavity_near_a_resonance_is_solved():
    k = np.pi * 1.001
    problem = hdg.Helmholtz(
        hdg.square(8), k, source=lambda x: np.cos(np.pi * x[0]), boundary=hdg.Neumann()
    )
    assert hdg.solve(problem, 4).errors(lambda x: np.cos(np.pi * x[0]) / (np.pi**2 - k**2)).u < 1e-5


def test_mumps_short_of_workspace_is_retried(caplog):
    """A negative margin gives MUMPS less than its own estimate."""
    problem, _ = hdg.known_problem("plane", hdg.hexagon(30), 100.0)
    options = {"mat_mumps_icntl_14": -60}
    with caplog.at_level("INFO", "hdg_fenicsx"):
        solution = hdg.solve(problem, 3, petsc_options=options)
    assert "more workspace" in caplog.text
    assert relative(solution.u.x.array, hdg.solve(problem, 3).u.x.array) < 1e-9


@pytest.mark.parametrize(
    ("code", "attempts", "message"),
    [
        (-9, 5, "after 4 retries"),
        (-10, 1, "singular"),
        (-13, 1, "out of memory"),
        (-77, 1, "error -77"),
    ],
)
def test_mumps_codes_are_translated_and_retries_bounded(monkeypatch, code, attempts, message):
    calls = []
    monkeypatch.setattr(mumps.DirectSolver, "_factor", lambda self: calls.append(1) or (code, 0))
    with refused(message, hdg.SolveError):
        hdg.solve(hdg.Helmholtz(hdg.square(2), 1.0))
    assert len(calls) == attempts


def test_an_unconverged_solver_is_caught_by_the_true_residual():
    problem, _ = hdg.known_problem("plane", hdg.square(10), 10.0)
    with refused("relative residual", hdg.SolveError):
        hdg.solve(problem, petsc_options={"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 3})


def test_a_mesh_flattened_later_is_refused_every_time():
    problem = hdg.Helmholtz(hdg.square(4), 2.0, source=1.0)
    problem.domain.mesh.geometry.x[:, 1] = 0
    for _ in range(2):
        with refused("degenerate"):
            hdg.solve(problem)

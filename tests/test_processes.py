"""What only a process of its own can show: the launcher, the stack, signals and the cache."""

import json
import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import cli, launcher, read_vtu, relative, run

RANKS = pytest.mark.parametrize("ranks", [1, 2])
VERIFY = "verify", "hexagon", "--k", "10"
COMPILES = """
import ufl, hdg_fenicsx as hdg
domain = hdg.interval(8)
x = ufl.SpatialCoordinate(domain.mesh)[0]
problem = hdg.Helmholtz(domain, 1.0, source=-x, boundary=hdg.Dirichlet(lambda x: x[0]))
assert hdg.solve(problem).errors(lambda x: x[0]).u < 1e-12
"""


def test_verify_gives_the_papers_result_on_any_ranks(tmp_path):
    serial = cli("verify", "hexagon", "--k", 100, "--json", "--output", tmp_path)
    one, two = (
        json.loads(serial.stdout),
        json.loads(cli("verify", "hexagon", "--k", 100, "--json", ranks=2).stdout),
    )
    assert (one["cells"], one["unknowns"], round(100 * one["error_u"], 1)) == (60_000, 180_600, 3.1)
    assert one["error_u_star"] < 0.0052 and one["residual"] < 1e-10
    for key in ("unknowns", "error_u", "error_q", "error_u_star"):
        assert two[key] == pytest.approx(one[key], rel=1e-10)
    assert {"mesh", "condense", "factor", "recover"} < set(two["seconds"]) and two[
        "peak_memory_mb"
    ] > 100
    assert json.loads((tmp_path / "run.json").read_text()) == one
    assert (tmp_path / "field.png").read_bytes().startswith(b"\x89PNG")


def test_paraview_files_keep_the_jumps(tmp_path):
    assert (
        cli("verify", "square", "--k", 3, "--n", 4, "--output", tmp_path, ranks=2).returncode == 0
    )
    index = (tmp_path / "paraview" / "field.pvtu").read_text()
    assert "field-0.vtu" in index and "field-1.vtu" in index
    data = read_vtu(tmp_path / "paraview" / "field-1.vtu")
    exact = np.exp(-3j * data["x"] @ [np.cos(0.3), np.sin(0.3), 0])
    assert relative(data["u_star_real"] + 1j * data["u_star_imag"], exact) < 0.05
    nodes = data["x"].reshape(-1, 6, 3)  # VTK's order: the vertices, then around the edges
    assert nodes[:, 3:] == pytest.approx((nodes[:, :3] + np.roll(nodes[:, :3], -1, axis=1)) / 2)
    together = np.linalg.norm(data["x"][:, None] - data["x"], axis=2) < 1e-12
    assert (abs(data["u_real"][:, None] - data["u_real"]) * together).max() > 0.01


@RANKS
def test_help_is_printed_once_without_loading_dolfinx(ranks):
    result = run("-X", "importtime", "-m", "hdg_fenicsx", "--help", ranks=ranks)
    assert result.stdout.count("usage:") == 1
    assert "dolfinx" not in result.stderr and "numpy" not in result.stderr


@RANKS
@pytest.mark.parametrize(
    ("stand_in", "message"),
    [
        ("raise ImportError('No module named dolfinx')", "cannot be loaded"),
        ("__version__ = '0.5.2'", "0.5.2 is not supported"),
        ("__version__ = '0.11.0'; default_scalar_type = float", "float64 scalars"),
    ],
)
def test_the_wrong_stack_is_explained(tmp_path, stand_in, message, ranks):
    (tmp_path / "dolfinx.py").write_text(stand_in)
    result = cli(*VERIFY, ranks=ranks, env={"PYTHONPATH": str(tmp_path)})
    assert result.returncode == 2 and "Traceback" not in result.stderr
    for phrase in (message, "pip install", "conda install", "docker run"):
        assert result.stderr.count(phrase) == 1


@pytest.mark.parametrize("rank", [0, 1])
def test_a_foreign_launcher_is_noticed(rank):
    """This is what each process sees when Open MPI's mpirun starts an MPICH program."""
    result = cli(*VERIFY, env={"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": str(rank)})
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("another MPI") == (rank == 0)


@RANKS
def test_a_cache_left_locked_by_a_killed_run(tmp_path, ranks):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    victim = subprocess.Popen(
        [sys.executable, "-c", COMPILES], env=os.environ | env, start_new_session=True
    )
    while not list(tmp_path.rglob("*.c")):
        assert victim.poll() is None
        time.sleep(0.005)
    os.killpg(victim.pid, signal.SIGKILL)
    victim.wait()
    assert not list(tmp_path.rglob("*.cached"))
    result = run("-c", COMPILES, ranks=ranks, env=env)
    assert result.returncode == 0, result.stderr


@RANKS
def test_two_runs_compile_at_once(tmp_path, ranks):
    command, env = (
        [*launcher(ranks), sys.executable, "-c", COMPILES],
        {"XDG_CACHE_HOME": str(tmp_path)},
    )
    runs = [subprocess.Popen(command, env=os.environ | env) for _ in range(2)]
    assert [process.wait(120) for process in runs] == [0, 0]
    assert len(list(tmp_path.rglob("*.cached"))) == 2  # the form and the source


def test_a_sweep_compiles_once(tmp_path):
    script = """
import pathlib, sys, ufl, hdg_fenicsx as hdg
counts = []
for n, k, tau in [(4, 1.0, "ik"), (5, 3.0, "auto"), (9, 11.0, 2.5)]:
    domain = hdg.interval(n)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    hdg.solve(hdg.Helmholtz(domain, k, source=x, density=lambda x: k + x[0]), tau=tau).u_star
    counts.append(len(list(pathlib.Path(sys.argv[1]).rglob("*.*c"))))  # C and Numba
assert counts[0] == counts[-1] > 0, counts
"""
    result = run("-c", script, tmp_path, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert result.returncode == 0, result.stderr


@RANKS
def test_ctrl_c_ends_a_study_which_then_resumes(tmp_path, ranks):
    study = [
        "study",
        "pollution",
        "square",
        "--k",
        *map(str, range(10, 25)),
        "--output",
        str(tmp_path),
    ]
    command = [*launcher(ranks), sys.executable, "-m", "hdg_fenicsx", *study]
    process = subprocess.Popen(
        command, env=os.environ, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    table = tmp_path / "pollution.csv"
    while not table.exists() or table.read_text().count("\n") < 4:
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    _, printed = process.communicate(timeout=60)
    assert printed.count("Interrupted") == 1 and "Traceback" not in printed
    assert process.returncode != 0

    before = table.read_text()
    assert before.count("\n") < 76
    assert len(json.loads(cli(*study, "--json").stdout)["rows"]) == 75
    assert table.read_text().startswith(before) and table.read_text().count("\n") == 76


@RANKS
def test_five_hundred_solves_leak_neither_memory_nor_communicators(ranks):
    script = """
import gc, psutil, hdg_fenicsx as hdg
from mpi4py import MPI

def free_communicators():
    held = []
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)

gc.disable()  # so that nothing is left to the collector
marks = []
for i in range(500):
    problem, exact = hdg.known_problem("plane", hdg.interval(200 + i % 7), 10.0 + i / 100)
    hdg.solve(problem, 3, method=["hdg", "fem"][i % 2]).errors(*exact)
    if i in (49, 499):
        marks.append((free_communicators(), psutil.Process().memory_info().rss / 2**20))
assert marks[1][0] == marks[0][0] and marks[1][1] < marks[0][1] + 10, marks
"""
    result = run("-c", script, ranks=ranks)
    assert result.returncode == 0, result.stderr


def test_a_long_chain_of_cells_does_not_overflow_the_stack():
    """With a tenth of the usual stack, so that a tenth of the cells shows it."""
    result = cli(
        "verify", "interval", "--k", 1000, "--n", 400_000, "--json", ranks=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_STACK, (800_000, 800_000)),
    )  # fmt: skip
    assert json.loads(result.stdout)["error_u"] < 1e-6


def test_a_warning_points_at_the_users_line():
    result = run("-c", "import hdg_fenicsx as hdg\nhdg.solve(hdg.Helmholtz(hdg.interval(2), 30.0))")
    assert result.stderr.startswith("<string>:2: HelmholtzWarning: The mesh is too coarse")


def test_a_missing_compiler_is_named_and_a_cache_need_not_be_writable():
    result = cli(*VERIFY, env={"XDG_CACHE_HOME": "/dev/null/cache", "CC": "no-such-compiler"})
    assert "Every run will compile again" in result.stderr
    assert "error: The C compiler fails" in result.stderr and "Traceback" not in result.stderr

"""Meshes and measurements that several test modules share."""

import importlib
import io
import os
import re
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import numpy as np
import pytest
from dolfinx.mesh import GhostMode

import hdg_fenicsx as hdg
from hdg_fenicsx.cli.arguments import create_parser
from hdg_fenicsx.runtime.parallel import on_root

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "tests" / "reference"
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
COARSE_ON_PURPOSE = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
METHODS = pytest.mark.parametrize("method", ["hdg", "fem"])
UNIT_MESHES = {1: hdg.interval, 2: hdg.square, 3: hdg.cube}


def order(sizes, errors):
    """The slope of a least-squares line through log(error) against log(1/n)."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def unit_arrays(dim, n, *, jitter=0.0, seed=0):
    """The nodes and cells of a unit mesh, with moved nodes and each cell's vertices shuffled."""
    mesh, random = UNIT_MESHES[dim](n, comm=SELF).mesh, np.random.default_rng(seed)
    x = mesh.geometry.x[:, :dim].copy()
    x += jitter / n * random.uniform(-1, 1, x.shape) * ((x > 1e-9) & (x < 1 - 1e-9))
    return x, random.permuted(mesh.geometry.dofmaps[0].astype(np.int64), axis=1)


def dolfinx_mesh(x, cells, comm=WORLD, partitioner=None):
    """A plain DOLFINx mesh of simplices from arrays that every rank holds."""
    dim = x.shape[1]
    shape = ["interval", "triangle", "tetrahedron"][dim - 1]
    element = basix.ufl.element("P", shape, 1, shape=(dim,))
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    return dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner)


def shuffled(dim, n, seed=0, comm=WORLD):
    """A unit mesh in which no two cells are alike or oriented alike."""
    return hdg.Domain(dolfinx_mesh(*unit_arrays(dim, n, jitter=0.2, seed=seed), comm))


def from_geo(script, comm=WORLD, **options):
    """Mesh the text of a .geo file."""
    with scratch_file("mesh.geo", 'SetFactory("OpenCASCADE");\n' + script) as path:
        return hdg.read_mesh(path, comm=comm, **options)


@contextmanager
def scratch_file(name, text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / name).write_text(text, encoding="utf-8")
        yield path


@contextmanager
def gmsh_session(options=None):
    """gmsh in this process, as a user has it."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in ({"General.Terminal": 0} | (options or {})).items():
            gmsh.option.setNumber(name, value)
        gmsh.parser.clear()
        yield gmsh
    finally:
        gmsh.finalize()


def save_msh(script, path, **options):
    """Mesh a .geo script and save it with these Mesh.* options."""
    options = {f"Mesh.{name}": value for name, value in options.items()}
    with scratch_file("mesh.geo", script) as geo, gmsh_session(options):
        gmsh.merge(str(geo))
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(path))
    return path


def relative(values, expected):
    return np.abs(np.subtract(values, expected)).max() / np.abs(expected).max()


def launcher(ranks):
    return ["mpirun", "-n", str(ranks)] if ranks > 1 else []


def run(*command, ranks=1, env=None, timeout=300, **options):
    """Run Python with these arguments, and capture what it prints."""
    # With os.environ, not the C environment, in which this process's MPI has left its state.
    return subprocess.run(
        [*launcher(ranks), sys.executable, *map(str, command)],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def cli(*arguments, **options):
    return run("-m", "hdg_fenicsx", *arguments, **options)


def read_vtu(path):
    """The arrays of a .vtu file with raw appended data, by VTK's description of the format."""
    head, _, raw = Path(path).read_bytes().partition(b'<AppendedData encoding="raw">')
    raw, arrays = raw[raw.index(b"_") + 1 :], {}
    for item in ElementTree.fromstring(head + b"</VTKFile>").iter("DataArray"):
        start = int(item.get("offset")) + 8
        data = raw[start : start + int.from_bytes(raw[start - 8 : start], "little")]
        array = np.frombuffer(data, item.get("type").lower())
        arrays[item.get("Name")] = array.reshape(-1, 3) if item.get("NumberOfComponents") else array
    return arrays


def size_of(domain, region="*", boundary=None):
    if boundary is None:
        cells = domain.regions.assign("test", [region]) == 0
        return domain.comm.allreduce(domain.volumes[cells].sum())
    sides = (domain.boundaries.assign("test", [boundary]) == 0) & domain.is_exterior
    parts = domain.facet_points(8, sides[domain.cell_facets])
    return domain.comm.allreduce(sum(points.dx.sum() for points in parts))


def error_of_a_plane_wave(domain, degree=3, method="hdg", k=1.0):
    """It is small only if the cells are whole, joined and in their places."""
    problem, exact = hdg.known_problem("plane", domain, k)
    return hdg.solve(problem, degree, method=method).errors(exact.u).u


def written(path, text):
    """Write a file from rank 0, and return its path."""
    on_root(WORLD, lambda: path.write_text(text, encoding="utf-8"))
    return path


@contextmanager
def warned(*phrases):
    """Expect exactly one warning with each phrase, on rank 0, and no other."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hdg.HelmholtzWarning)
        yield
    messages = WORLD.bcast([str(warning.message) for warning in caught])
    assert len(messages) == len(phrases), messages
    assert all(p in m for p, m in zip(phrases, messages, strict=True)), messages


def refused(message, kind=hdg.InputError):
    return pytest.raises(kind, match=re.escape(message))


def leave_one_rank_empty(empty):
    def partition(comm, ranks, cell_types, cells):
        corners = dolfinx.cpp.mesh.cell_num_vertices(cell_types[0])
        others = np.array([rank for rank in range(ranks) if rank != empty % ranks] or [0], np.int32)
        return dolfinx.graph.adjacencylist(np.resize(others, len(cells[0]) // corners))._cpp_object

    return partition


PARTITIONERS = {
    "no ghosts": dolfinx.mesh.create_cell_partitioner(GhostMode.none, 2),
    "ghosts": dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2),
    "first rank empty": leave_one_rank_empty(0),
    "last rank empty": leave_one_rank_empty(-1),
}


def run_case(folder, text, *flags, command="solve"):
    """Save a case file and run it in this process. Return its JSON on all ranks."""
    with redirect_stdout(io.StringIO()):
        arguments = [command, str(written(folder / "case.toml", text)), "--json", *flags]
        options = create_parser().parse_args(arguments)
        return importlib.import_module(f"hdg_fenicsx.cli.{command}").run(options).data


def as_complex(pairs):
    return np.array(pairs) @ [1, 1j]


def error_of(solution, u):
    errors = solution.errors(u)
    return errors.u_star or errors.u


def assert_met(problem, u, accuracy, **options):
    solution = hdg.solve(problem, accuracy=accuracy, **options)
    error, estimate = error_of(solution, u), solution.estimated_error
    assert error < accuracy
    assert error / 5 < estimate < 5 * error or estimate < accuracy / 10
    return solution


def pass_under_mpirun(ranks, *arguments):
    """Run the tests that are marked for this number of ranks."""
    command = "-m", "pytest", "-qx", "-p", "no:cacheprovider", *arguments
    result = run(*command, ranks=ranks, timeout=1800, cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == ranks

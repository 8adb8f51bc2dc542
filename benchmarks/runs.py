"""Run either code once, in a process of its own, and make what the runs need."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import problems

HERE = Path(__file__).resolve().parent
PEER_ENVIRONMENT = HERE.parent / ".venv-ngsolve"
MESHES = HERE.parent / "results" / "benchmark-meshes"
SCRIPTS = {
    "disk": "Disk(1) = {0, 0, 0, 1}; Mesh.Algorithm = 5;",
    "box": "Box(1) = {0, 0, 0, 1, 1, 1};",
    "ring": f"Disk(1) = {{0, 0, 0, 1}}; Disk(2) = {{0, 0, 0, {problems.CYLINDER}}};"
    "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; } Mesh.ElementOrder = 3;",
}


def install_peer():
    if not (PEER_ENVIRONMENT / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", PEER_ENVIRONMENT], check=True)
        pip = [PEER_ENVIRONMENT / "bin" / "python", "-m", "pip", "install", "--quiet"]
        subprocess.run([*pip, "-r", HERE / "peer-requirements.txt"], check=True, stdout=sys.stderr)
        (PEER_ENVIRONMENT / "ready").touch()


def mesh_arguments(name, n):
    """The arguments for a built-in mesh, or the path of a gmsh mesh with h = 1/n."""
    if name not in SCRIPTS:
        return [name, "--n", n]
    if not (path := MESHES / f"{name}-{n}.msh").exists():
        MESHES.mkdir(parents=True, exist_ok=True)
        sizes = f"Mesh.MeshSizeMin = 1/{n}; Mesh.MeshSizeMax = 1/{n};"
        script = path.with_suffix(".geo")
        script.write_text(f'SetFactory("OpenCASCADE"); {SCRIPTS[name]} {sizes}\n')
        dim = "-3" if name == "box" else "-2"
        subprocess.run(["gmsh", script, dim, "-bin", "-v", "0", "-o", path], check=True)
    return [path]


def run(command):
    """The command's wall time and standard output."""
    start = time.perf_counter()
    # These two would hold OpenBLAS to kernels older than the processor, in both codes.
    env = {
        k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    }
    result = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, env=env)
    return time.perf_counter() - start, result.stdout


def measure(code, mesh, n, k, degree, *options, ranks=2):
    """One solve by `code`, "ours" or "ngsolve", on two cores."""
    launchers = {
        "ours": ["mpirun", "-n", ranks, sys.executable, HERE / "ours.py"],
        "ngsolve": [PEER_ENVIRONMENT / "bin" / "python", HERE / "ngsolve_helmholtz.py"],
    }
    command = [*launchers[code], *mesh_arguments(mesh, n), "--k", k, "--degree", degree, *options]
    result = json.loads(run(command)[1].splitlines()[-1])  # NGSolve prints notes first
    print(f"  {code} {mesh} n={n} k={k} p={degree}: {result['seconds']:.2f} s", file=sys.stderr)
    return result


def median(results):
    """The result with the median time, and the times of all."""
    times = [result["seconds"] for result in results]
    return results[times.index(statistics.median_low(times))] | {"all_seconds": times}


def alternate(repeats, **contenders):
    """Run the contenders in turn, so that the machine's drift hits them alike."""
    rounds = [{name: action() for name, action in contenders.items()} for _ in range(repeats)]
    return {name: median([one[name] for one in rounds]) for name in contenders}

"""The far field of a sound-hard sphere at ka = 31.4 to 0.5%, beside NGSolve's multipole BEM."""

import json
import math
from functools import partial

import problems
from runs import HERE, PEER_ENVIRONMENT, alternate, measure, run

K, TARGET = 2 * math.pi, 5e-3
OPTIONS = "--problem", "sphere", "--linear-solver", "iterative", "--tolerance", 3e-3
# The quickest settings that meet the target. For us they are the mesh, its n and the degree, and
# for the BEM the degree and the size in wavelengths.
OURS = {"One stack of cells": ("stacked-shell", 205, 5), "gmsh's mesh": ("shell", 0.75, 5)}
PEER = [(2, 0.5)]
# The loosest iteration and multipole expansions with which the BEM still meets the target.
PEER_OPTIONS = "--tolerance", 1e-3, "--expansion", 6, "--factor", 1.2


def bem(degree, size):
    script = PEER_ENVIRONMENT / "bin" / "python", HERE / "ngsolve_bem.py"
    arguments = "sphere", "--k", K * problems.SPHERE, "--degree", degree, "--size", size
    result = json.loads(run([*script, *arguments, *PEER_OPTIONS])[1].splitlines()[-1])
    del result["far_field"]
    return result | {"error_far_field": result.pop("error")}


def sphere(repeats):
    contenders = {
        f"{name}, degree {degree}": partial(measure, "ours", mesh, n, K, degree, *OPTIONS)
        for name, (mesh, n, degree) in OURS.items()
    }
    contenders |= {f"BEM, degree {p}, size {size}": partial(bem, p, size) for p, size in PEER}
    results = alternate(repeats, **contenders)
    assert all(result["error_far_field"] <= TARGET for result in results.values()), results
    return results

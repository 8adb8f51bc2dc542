"""Time the way from a body's file to its far field, beside NGSolve's multipole BEM."""

import json
import sys
from functools import partial

import body_shapes
import numpy as np
from body_shapes import K
from runs import HERE, PEER_ENVIRONMENT, alternate, run

# The loosest iteration and multipole expansions with which the BEM meets 0.5% at ka = 31.4.
PEER_OPTIONS = "--tolerance", 1e-3, "--expansion", 6, "--factor", 1.2


def ours(path, exact, *flags, **options):
    script = "mpirun", "-n", 2, sys.executable, HERE / "ours_body.py"
    return measured([*script, path, *flags, "--options", json.dumps(options)], exact)


def bem(body, exact, *flags):
    script = PEER_ENVIRONMENT / "bin" / "python", HERE / "ngsolve_bem.py"
    result = measured([*script, body, *flags], exact)
    result["seconds"] += result["far_field_seconds"]
    return result


def bem_on_sphere(ka, degree, size):
    exact = body_shapes.sphere_pattern(ka) * K / ka  # the BEM's sphere has the radius 1
    return bem("sphere", exact, "--k", ka, "--degree", degree, "--size", size, *PEER_OPTIONS)


def measured(command, exact):
    """The figures of one run, with the error of its far field. If `exact` is None, that is kept."""
    result = json.loads(run(command)[1].splitlines()[-1])
    if exact is not None:
        pattern = np.array(result.pop("far_field")) @ [1, 1j]
        result["error"] = np.linalg.norm(pattern - exact) / np.linalg.norm(exact)
    print(f"  {result['seconds']:.1f} s, with an error of {result.get('error')}", file=sys.stderr)
    return result


def compared(repeats, target, **contenders):
    results = alternate(repeats, **contenders)
    # The BEM's error is only reported, since missing the target only flatters its time.
    assert all(r["error"] <= target for name, r in results.items() if "BEM" not in name), results
    return results


def sphere(repeats):
    """A hard sphere from a STEP file at ka = 31.4, to 0.5%."""
    solve = partial(ours, body_shapes.sphere(31.4), body_shapes.sphere_pattern(31.4))
    contenders = {
        "Degree 5, size 1.4": partial(solve, "--size", 1.4, degree=5, tolerance=2e-3),
        "No options": solve,
        "An accuracy of 0.5%": partial(solve, accuracy=0.005),
        "BEM, degree 2, size 0.5": partial(bem_on_sphere, 31.4, 2, 0.5),
    }
    return compared(repeats, 0.005, **contenders)


def bumpy(repeats):
    """A bumpy STL file of 20,000 triangles, to 1% of the BEM's far field at degree 2."""
    path = body_shapes.bumpy_ball()
    exact = np.array(bem(path, None, "--k", K, "--degree", 2)["far_field"]) @ [1, 1j]
    contenders = {
        "Degree 4, size 1.2": partial(ours, path, exact, "--size", 1.2, degree=4, tolerance=3e-3),
        "No options": partial(ours, path, exact),
        "BEM, degree 1": partial(bem, path, exact, "--k", K, "--degree", 1, *PEER_OPTIONS),
    }
    return compared(repeats, 0.01, **contenders)


def large_sphere(_):
    """A hard sphere at ka = 100, to 0.5%. It is run once, since the BEM takes minutes."""
    solve = partial(ours, body_shapes.sphere(100), body_shapes.sphere_pattern(100))
    contenders = {
        "No options": solve,
        "BEM, degree 2, size 0.5": partial(bem_on_sphere, 100, 2, 0.5),
    }
    return compared(1, 0.005, **contenders)


def aspects(_):
    """181 echoes of a hull beside one, run once, with the cells that meet 0.5% on the sphere."""
    echoes = partial(ours, body_shapes.hull(), None, "--size", 1.4, "--aspects", degree=5)
    results = {"one": echoes(1, linear_solver="direct"), "all": echoes(181)}
    return {name: row | {"far_field": row["far_field"][0]} for name, row in results.items()}

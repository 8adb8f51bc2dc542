"""A plane wave on a sound-hard body, by NGSolve's fast multipole BEM and Burton-Miller's equation.

    python ngsolve_bem.py sphere --k 31.4 --degree 4 --size 1.0
    python ngsolve_bem.py body.stl --k 20 --degree 2

It needs the environment of peer-requirements.txt. The wave runs along x, the sphere has radius 1,
and `size` is in wavelengths. The far field is at 181 angles in the x-y plane, in this project's
time convention. `seconds` runs from a mesh in memory to the solution on the surface.
"""

import argparse
import json
import resource
import time

import ngsolve as ng
import numpy as np
from netgen import meshing, occ
from ngsolve import bem, solvers
from scipy import special


def surface(name, size, degree):
    if name == "sphere":
        shape = occ.Glue(occ.Sphere((0, 0, 0), 1).faces)
        return ng.Mesh(occ.OCCGeometry(shape).GenerateMesh(maxh=size)).Curve(degree)
    import meshio

    read, mesh = meshio.read(name), meshing.Mesh(dim=3)
    mesh.AddPoints(read.points.astype(float))
    mesh.AddElements(
        dim=2,
        index=mesh.AddRegion("body", dim=2),
        data=read.cells_dict["triangle"].astype(np.int32),
        base=0,
    )
    return ng.Mesh(mesh)


def sphere_pattern(k, angles):
    n = np.arange(int(k + 12 * k ** (1 / 3) + 10))[:, None]
    j, y = special.spherical_jn(n, k, True), special.spherical_yn(n, k, True)
    return (
        -1j / k * ((2 * n + 1) * j / (j - 1j * y) * special.eval_legendre(n, np.cos(angles))).sum(0)
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("body")
    for name, default in {
        "k": 10.0,
        "degree": 3,
        "size": 0.7,
        "tolerance": 1e-4,
        "expansion": 8,
        "factor": 1.5,
        "threads": 2,
    }.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args()
    k, n = args.k, ng.specialcf.normal(3)
    mesh = surface(args.body, args.size * 2 * np.pi / k, args.degree)
    ng.SetNumThreads(args.threads)
    start, passes = time.perf_counter(), []
    with ng.TaskManager():
        space = ng.H1(mesh, order=args.degree, complex=True, definedon=mesh.Boundaries(".*"))
        (u, v), ds = space.TnT(), ng.ds(bonus_intorder=2)
        fmm = {"fmm_minorder": args.expansion, "fmm_order_factor": args.factor, "fp32": True}
        curl_u, curl_v = (ng.Cross(ng.grad(w).Trace(), n) for w in (u, v))
        double = (bem.HelmholtzDL(u * ng.ds, k, **fmm) * v * ng.ds).mat
        curls = (bem.HelmholtzSL(curl_u * ng.ds, k, **fmm) * curl_v * ng.ds).mat
        normals = (bem.HelmholtzSL(u * n * ng.ds, k, **fmm) * (v * n) * ng.ds).mat
        mass = ng.BilinearForm(u * v * ds).Assemble().mat
        smoother = (
            ng.BilinearForm((u * v + 0.5 / k**2 * ng.grad(u).Trace() * ng.grad(v).Trace()) * ds)
            .Assemble()
            .mat
        )
        wave = ng.exp(1j * k * ng.x)
        rhs = ng.LinearForm(wave * (1 - n[0]) * v * ng.ds(bonus_intorder=6)).Assemble().vec
        assembled, total = time.perf_counter(), ng.GridFunction(space)
        total.vec.data = solvers.GMRes(
            0.5 * mass - double + (1j / k) * curls - (1j * k) * normals,
            rhs,
            pre=smoother.Inverse(inverse="sparsecholesky"),
            tol=None,
            reltol=args.tolerance,
            maxsteps=400,
            printrates=False,
            callback=lambda _: passes.append(1),
        )
        solved, angles = time.perf_counter(), np.linspace(0, np.pi, 181)
        pattern = []
        for c, s in zip(np.cos(angles), np.sin(angles), strict=True):
            kernel = (
                -1j
                * k
                * (c * n[0] + s * n[1])
                * ng.exp(-1j * k * (c * ng.x + s * ng.y))
                / (4 * np.pi)
            )
            pattern.append(
                ng.Integrate(kernel * total, mesh, ng.BND, order=2 * args.degree + 6).conjugate()
            )
    far_field_seconds = time.perf_counter() - solved
    figures = {
        "far_field_seconds": far_field_seconds,
        "unknowns": space.ndof,
        "iterations": len(passes),
        "assemble": assembled - start,
        "seconds": solved - start,
        "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    if args.body == "sphere":
        exact = sphere_pattern(k, angles)
        figures["error"] = np.linalg.norm(pattern - exact) / np.linalg.norm(exact)
    print(json.dumps(figures | {"far_field": [[f.real, f.imag] for f in pattern]}))


if __name__ == "__main__":
    main()

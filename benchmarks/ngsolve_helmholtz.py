"""The same problems solved with NGSolve: an independent reference, and the speed to beat.

Needs its own environment: pip install ngsolve scipy meshio
    ngsolve_helmholtz.py hexagon --n 100 --k 100 --tau 73.417 --exact plane
    ngsolve_helmholtz.py hexagon --n 45 --k 300 --degree 7 --method fem --exact plane

Prints one JSON object. `seconds` runs from a mesh in memory to the cell solution in memory;
errors and post-processing are not timed.
"""

import argparse
import json
import resource
import time

import netgen.meshing
import ngsolve as ng
import numpy as np
import problems
from scipy.interpolate import make_interp_spline
from scipy.special import j0, j1

DIRECTIONS = {1: (1.0,), 2: (np.cos(0.3), np.sin(0.3)), 3: (1 / 3, 2 / 3, 2 / 3)}


def interval(n):
    return np.linspace(0, 1, n + 1)[:, None], np.c_[np.arange(n), np.arange(1, n + 1)]


def hexagon(n):
    i, j = np.meshgrid(np.arange(-n, n + 1), np.arange(-n, n + 1), indexing="ij")
    inside = abs(i + j) <= n
    ids = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    points = np.c_[(i + j / 2)[inside], (j * np.sqrt(3) / 2)[inside]] / n
    a, b, c, d = ids[:-1, :-1], ids[1:, :-1], ids[:-1, 1:], ids[1:, 1:]
    cells = np.concatenate([np.stack(t, -1).reshape(-1, 3) for t in ([a, b, c], [b, d, c])])
    return points, cells[(cells >= 0).all(1)]


def read_simplices(path):
    import meshio

    mesh = meshio.gmsh.read(path)
    kind = next(name for name in ("tetra", "triangle", "triangle10") if name in mesh.cells_dict)
    dim = 3 if kind == "tetra" else 2
    used, cells = np.unique(mesh.cells_dict[kind][:, : dim + 1], return_inverse=True)
    return mesh.points[used, :dim], cells.reshape(-1, dim + 1)


def build_mesh(points, cells):
    dim = points.shape[1]
    facets = np.concatenate([np.delete(cells, i, 1) for i in range(dim + 1)])
    keys = np.sort(facets, 1).astype(np.int64) @ len(points) ** np.arange(dim)
    _, first, count = np.unique(keys, return_index=True, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.ascontiguousarray(np.c_[points, np.zeros((len(points), 3 - dim))]))
    mesh.AddElements(dim, mesh.AddRegion("domain", dim), cells.astype(np.int32), base=0)
    boundary, outer = mesh.AddRegion("boundary", dim - 1), facets[first[count == 1]]
    if dim == 1:
        for (vertex,) in outer:
            mesh.Add(netgen.meshing.Element0D(netgen.meshing.PointId(int(vertex) + 1), boundary))
    else:
        mesh.AddElements(dim - 1, boundary, outer.astype(np.int32), base=0)
    return ng.Mesh(mesh)


def spline(function, top):
    """NGSolve has no Bessel functions; this spline is exact to rounding."""
    z = np.arange(-2, top + 2, 0.05)
    fit = make_interp_spline(z, function(z), k=7)
    return ng.BSpline(8, list(fit.t), list(fit.c))


def exact_solution(name, k, dim):
    """Return u, q = -grad u and the source f."""
    x = ng.CF((ng.x, ng.y, ng.z)[:dim])
    if name == "bessel":
        r = ng.sqrt(x * x)
        return spline(j0, k)(k * r), k * spline(j1, k)(k * r) / r * x, None
    if name == "two-waves":
        right, left = ng.exp(-1j * k * ng.x), ng.exp(1j * k * (ng.x - 1))
        return (right + left) / (2j * k), ng.CF(((right - left) / 2,)), None
    wave = k / 2 if name == "forced" else k
    direction = ng.CF(DIRECTIONS[dim])
    u = ng.exp(-1j * wave * (direction * x))
    return u, 1j * wave * u * direction, (wave**2 - k**2) * u if name == "forced" else None


def solve_condensed(a, load, inverse):
    a.Assemble()
    load.Assemble()
    solution = ng.GridFunction(a.space)
    load.vec.data += a.harmonic_extension_trans * load.vec
    solution.vec.data = a.mat.Inverse(a.space.FreeDofs(True), inverse=inverse) * load.vec
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * load.vec
    return solution


def load_form(space, cell_test, boundary_test, g, f):
    load = ng.LinearForm(space)
    load += g * boundary_test * ng.ds(skeleton=True, bonus_intorder=12)
    if f is not None:
        load += f * cell_test * ng.dx(bonus_intorder=10)
    return load


def solve_hdg(mesh, k, tau, degree, g, f, inverse):
    options = {"order": degree, "complex": True}
    if mesh.dim == 1:  # facets are vertices
        fluxes, traces, div = ng.L2(mesh, **options), ng.H1(mesh, complex=True), ng.grad
    else:
        fluxes, traces = ng.VectorL2(mesh, **options), ng.FacetFESpace(mesh, **options)
        div = ng.div
    space = ng.L2(mesh, **options) * fluxes * traces
    (u, q, u_hat), (v, r, v_hat) = space.TnT()
    n = ng.specialcf.normal(mesh.dim)
    a = ng.BilinearForm(space, condense=True, symmetric=True)
    a += (-q * r + u * div(r) + div(q) * v - k * k * u * v) * ng.dx
    jumps = -u_hat * (r * n) - (q * n) * v_hat + tau * (u - u_hat) * (v - v_hat)
    a += jumps * ng.dx(element_boundary=True)
    a += 1j * k * u_hat.Trace() * v_hat.Trace() * ng.ds
    return solve_condensed(a, load_form(space, v, v_hat, g, f), inverse)


def solve_fem(mesh, k, degree, g, f, inverse):
    space = ng.H1(mesh, order=degree, complex=True)
    u, v = space.TnT()
    form = (ng.grad(u) * ng.grad(v) - k * k * u * v) * ng.dx + 1j * k * u * v * ng.ds
    a = ng.BilinearForm(form, condense=True, symmetric=True)
    return solve_condensed(a, load_form(space, v, v, g, f), inverse)


def postprocess(kind, solution, k, tau, degree, f):
    """One degree up, cell by cell, keeping the cell mean of u_h."""
    mesh = solution.space.mesh
    u, q, u_hat = solution.components
    space = ng.L2(mesh, order=degree + 1, complex=True) * ng.L2(mesh, order=0, complex=True)
    (w, multiplier), (v, mean) = space.TnT()
    form = ng.grad(w) * ng.grad(v) + multiplier * v + w * mean
    load = u * mean * ng.dx(bonus_intorder=2 * degree)
    if kind == "flux":
        form -= k * k * w * v
        flux = q * ng.specialcf.normal(mesh.dim) + tau * (u - u_hat)
        load += -flux * v * ng.dx(element_boundary=True, bonus_intorder=2)
        if f is not None:
            load += f * v * ng.dx(bonus_intorder=10)
    else:
        load += -q * ng.grad(v) * ng.dx(bonus_intorder=2)
    matrix = ng.BilinearForm(form * ng.dx).Assemble().mat
    result = ng.GridFunction(space)
    result.vec.data = matrix.Inverse(inverse="umfpack") * ng.LinearForm(load).Assemble().vec
    return result.components[0]


def cells_where(mesh, condition):
    """Which triangles have a vertex whose distance from the origin meets the condition."""
    chosen = condition(np.linalg.norm(mesh.ngmesh.Coordinates(), axis=1))
    return chosen[mesh.ngmesh.Elements2D().NumPy()["nodes"][:, :3] - 1].any(1)


def bend_to_cylinder(mesh):
    """The cubic deformation that puts the facets near the cylinder onto it."""
    x, bend = ng.CF((ng.x, ng.y)), ng.GridFunction(ng.VectorH1(mesh, order=3))
    shift = ng.IfPos(ng.Norm(x) - 0.5, 0, problems.CYLINDER / ng.Norm(x) - 1)
    bend.Set(shift * x, definedon=mesh.Boundaries(".*"), dual=True)
    return bend


def over(cells, **options):
    return ng.dx(definedonelements=ng.BitArray(cells.tolist()), **options)


def layer_terms(u, v, k, radius, thickness):
    """The integrand with the cubic part of hdg_fenicsx's radial stretch, which is enough here."""
    r = ng.sqrt(ng.x * ng.x + ng.y * ng.y)
    depth = ng.IfPos(r - radius, r - radius, 0)
    within = ng.IfPos(depth - thickness, 1, depth / thickness)
    slope = 21 / (k * thickness) * within * within
    along, across = 1 - 1j * slope, 1 - 1j * slope * (depth - 2 / 3 * within * thickness) / r
    radial = ng.OuterProduct(*[ng.CF((ng.x, ng.y)) / r] * 2)
    tensor = (across / along * radial + along / across * (ng.Id(2) - radial)).Compile()
    return tensor * ng.grad(u) * ng.grad(v) - (k * k * along * across).Compile() * u * v


def solve_problem(mesh, name, k, degree, bend, inverse):
    """One of problems.py, by FEM. Only cells in the layer, or curved ones, pay for being so."""
    space = ng.H1(mesh, order=degree, complex=True)
    (u, v), load = space.TnT(), ng.LinearForm(space)
    if name == "lens":
        index = problems.lens(ng.x, ng.y, ng.exp)
        form = (ng.grad(u) * ng.grad(v) - (k * k * index * index).Compile() * u * v) * ng.dx
        form += 1j * k * index * u * v * ng.ds
    else:
        plain, (radius, thickness) = ng.grad(u) * ng.grad(v) - k * k * u * v, problems.LAYERS[name]
        in_layer = cells_where(mesh, lambda r: r > radius)
        curved = cells_where(mesh, lambda r: r < problems.CYLINDER + 1e-9) & (bend is not None)
        form = plain * over(~in_layer & ~curved)
        form += layer_terms(u, v, k, radius, thickness) * over(in_layer)
    if name == "scatterer":
        form += plain * over(curved, deformation=bend)
        flux = -1j * k * ng.x / problems.CYLINDER * ng.exp(-1j * k * ng.x)
        flux *= ng.IfPos(ng.x * ng.x + ng.y * ng.y - 0.25, 0, 1)  # on the cylinder alone
        load += flux * v * ng.ds(deformation=bend, bonus_intorder=12)
    else:
        load += problems.source(ng.x, ng.y, k, ng.exp).Compile() * v * ng.dx(bonus_intorder=8)
    return solve_condensed(ng.BilinearForm(form, condense=True, symmetric=True), load, inverse)


def cost(start, solution):
    return {
        "seconds": time.perf_counter() - start,
        "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "cells": solution.space.mesh.ne,
        "unknowns": solution.space.FreeDofs(True).NumSet(),
    }


def run_problem(args, mesh):
    bend = bend_to_cylinder(mesh) if args.problem == "scatterer" else None
    start = time.perf_counter()
    solution = solve_problem(mesh, args.problem, args.k, args.degree, bend, args.inverse)
    report, values = cost(start, solution), solution(mesh(*problems.PROBES.T)).ravel()
    return report | {"probes": [values.real.tolist(), values.imag.tolist()]}


def run(args):
    builders = {"interval": interval, "hexagon": hexagon}
    arrays = builders[args.mesh](args.n) if args.mesh in builders else read_simplices(args.mesh)
    mesh, k, degree = build_mesh(*arrays), args.k, args.degree
    if args.problem:
        return run_problem(args, mesh)
    u, q, f = exact_solution(args.exact, k, mesh.dim)
    g = -q * ng.specialcf.normal(mesh.dim) + 1j * k * u

    def error(approximate, exact):
        difference, size = (
            ng.Integrate(ng.Norm(w) ** 2, mesh, order=2 * degree + 12).real
            for w in (approximate - exact, exact)
        )
        return (difference / size) ** 0.5

    start = time.perf_counter()
    if args.method == "fem":
        solution = solve_fem(mesh, k, degree, g, f, args.inverse)
    else:
        solution = solve_hdg(mesh, k, args.tau, degree, g, f, args.inverse)
    report = cost(start, solution)
    if args.method == "fem":
        return report | {"error_u": error(solution, u), "error_q": error(-ng.grad(solution), q)}
    report["error_u"] = error(solution.components[0], u)
    report["error_q"] = error(solution.components[1], q)
    for kind in args.postprocess:
        u_star = postprocess(kind, solution, k, args.tau, degree, f)
        report[f"error_u_star_{kind}"] = error(u_star, u)
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mesh", help="interval, hexagon, or a .msh file of straight simplices")
    parser.add_argument("--n", type=int, help="cells along a unit length")
    parser.add_argument("--k", type=float, required=True)
    parser.add_argument("--tau", type=complex, help="a number such as 70.7 or 100j")
    parser.add_argument("--degree", type=int, default=1)
    parser.add_argument("--method", choices=["hdg", "fem"], default="hdg")
    parser.add_argument(
        "--exact", choices=["plane", "bessel", "two-waves", "forced"], default="plane"
    )
    parser.add_argument("--problem", help="one of problems.py, in place of --exact")
    parser.add_argument("--postprocess", nargs="*", choices=["flux", "gradient"], default=[])
    parser.add_argument("--inverse", default="sparsecholesky")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    ng.SetNumThreads(arguments.threads)
    ng.SetHeapSize(200_000_000)
    with ng.TaskManager():
        print(json.dumps(run(arguments)))

"""Shells of fluid that are one cell thick, around a body of radius 1, with a PML grown on them."""

from functools import cache

from helpers import from_geo

import hdg_fenicsx as hdg

OUTER_RADIUS = 1.15
CONDITIONS = {
    "soft": hdg.Dirichlet(),
    "hard": hdg.Neumann(),
    2 - 1j: hdg.Impedance(relative_impedance=2 - 1j),
}
KINDS = [*CONDITIONS, (1.3, 2.0)]  # as for `series.Scatterer`


@cache
def shell(is_filled=False, half=None, radius=OUTER_RADIUS):
    """Return a ring around a circle, or the half of it with x >= 0 or y >= 0.

    The boundaries are "body" and "outer", and "cut" in a half. The body may be the region "core".
    """
    script = """SetFactory("Built-in"); Point(9) = {0, 0, 0};"""
    first, arcs = {None: (0, 4), "x": (-1, 2), "y": (0, 2)}[half]
    for start, r in ((10, 1), (20, radius)):
        for i in range(arcs + bool(half)):
            angle = f"{first + i} * Pi / 2"
            script += (
                f"Point({start + i}) = {{{r} * Round(Cos({angle})), {r} * Round(Sin({angle})), 0}};"
            )
        for i in range(arcs):
            script += f"Circle({start + i}) = {{{start + i}, 9, {start + (i + 1) % 4}}};"
    body, outer = f"10:{9 + arcs}", f"20:{19 + arcs}"
    if half:
        script += """Line(1) = {10, 20}; Line(2) = {22, 12}; Physical Curve("cut") = {1, 2};
            Curve Loop(1) = {1, 20, 21, 2, -11, -10}; Plane Surface(1) = {1};"""
    else:
        script += (
            f"Curve Loop(1) = {{{outer}}}; Curve Loop(2) = {{{body}}}; Plane Surface(1) = {{1, 2}};"
        )
    if is_filled:
        if half:
            script += """Line(3) = {12, 10}; Curve Loop(2) = {10, 11, 3};
                Physical Curve("cut") += {3};"""
        script += """Plane Surface(2) = {2}; Physical Surface("core") = {2};"""
    script += f"""Physical Surface("fluid") = {{1}}; Physical Curve("body") = {{{body}}};
        Physical Curve("outer") = {{{outer}}};"""
    return from_geo(script, size=0.3, order=3)


def around_body(k, kind, dim=2, radius=OUTER_RADIUS, **arguments):
    """Return a problem around a cylinder, or with `dim` = 3 around a sphere by axisymmetry."""
    is_filled = isinstance(kind, tuple)
    if is_filled:
        index, density = ({"core": value, "*": 1.0} for value in kind)
        arguments |= {"refractive_index": index, "density": density}
    walls = {} if is_filled else {"body": CONDITIONS.get(kind, kind)}
    domain = shell(is_filled, "x" if dim == 3 else None, radius)
    pml = hdg.ConformalPML(boundary="outer")
    return hdg.Helmholtz(domain, k, boundary=walls, pml=pml, axisymmetric=dim == 3, **arguments)

"""Polyhedra, and files of them that are written by hand, as the formats' documents describe."""

import igl
import numpy as np

# Vertex i of the unit cube has the binary digits of i as its z, y and x. The sides face outward,
# in the order x = 0, x = 1, y = 0, y = 1, z = 0, z = 1.
CUBE_X = np.array([[i & 1, i >> 1 & 1, i >> 2] for i in range(8)], float)
CUBE_SIDES = np.array(
    [[0, 4, 6, 2], [1, 3, 7, 5], [0, 1, 5, 4], [2, 6, 7, 3], [0, 2, 3, 1], [4, 5, 7, 6]]
)
CUBE_TRIANGLES = CUBE_SIDES[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def box(extents=(1, 2, 3), corner=(0, 0, 0)):
    """The corners of a box's 12 triangles."""
    return (CUBE_X * extents + corner)[CUBE_TRIANGLES]


def ball(level):
    """The corners of 20 * 4^level triangles, whose vertices are on the unit sphere."""
    x, triangles = igl.icosahedron()
    for _ in range(level):
        x, triangles = igl.upsample(x, triangles)
        x /= np.linalg.norm(x, axis=1, keepdims=True)
    return x[triangles]


def revolved(profile, count):
    """The triangles of a profile of (r, z), from axis to axis. Those on the axis have no area."""
    r, z = np.array(profile, float).T
    angle = 2 * np.pi * (np.arange(count + 1) % count)[:, None] / count
    x = np.stack([r * np.cos(angle), r * np.sin(angle), z + 0 * angle], axis=2)
    a, b, c, d = x[:-1, :-1], x[1:, :-1], x[1:, 1:], x[:-1, 1:]
    return np.r_[np.stack([a, b, c], axis=2), np.stack([a, c, d], axis=2)].reshape(-1, 3, 3)


def stl_text(corners, name="", digits=17):
    lines = [f"solid {name}"]
    for triangle in corners:
        vertices = [f"      vertex {' '.join(f'{v:.{digits}g}' for v in x)}" for x in triangle]
        lines += ["  facet normal 0 0 0", "    outer loop", *vertices, "    endloop", "  endfacet"]
    return "\n".join([*lines, f"endsolid {name}", ""])


def stl_bytes(corners, header=b"solid, though binary"):
    rows = np.zeros(len(corners), [("normal", "<f4", 3), ("x", "<f4", (3, 3)), ("colour", "<u2")])
    rows["x"] = corners
    return header.ljust(80) + len(rows).to_bytes(4, "little") + rows.tobytes()

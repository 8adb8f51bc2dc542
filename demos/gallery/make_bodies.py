"""Make loudspeaker.step and spheroid.stl, in millimetres, as a CAD program would export them."""

from pathlib import Path

import gmsh
import numpy as np

folder = Path(__file__).parent

# A ball of radius 100 mm, whose cap within 30 degrees of the x axis is a face of its own.
gmsh.initialize(readConfigFiles=False)
cad = gmsh.model.occ
centre = cad.addPoint(0, 0, 0)
angles = np.radians([0, 30, 180])
front, rim, back = (cad.addPoint(100 * np.cos(t), 100 * np.sin(t), 0) for t in angles)
arcs = [cad.addCircleArc(front, centre, rim), cad.addCircleArc(rim, centre, back)]
profile = cad.addPlaneSurface([cad.addCurveLoop([*arcs, cad.addLine(back, front)])])
cad.revolve([(2, profile)], 0, 0, 0, 1, 0, 0, 2 * np.pi)
cad.remove([(2, profile), (0, centre)], recursive=True)
cad.synchronize()
gmsh.option.setString("Geometry.OCCSTEPAuthor", "hdg_fenicsx")
gmsh.write(str(folder / "loudspeaker.step"))
gmsh.finalize()

# A prolate spheroid along x, 600 mm long and 200 mm wide, as rings of triangles.
polar, around = np.meshgrid(np.linspace(0, np.pi, 33), np.arange(41) % 40 * np.pi / 20)
radius = (100 * np.sin(polar)).round(9)
x = np.stack([300 * np.cos(polar), radius * np.cos(around), radius * np.sin(around)], axis=2)
a, b, c, d = x[:-1, :-1], x[:-1, 1:], x[1:, 1:], x[1:, :-1]
# At each tip, one of the two triangles of a quadrilateral has no area.
halves = np.stack([a, b, c], axis=2)[:, :-1], np.stack([a, c, d], axis=2)[:, 1:]
corners = np.concatenate(halves, axis=1).reshape(-1, 3, 3)
normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
facets = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")])
facets["normal"], facets["corners"] = normals / np.linalg.norm(normals, axis=1)[:, None], corners
header = b"A prolate spheroid".ljust(80) + len(facets).to_bytes(4, "little")
(folder / "spheroid.stl").write_bytes(header + facets.tobytes())

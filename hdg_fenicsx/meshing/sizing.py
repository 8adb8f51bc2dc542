"""Bounds on the size of cells, on top of whatever a script asks for."""

from typing import Any, NamedTuple

import numpy as np

# In cells along a curve. gmsh's 1e-9 takes minutes on the noisy curvature of its built-in kernel.
_PRECISION = 1e-4


class SizeGrid(NamedTuple):
    """Sizes at the points lower + spacing (i, j, k), each of which holds for those nearest it."""

    lower: np.ndarray
    spacing: float
    sizes: np.ndarray


class Sizing(NamedTuple):
    """The largest size, the fewest cells around a full turn, and any smaller sizes by place."""

    largest: float
    per_turn: int
    grid: SizeGrid | None = None

    def statement(self, scale: str) -> str:
        """Script text for the first two, given text for the length that a size of 1 comes to."""
        bounds = {
            "Mesh.MeshSizeMax": ("Min", f"{self.largest!r} / ({scale})"),
            "Mesh.MeshSizeFromCurvature": ("Max", self.per_turn),
            "Mesh.LcIntegrationPrecision": ("Max", _PRECISION),
        }
        return "".join(f"{name} = {f}({name}, {value}); " for name, (f, value) in bounds.items())

    def impose(self, gmsh: Any, length: float, factor: float) -> None:
        """Bound a model in which 1 stands for this `length`, and sizes grow by this `factor`."""
        get, put = gmsh.option.getNumber, gmsh.option.setNumber
        put("Mesh.MeshSizeMax", min(get("Mesh.MeshSizeMax"), self.largest / (length * factor)))
        put("Mesh.MeshSizeFromCurvature", max(get("Mesh.MeshSizeFromCurvature"), self.per_turn))
        put("Mesh.LcIntegrationPrecision", _PRECISION)
        if (grid := self.grid) is None:
            return
        # gmsh asks for each of many points in turn, and lists are quicker at that than arrays.
        sizes, step = (grid.sizes / (length * factor)).tolist(), length / grid.spacing
        x0, y0, z0 = (grid.lower / grid.spacing - 0.5).tolist()
        last = np.subtract(grid.sizes.shape, 1).tolist()

        def size(dim: int, tag: int, x: float, y: float, z: float, otherwise: float) -> float:
            i = min(max(int(x * step - x0), 0), last[0])
            j = min(max(int(y * step - y0), 0), last[1])
            return min(sizes[i][j][min(max(int(z * step - z0), 0), last[2])], otherwise)

        gmsh.model.mesh.setSizeCallback(size)

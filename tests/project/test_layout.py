"""The shape of the package."""

import ast
import inspect
from dataclasses import fields

import pytest
from helpers import ROOT

import hdg_fenicsx as hdg
from hdg_fenicsx.solver.options import SolverOptions

FROM_THE_BOTTOM_UP = """__version__ errors checks text launcher indexing runtime geometry meshing
domain problem penalty forms linalg solution solver acoustics output response studies dispersion
cases cli""".split()  # noqa: SIM905


def imports(path):
    """The dotted name of all that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*module, alias.name]) for alias in node.names)


@pytest.mark.parametrize(
    "package", sorted((ROOT / "hdg_fenicsx").glob("[a-z]*/")), ids=lambda p: p.name
)
def test_imports_flow_one_way(package):
    allowed = FROM_THE_BOTTOM_UP[: FROM_THE_BOTTOM_UP.index(package.name) + 1]
    if package.name == "linalg":
        allowed = ["errors", "indexing", "runtime", "linalg"]
    for path in package.rglob("*.py"):
        for name in imports(path):
            top, _, rest = name.partition(".")
            assert top != "hdg_fenicsx" or not rest or rest.split(".")[0] in allowed, (path, name)
            assert top not in ("gmsh", "meshio") or package.name == "meshing", path


@pytest.mark.parametrize("function", [hdg.solve, hdg.Solver])
def test_the_signatures_spell_out_the_solver_options(function):
    _, *parameters = inspect.signature(function).parameters.values()
    declared = [(option.name, option.default) for option in fields(SolverOptions)]
    if function is hdg.Solver:  # whose later sources no mesh can be chosen for
        declared.remove(("accuracy", None))
    assert [(parameter.name, parameter.default) for parameter in parameters] == declared

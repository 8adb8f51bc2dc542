"""The errors that NGSolve, an independent code, gets with the same schemes."""

import json

import pytest
from helpers import COARSE_ON_PURPOSE, REFERENCE

import hdg_fenicsx as hdg

ROWS = json.loads((REFERENCE / "errors.json").read_text())


def name(row):
    return "-".join(str(row.get(key)) for key in ("mesh", "k", "method", "degree", "exact", "tau"))


@pytest.mark.filterwarnings("ignore:The 'flux' post-processing is close")
@pytest.mark.parametrize("row", ROWS, ids=name)
@COARSE_ON_PURPOSE
def test_errors_match_ngsolve(row):
    mesh = row["mesh"]
    domain = getattr(hdg, mesh)(row["n"]) if row["n"] else hdg.read_mesh(REFERENCE / mesh)
    assert domain.num_global_cells == row["cells"]
    problem, exact = hdg.known_problem(row["exact"], domain, row["k"])
    tau = complex(*row["tau"]) if "tau" in row else "auto"

    for kind in ("gradient", "flux") if "tau" in row else ("gradient",):
        solution = hdg.solve(
            problem, row["degree"], tau=tau, method=row["method"], postprocess=kind
        )
        expected = row["error_u"], row["error_q"], row.get(f"error_u_star_{kind}", 0)
        assert [error or 0 for error in solution.errors(*exact)] == pytest.approx(
            expected, rel=1e-3
        )


def test_flux_postprocessing_warns_near_its_resonance():
    problem, _ = hdg.known_problem("plane", hdg.hexagon(6), 25.0)
    with pytest.warns(hdg.HelmholtzWarning, match="Use 'gradient'"):
        _ = hdg.solve(problem, 3, postprocess="flux").u_star

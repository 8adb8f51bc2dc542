"""How a mesh is shared out among the ranks."""

import json
import resource

import numpy as np
import pytest
from helpers import (
    WORLD,
    cli,
    from_geo,
)


def test_a_long_chain_of_cells_does_not_overflow_the_stack():
    """With a tenth of the usual stack, so that a tenth of the cells shows it."""
    result = cli(
        "verify", "interval", "--k", 1000, "--n", 400_000, "--json", ranks=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_STACK, (800_000, 800_000)),
    )  # fmt: skip
    assert json.loads(result.stdout)["error_u"] < 1e-6


@pytest.mark.parallel(2, 3)
def test_a_bent_duct_is_cut_across_and_not_along():
    """A plane through a hairpin cuts both of its arms."""
    hairpin = """Rectangle(1) = {0, 0, 0, 12, 2.1}; Rectangle(2) = {1, 1, 0, 12, 0.1};
        BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }"""
    domain = from_geo(hairpin, size=0.1)
    is_cut = domain.across(np.full(domain.num_cells, WORLD.rank)) != WORLD.rank
    assert domain.area(is_cut) <= 1.4 * (WORLD.size - 1)
    assert domain.num_cells < 1.06 * domain.num_global_cells / WORLD.size

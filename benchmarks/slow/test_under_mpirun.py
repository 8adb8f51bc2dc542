"""Launch all cases of the tests that are marked `parallel`."""

import pytest
from helpers import pass_under_mpirun


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpirun(ranks):
    pass_under_mpirun(ranks, "tests", "benchmarks/slow")

"""Launch every test that is marked `parallel`, with a fifth of its cases.

benchmarks/slow launches all cases.
"""

import pytest
from helpers import pass_under_mpirun


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpirun(ranks):
    pass_under_mpirun(ranks, "--every=5")

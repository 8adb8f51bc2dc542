"""Launch every test that is marked `parallel`, with a fifth of its cases.

benchmarks/slow launches all cases.
"""

from helpers import pass_under_mpirun


def test_under_mpirun():
    for ranks in (2, 3):
        pass_under_mpirun(ranks, "--every=5")

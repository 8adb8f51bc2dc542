"""Launch all cases of the tests that are marked `parallel`."""

from helpers import pass_under_mpirun


def test_under_mpirun():
    for ranks in (2, 3):
        pass_under_mpirun(ranks, "tests", "benchmarks/slow")

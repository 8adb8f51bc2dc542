"""Launches the tests that are marked `parallel`."""

import pytest
from helpers import (
    ROOT,
    run,
)


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpirun(ranks):
    result = run(
        "-m", "pytest", "-qx", "-p", "no:cacheprovider", ranks=ranks, timeout=1200, cwd=ROOT
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == ranks

"""Launch the tests that are marked `parallel`, in shares that can run side by side."""

import pytest
from helpers import ROOT, run

FOLDERS = sorted(path.name for path in (ROOT / "tests").glob("[a-z]*/"))


@pytest.mark.parametrize(
    ("ranks", "share", "shares"), [(2, 0, 3), (2, 1, 3), (2, 2, 3), (3, 0, 1)], ids=str
)
def test_under_mpirun(ranks, share, shares):
    folders = [f"tests/{name}" for name in FOLDERS[share::shares]]
    result = run(
        "-m", "pytest", "-qx", "-p", "no:cacheprovider", "--durations=12", *folders,
        ranks=ranks, timeout=1200, cwd=ROOT,
    )  # fmt: skip
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == ranks
    print(result.stdout)

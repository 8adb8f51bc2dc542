"""A stack or a launcher that cannot work is explained, once."""

import pytest
from helpers import cli

RANKS = pytest.mark.parametrize("ranks", [1, 2])


VERIFY = "verify", "hexagon", "--k", "10"


@RANKS
@pytest.mark.parametrize(
    ("stand_in", "message"),
    [
        ("raise ImportError('No module named dolfinx')", "cannot be loaded"),
        ("__version__ = '0.5.2'", "0.5.2 is not supported"),
        ("__version__ = '0.11.0'; default_scalar_type = float", "float64 scalars"),
    ],
)
def test_the_wrong_stack_is_explained(tmp_path, stand_in, message, ranks):
    (tmp_path / "dolfinx.py").write_text(stand_in)
    result = cli(*VERIFY, ranks=ranks, env={"PYTHONPATH": str(tmp_path)})
    assert result.returncode == 2 and "Traceback" not in result.stderr
    for phrase in (message, "pip install", "conda install", "docker run"):
        assert result.stderr.count(phrase) == 1


@pytest.mark.parametrize("rank", [0, 1])
def test_a_foreign_launcher_is_noticed(rank):
    """This is what each process sees when Open MPI's mpirun starts an MPICH program."""
    result = cli(*VERIFY, env={"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": str(rank)})
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("another MPI") == (rank == 0)

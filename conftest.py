import os

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Open MPI, where that is the one installed, would refuse three ranks on two cores.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


def pytest_collection_modifyitems(items):
    """Under mpirun, keep only the tests that are marked for this number of ranks."""
    if (ranks := MPI.COMM_WORLD.size) > 1:
        items[:] = [
            item
            for item in items
            if any(ranks in mark.args for mark in item.iter_markers("parallel"))
        ]

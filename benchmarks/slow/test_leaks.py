"""Many solves in one process."""

import pytest
from helpers import run

RANKS = pytest.mark.parametrize("ranks", [1, 2])


@RANKS
def test_five_hundred_solves_leak_neither_memory_nor_communicators(ranks):
    script = """
import gc, psutil, hdg_fenicsx as hdg
from mpi4py import MPI

def free_communicators():
    held = []
    try:
        while len(held) < 5000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)

gc.disable()  # so that nothing is left to the collector
marks = []
for i in range(500):
    problem, exact = hdg.known_problem("plane", hdg.interval(200 + i % 7), 10.0 + i / 100)
    hdg.solve(problem, 3, method=["hdg", "fem"][i % 2]).errors(*exact)
    if i in (49, 499):
        marks.append((free_communicators(), psutil.Process().memory_info().rss / 2**20))
assert marks[1][0] == marks[0][0] and marks[1][1] < marks[0][1] + 10, marks
"""
    result = run("-c", script, ranks=ranks)
    assert result.returncode == 0, result.stderr

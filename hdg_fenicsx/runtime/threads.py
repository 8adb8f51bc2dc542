"""BLAS's threads. Between many small calls they only spin, and slow down whatever else runs."""

from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401 (loads its BLAS, which compiled loops call)
from threadpoolctl import ThreadpoolController

_BLAS = ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread for a while. More cores are for more ranks."""
    with _BLAS.limit(limits=1):
        yield

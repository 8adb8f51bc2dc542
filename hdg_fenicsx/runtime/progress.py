"""A progress bar on standard error, from one rank."""

import sys
import time
from collections.abc import Iterator, Sequence

from mpi4py import MPI

from rich.console import Console
from rich.progress import track

_LINE_SECONDS, _WIDTH = 2.0, 30


def with_progress[T](comm: MPI.Comm, items: Sequence[T], description: str) -> Iterator[T]:
    """Iterate, and show how far it has come."""
    if comm.rank > 0:
        yield from items
    elif sys.stderr.isatty():
        yield from track(items, description, console=Console(stderr=True))
    else:  # mpirun and log files give no terminal, so the bar is redrawn on new lines
        start = shown = time.perf_counter()
        for done, item in enumerate(items, 1):
            yield item
            if (now := time.perf_counter()) - shown > _LINE_SECONDS or done == len(items):
                bar, shown = "#" * (_WIDTH * done // len(items)), now
                line = f"{description} [{bar:<{_WIDTH}}] {done}/{len(items)}, {now - start:.0f} s"
                print(line, file=sys.stderr, flush=True)

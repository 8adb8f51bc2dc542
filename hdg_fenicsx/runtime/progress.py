"""A progress bar on standard error, from one rank."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized

from mpi4py import MPI

from rich.console import Console
from rich.progress import track

_LINE_SECONDS, _WIDTH = 2.0, 30


def with_progress[T](comm: MPI.Comm, items: Iterable[T], description: str) -> Iterator[T]:
    """Iterate, and show how far it has come, or how many are done if there is no telling."""
    if comm.rank > 0:
        yield from items
    elif sys.stderr.isatty():
        yield from track(items, description, console=Console(stderr=True))
    else:  # mpirun and log files give no terminal, so the bar is redrawn on new lines
        start = shown = time.perf_counter()
        total = len(items) if isinstance(items, Sized) else 0
        for done, item in enumerate(items, 1):
            yield item
            if (now := time.perf_counter()) - shown > _LINE_SECONDS or done == total:
                bar = "#" * (_WIDTH * done // (total or 1))
                state = f"[{bar:<{_WIDTH}}] {done}/{total}" if total else done
                print(f"{description} {state}, {now - start:.0f} s", file=sys.stderr, flush=True)
                shown = now

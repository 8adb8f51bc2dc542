"""Show a progress bar on standard error, from rank 0 only."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized

from mpi4py import MPI

from rich.console import Console
from rich.progress import track

# Without a terminal, each redraw of the bar is a new line.
_SECONDS_PER_LINE = 2.0
_SECONDS_IF_SLOW = 5.0  # before the first line of a job that is often short, and between its lines
_BAR_WIDTH = 30


def with_progress[T](comm: MPI.Comm, items: Iterable[T], description: str) -> Iterator[T]:
    """Yield the items while showing a progress bar, or a plain count if their number is unknown."""
    if comm.rank > 0:
        yield from items
    elif sys.stderr.isatty():
        yield from track(items, description, console=Console(stderr=True))
    else:  # mpirun and log files give no terminal, so the bar is redrawn on new lines
        start = last_print = time.perf_counter()
        total = len(items) if isinstance(items, Sized) else 0
        for done, item in enumerate(items, 1):
            yield item
            if (now := time.perf_counter()) - last_print > _SECONDS_PER_LINE or done == total:
                _print_line(description, done, total, now - start)
                last_print = now


def with_progress_if_slow[T](
    comm: MPI.Comm, items: Iterable[T], total: int, description: str
) -> Iterator[T]:
    """Yield the `total` items, and print a line of progress now and then. A short job prints none.

    Whole lines can stand between the caller's own output, and below another job's bar.
    """
    start = last_print = time.perf_counter()
    for done, item in enumerate(items, 1):
        now = time.perf_counter()
        is_due = now - last_print > _SECONDS_IF_SLOW if done < total else last_print > start
        if is_due and comm.rank == 0:
            _print_line(description, done, total, now - start)
            last_print = now
        yield item


def _print_line(description: str, done: int, total: int, seconds: float) -> None:
    """Print the bar on a line of its own, or a plain count if the total is 0 for unknown."""
    bar = "#" * (_BAR_WIDTH * done // (total or 1))
    state = f"[{bar:<{_BAR_WIDTH}}] {done}/{total}" if total else done
    print(f"{description} {state}, {seconds:.0f} s", file=sys.stderr, flush=True)

"""Named, timed phases, which double as progress messages."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("hdg_fenicsx")


@contextmanager
def phase(seconds: dict[str, float], name: str) -> Iterator[None]:
    """Log the start of a phase at INFO level, and add its wall time to `seconds[name]`."""
    logger.info(name)
    start = time.perf_counter()
    yield
    seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - start


def add_times(seconds: dict[str, float], more: dict[str, float]) -> None:
    """Add the phases of another piece of work."""
    for name, value in more.items():
        seconds[name] = seconds.get(name, 0.0) + value


@contextmanager
def without_progress() -> Iterator[None]:
    """Hide the phases, where a progress bar over many solves stands in for them."""
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)

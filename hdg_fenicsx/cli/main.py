"""Run a command, and turn every failure into one message and an exit code."""

import atexit
import importlib
import io
import json
import os
import sys
import traceback
from collections.abc import Sequence

from hdg_fenicsx.cli import console
from hdg_fenicsx.cli.arguments import create_parser
from hdg_fenicsx.errors import InputError, InstallationError, SolveError

BAD_INPUT, FAILED = 2, 1


def main(arguments: Sequence[str] | None = None) -> int:
    """The entry point. It returns 0, or 2 for bad input, or 1 for a failed solve."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names with accents, in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with console.silent_unless_first():
            options = create_parser().parse_args(arguments)
        with console.interruptible(), console.reporting():
            importlib.import_module("hdg_fenicsx.runtime")
            report = importlib.import_module(f"hdg_fenicsx.cli.{options.command}").run(options)
    except (InputError, InstallationError) as error:
        console.tell(f"error: {error}")
        return BAD_INPUT
    except SolveError as error:
        console.tell(f"error: {error}")
        return FAILED
    except Exception as error:
        return _unexpected(error)
    if options.json:  # PETSc lists options that were never used on standard output, as it ends
        atexit.register(os.dup2, 2, 1)
    if console.is_first():
        print(json.dumps(report.data) if options.json else report.text, flush=True)
    return 0


def _unexpected(error: Exception) -> int:
    """Report what may have struck this rank alone, and take the others down rather than hang."""
    if os.environ.get("HDG_FENICSX_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, MemoryError):
        message = "Out of memory. Use a higher degree on a coarser mesh, or more machines."
    else:
        message = (
            f"Unexpected {type(error).__name__}: {error}. This is a fault in hdg_fenicsx; "
            "HDG_FENICSX_TRACEBACK=1 shows where."
        )
    print(f"error: {message}", file=sys.stderr, flush=True)
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(FAILED)
    return FAILED

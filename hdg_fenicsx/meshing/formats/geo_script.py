"""Run a gmsh .geo script, and return the mesh that gmsh would save from it.

gmsh itself runs the script, so the whole language works. If the script only defines geometry,
`gmsh_meshing.generate` meshes it afterwards. If it has Mesh commands of its own, the requested size
must be in force by then. So gmsh is given an edited copy, with statements inserted before each.
If gmsh fails to mesh it, the whole script runs once more with another algorithm for surfaces.
"""

import ctypes
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.child_process import run_in_child, send_outcome
from hdg_fenicsx.meshing.formats.gmsh_failures import meshing_error, with_other_algorithm
from hdg_fenicsx.meshing.formats.gmsh_meshing import MeshOptions, check_memory, generate
from hdg_fenicsx.meshing.formats.gmsh_model import (
    merge,
    mesh_dimension,
    raise_logged_error,
    start_gmsh,
)
from hdg_fenicsx.meshing.raw_mesh import RawMesh
from hdg_fenicsx.text import decode

_COMMENT_OR_STRING = r"""//[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'"""
# The command in "Mesh 3;", but not an option such as Mesh.Algorithm, or "Background Mesh View".
_MESH_COMMAND = r"(?<![\w.])Mesh(?=\s*\(|\s+(?!View\b)\w)"
# gmsh's Crack plugin duplicates the nodes on a surface, to disconnect the cells on its two sides.
_CRACK_COMMAND = r"\bPlugin\s*\(\s*Crack\s*\)\s*\.\s*Run\b"
_EXIT_COMMAND = r"(?<![\w.])Exit\b"
_exit_handlers: list[Any] = []  # keeps callbacks from being freed while C has pointers to them


def read(path: Path, options: MeshOptions) -> RawMesh:
    """Run a script in a child process, with the requested size and order, and return its mesh."""
    text = _clean_text(path)
    # A trial run, which stops at the script's first Mesh command, checks that the mesh will fit.
    has_size = options.size is not None or options.sizing is not None
    if has_size and (trial := _insert_before(_MESH_COMMAND, "Abort; ", text)) != text:
        with _edited_copy(path, trial) as script:
            run_in_child(_run, path, script, options, _check_size, cleanup={script} - {path})

    return with_other_algorithm(lambda other: _mesh(path, text, options._replace(algorithm=other)))


def load(gmsh: Any, path: Path) -> None:
    """Run a script in this child process, up to any Exit command, to make it gmsh's model."""
    text = _insert_before(_EXIT_COMMAND, "Abort; ", _clean_text(path))
    with _edited_copy(path, text) as script:
        _merge(gmsh, path, script)
    raise_logged_error(gmsh)


def _clean_text(path: Path) -> str:
    """Return a script's text. gmsh rejects a byte-order mark, and drops an unended last line."""
    return "\n".join(decode(path.read_bytes()).splitlines()) + "\n"


def _mesh(path: Path, text: str, options: MeshOptions) -> RawMesh:
    """Run the script at `path`, whose content is `text`, and return its mesh."""
    is_cracked = _insert_before(_CRACK_COMMAND, " ", text) != text  # outside comments and strings
    text = _insert_before(_MESH_COMMAND, options.as_geo_statements(), text)
    # Curve the cells before a crack is opened, since one of its sides then loses the geometry.
    if options.order is not None:
        text = _insert_before(_CRACK_COMMAND, f"SetOrder {options.order}; ", text)
    with _edited_copy(path, text) as script:
        raw = run_in_child(_run, path, script, options, generate, cleanup={script} - {path})
    raw.provenance.is_cracked = is_cracked
    return raw


def _insert_before(command: str, statement: str, text: str) -> str:
    """Return a script's text with a statement inserted before each match of the pattern `command`.

    Comments and strings are skipped. No line is added, so gmsh's errors keep their line numbers.
    """
    pattern = re.compile(f"{_COMMENT_OR_STRING}|({command})", re.DOTALL)
    return pattern.sub(lambda match: statement + match[0] if match[1] else match[0], text)


@contextmanager
def _edited_copy(path: Path, text: str) -> Iterator[Path]:
    """Yield a temporary script with this text, or `path` itself if the text is unchanged.

    The copy lies beside the original, so that it finds the same files to include or merge.
    """
    if text.encode() == path.read_bytes():
        yield path
        return
    with ExitStack() as stack:
        naming: Any = {"prefix": f".{path.stem}-", "suffix": ".geo"}
        try:
            copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=path.parent, **naming))
        except OSError:  # the folder is read-only, so mirror it with symbolic links
            mirror = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for sibling in path.parent.iterdir():
                (mirror / sibling.name).symlink_to(sibling.absolute())
            copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=mirror, **naming))
        copy.write(text.encode())
        copy.flush()
        yield Path(copy.name)


def _check_size(gmsh: Any, options: MeshOptions) -> bool:
    """Raise an InputError if the requested size gives too many cells for the current model."""
    options.impose(gmsh)
    check_memory(gmsh, options)
    return True  # `run_in_child` would take None for a crash


def _run[T](path: Path, script: Path, options: MeshOptions, then: Callable[..., T]) -> T:
    """Run a script in this child process, and return `then(gmsh, options)`.

    Args:
        path: The user's script, which gives its name to the model and to messages.
        script: The file to run, which is `path` or an edited copy of it.
        options: How to mesh.
        then: The function to call when the script ends, even if it ends with Exit.
    """
    gmsh = start_gmsh()
    # Included files are not edited, so a Mesh command in one needs the options set in advance.
    options._replace(sizing=None).impose(gmsh)

    def finish() -> T:
        raise_logged_error(gmsh)  # a script can tell gmsh to go on after errors
        return then(gmsh, options)

    def finish_after_exit() -> T:
        merge(gmsh, b"\n", ".geo")  # gmsh updates its model only on reaching the end of a script
        return finish()

    _at_c_exit(lambda: send_outcome(finish_after_exit))
    _merge(gmsh, path, script)
    return finish()


def _merge(gmsh: Any, path: Path, script: Path) -> None:
    """Run `script`, which is the user's at `path` or an edited copy, in a new model."""
    gmsh.model.add(path.stem)
    gmsh.model.setFileName(os.fspath(path))
    try:
        gmsh.merge(os.fspath(script))
        if script != path and (options_file := Path(f"{path}.opt")).exists():
            gmsh.merge(os.fspath(options_file))  # as gmsh would have done for the original
    except UnicodeDecodeError:  # which holds gmsh's message, for `send_outcome` to decode
        raise
    except Exception as error:
        cause = str(error).replace(os.fspath(script), path.name).rstrip(".")
        summary = "gmsh stops in the script"
        if ", line " in cause or not mesh_dimension(gmsh.model):
            raise InputError(f"{summary}: {cause}.") from None
        remedy = "If that is from meshing, try a smaller size."
        raise meshing_error(gmsh, summary, cause, remedy) from None


def _at_c_exit(action: Callable[[], None]) -> None:
    """Register `action` to run in C's exit(), which gmsh calls when a script says Exit.

    Python's own `atexit` handlers do not run then.
    """
    libc = ctypes.CDLL(None)
    handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: action())
    _exit_handlers.append(handler)
    # glibc runs thread-local destructors first, so as one of those the handler still finds the CAD
    # kernel intact. Other C libraries get an ordinary exit handler.
    register = getattr(libc, "__cxa_thread_atexit_impl", None) or libc["__cxa_atexit"]
    register(handler, None, ctypes.cast(libc.exit, ctypes.c_void_p))

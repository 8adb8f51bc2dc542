"""Read input files, in the encodings that editors save."""

import codecs
import re
from pathlib import Path

from hdg_fenicsx.errors import InputError


def read_bytes(path: Path, what: str, limit: int = -1) -> bytes:
    """The content, or its start, of a file that must exist and hold something."""
    try:
        with path.open("rb") as file:
            content = file.read(limit)
    except OSError as error:
        raise InputError(
            f"The {what} {path} cannot be read: {error.strerror}. Check the path."
        ) from error
    if not content.strip():
        raise InputError(f"The {what} {path} is empty. Save it again.")
    return content


def decode(content: bytes, *, strict: bool = False) -> str:
    """Decode UTF-8, or what a byte-order mark announces, or unless `strict` Windows-1252."""
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if not strict:
            return content.decode("cp1252", "replace")
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not valid UTF-8. Save the file as UTF-8.") from error


def read_with_includes(path: Path, include: str, _within: tuple[Path, ...] = ()) -> str:
    """A file's text, in which each match of `include` gives way to the file that it names."""
    if path.resolve() in _within:
        raise InputError(f"{path} includes itself.")
    text = "\n".join(decode(read_bytes(path, "file")).splitlines()) + "\n"

    def included(found: re.Match[str]) -> str:
        name = found[1].strip().replace("\\", "/")
        return read_with_includes(path.parent / name, include, (*_within, path.resolve()))

    return re.sub(include, included, text, flags=re.IGNORECASE | re.MULTILINE)

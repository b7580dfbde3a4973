"""Reading small text files, and writing files so that an interruption leaves the old one whole."""

import codecs
import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from qjax.errors import InputError, check_type

PathLike = str | os.PathLike[str]
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_END = 1 << 16  # bytes


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write, which takes the place of `path` once it is complete."""
    check_type(path, str | os.PathLike, "the path of a file to write")
    target = Path(path)
    if target.exists() and not target.is_file() and not target.is_dir():
        yield target  # A pipe or a device is written, never replaced.
        return
    target = target.resolve()
    scratch = target.with_name(f".partial-{os.getpid()}-{target.name}")
    try:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            if scratch.exists():
                scratch.unlink()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). "
            f"{what_to_do(error)}; nothing was overwritten."
        ) from error


def what_to_do(error: OSError) -> str:
    """Advice on a failure to write, as a sentence without its stop."""
    if error.errno in NO_SPACE:
        return "Free some space or choose another place"
    if isinstance(error, PermissionError):
        return "Close any program that has it open, check its permissions, or choose another place"
    return "Choose another place"


def nearest_existing(path: Path) -> Path:
    """The path, or the nearest folder above it that exists."""
    return next(own for own in (path, *path.absolute().parents) if os.path.exists(own))


def bears(path: PathLike, marks: Sequence[bytes]) -> bool:
    """Whether a file has one of these near either end. One with a comma must be its beginning."""
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(_END).removeprefix(codecs.BOM_UTF8)
        file.seek(max(os.path.getsize(path) - _END, 0))
        ends = head + file.read(_END)
        return any(head.startswith(mark) if b"," in mark else mark in ends for mark in marks)
    return False


def decoded(raw: bytes) -> str:
    """The text of a small file, in any of the encodings that editors save."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def cache_folder() -> Path:
    """Where compilations are kept: `QJAX_CACHE`, or else `qjax` in the user's cache folder."""
    if chosen := os.environ.get("QJAX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "qjax"

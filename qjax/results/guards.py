"""What may be written where: never over an input, and over another file only if qjax wrote it."""

import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from qjax.errors import InputError
from qjax.files import PathLike
from qjax.results import folders

_LOCK = ".partial-lock"
_HEAD = 1 << 16  # bytes, at each end of a file
# How a file of a fit's folder shows that qjax wrote it.
_MARKS = {
    folders.SUMMARY: b"parameter,station,class,to,mean,",
    folders.PROFILE: b"measure,station,class,period,mean,",
    folders.REPORT: b"Made by qjax",
    folders.POSTERIOR: b"inference_library_version",
}


def spare_inputs(out: PathLike, inputs: Iterable[PathLike]) -> None:
    """Refuse to write over an input, or over a file of a fit whose folder is one."""
    for source in inputs:
        if _is_same(out, source):
            raise InputError(f"{out}: this is the input. Give --out another name.")
        if os.path.isdir(source) and any(_is_same(out, Path(source) / n) for n in folders.FILES):
            raise InputError(f"{out}: this file is part of the fit. Give --out another name.")


def spare_others(out: PathLike, marks: Sequence[bytes], overwrite: bool) -> None:
    """Refuse to replace a file unasked, unless it is empty or bears one of these marks.

    A mark that holds a comma is a CSV header, with which the file must begin.
    """
    if overwrite or not os.path.isfile(out) or not os.path.getsize(out):
        return
    with suppress(OSError), open(out, "rb") as file:
        head = file.read(_HEAD).removeprefix(b"\xef\xbb\xbf")
        file.seek(max(os.path.getsize(out) - _HEAD, 0))
        ends = head + file.read()
        if any(head.startswith(mark) if b"," in mark else mark in ends for mark in marks):
            return
    raise InputError(
        f"{out}: already exists, and is not from this command. Choose another place, or replace it "
        "with --overwrite."
    )


def spare_folder(
    folder: PathLike, inputs: Sequence[PathLike], *, overwrite: bool, report: bool
) -> None:
    """Refuse a fit's folder in which saving would replace an input, or a file of the user's."""
    for name in (*folders.FILES, folders.CHECKPOINT):
        spare_inputs(Path(folder) / name, filter(os.path.isfile, inputs))
    if not os.path.exists(Path(folder) / folders.MODEL):  # or else they are an earlier fit's
        for name, mark in _MARKS.items():
            if report or name != folders.REPORT:
                spare_others(Path(folder) / name, [mark], overwrite)


@contextmanager
def claiming(folder: PathLike) -> Iterator[None]:
    """Keep other fits out of a folder. The system lets go of it even if the process is killed."""
    path = Path(folder).absolute()
    made = [own for own in (path, *path.parents) if not os.path.exists(own)]
    lock = FileLock(path / _LOCK, thread_local=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"{folder}: another fit is running in this folder. Wait for it to end, or choose "
            "another folder."
        ) from None
    except NotImplementedError:  # This file system has no locks.
        pass
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise folders.unwritable(folder, error) from error
    try:
        yield
    finally:
        for tidy in ((path / _LOCK).unlink, lock.release, *(own.rmdir for own in made)):
            with suppress(OSError):  # A folder stays unless it is empty.
                tidy()


def _is_same(one: PathLike, other: PathLike) -> bool:
    one, other = os.path.expanduser(one), os.path.expanduser(other)
    with suppress(OSError, ValueError):
        return os.path.realpath(one) == os.path.realpath(other) or os.path.samefile(one, other)
    return False

"""What may be written where: never over an input, and over another file only if qjax wrote it."""

import errno
import os
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from qjax.errors import InputError
from qjax.files import PathLike, bears
from qjax.results import folders

_LOCK = ".partial-lock"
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
    """Refuse to replace a file unasked, unless it is empty or `bears` one of these marks."""
    if overwrite or not os.path.isfile(out) or not os.path.getsize(out) or bears(out, marks):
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
    # An earlier fit's draws are known to be qjax's, and its report goes even if no new one comes.
    earlier = os.path.exists(Path(folder) / folders.MODEL)
    skipped = folders.POSTERIOR if earlier else None if report else folders.REPORT
    for name, mark in _MARKS.items():
        if name != skipped:
            spare_others(Path(folder) / name, [mark], overwrite)
    if zipfile.is_zipfile(path := Path(folder) / folders.CHECKPOINT):  # or else it is damaged
        spare_others(path, [b"journal.npy"], overwrite)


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

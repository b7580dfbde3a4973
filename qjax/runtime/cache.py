"""Keeping the folder of compiled code within a bound."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from qjax.files import cache_folder

MOST_BYTES = 512 << 20  # of JAX's entries
MOST_VERSIONS = 4  # of the code, whose Numba folders are kept


def trim_jax() -> None:
    """Drop the entries that were used longest ago, beyond the bound."""
    room = MOST_BYTES
    with suppress(OSError), os.scandir(cache_folder() / "jax") as found:
        entries = [(entry.stat(), entry.path) for entry in found if entry.name.endswith("-cache")]
        for stat, path in sorted(entries, key=lambda own: -max(own[0].st_atime, own[0].st_mtime)):
            if (room := room - stat.st_size) < 0:
                Path(path).unlink(missing_ok=True)


def trim_numba(current: Path) -> None:
    """Mark this version's folder as used, and drop those of the versions used longest ago."""
    with suppress(OSError):
        os.utime(current)
    with suppress(OSError):
        own = (f for f in current.parent.iterdir() if re.fullmatch("numba-[0-9a-f]{12}", f.name))
        others = sorted(set(own) - {current}, key=lambda folder: -folder.stat().st_mtime)
        for folder in others[MOST_VERSIONS - 1 :]:
            shutil.rmtree(folder, ignore_errors=True)

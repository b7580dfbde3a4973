"""A fit's folder: what it holds, and writing it so that two fits are never mixed.

run.json marks a finished fit. It is moved away before any other file changes and is put back last.
"""

import json
import math
import os
import platform
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from qjax import __version__
from qjax.errors import InputError
from qjax.files import PathLike, replacing, what_to_do
from qjax.logs.log import CALL_FIELDS, DUTY_FIELDS, REFUSED_FIELDS, Log
from qjax.logs.reader import network_of
from qjax.model.network import Network
from qjax.model.spec import Model
from qjax.samplers.contract import RECORDED, Posterior

# Format 2 adds recorded starts, outcomes, servers' names, profiles, and fits that keep no paths as
# their logs hide none. A fit with none of those is still written as format 1.
FORMAT = 2
RUN, SUMMARY, POSTERIOR, REPORT = "run.json", "summary.csv", "posterior.nc", "report.html"
MODEL, LOG, DRAWS = "fit-model.json", "fit-log.npz", "fit-draws.npz"
CHECKPOINT, PROFILE = "checkpoint.npz", "profile.csv"
FILES = (RUN, SUMMARY, POSTERIOR, REPORT, MODEL, LOG, DRAWS, PROFILE)
_LATER_FIELDS = (*CALL_FIELDS, *REFUSED_FIELDS, *DUTY_FIELDS, "task_gave_up")  # left out if empty
_STAGING = ".partial-fit-"
_LIBRARIES = ("jax", "jaxlib", "numpy", "numba", "scipy", "arviz-stats")
_KINDS = {"method": str, "settings": dict, "seconds": dict, "diagnostics": dict}
_KINDS |= dict.fromkeys(("notes", "warnings", "sampler_warnings"), list)
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error)


def is_finished(folder: PathLike) -> bool:
    """Whether a folder holds a finished fit."""
    return os.path.isfile(Path(folder) / RUN)


def already_finished(folder: PathLike) -> InputError:
    """The refusal to overwrite a fit unasked."""
    if os.path.exists(Path(folder) / CHECKPOINT):
        return InputError(
            f"{folder}: already holds a fit, with a checkpoint. Add --resume to carry it on, or "
            "start afresh with --overwrite (resume=True or overwrite=True in Python)."
        )
    return InputError(
        f"{folder}: already holds a finished fit. Choose another folder, or replace it with "
        "--overwrite (overwrite=True in Python)."
    )


def unwritable(folder: PathLike, error: OSError) -> InputError:
    """The refusal of a folder that the system will not let a fit write."""
    return InputError(
        f"{folder}: the fit cannot be written ({error.strerror or error}). {what_to_do(error)}."
    )


@contextmanager
def staging(folder: PathLike) -> Iterator[Path]:
    """Yield an empty scratch folder inside `folder`, for `publish`, and remove it afterwards."""
    stage = Path(folder) / f"{_STAGING}{os.getpid()}"
    try:
        for stale in Path(folder).glob(f"{_STAGING}*"):
            shutil.rmtree(stale, ignore_errors=True)
        stage.mkdir(parents=True)
        yield stage
    except OSError as error:
        raise unwritable(folder, error) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def publish(stage: Path) -> None:
    """Move a complete fit into its folder. Only renames remain, and if one fails all are undone."""
    folder = stage.parent
    files = sorted(stage.iterdir(), key=lambda file: file.name == RUN)
    for file in files:
        with file.open("rb+") as written:
            os.fsync(written.fileno())
    names = [file.name for file in files[::-1]]
    if (folder / MODEL).exists():  # Then these describe an earlier fit.
        names += [name for name in (REPORT, PROFILE) if name not in names]
    (earlier := stage / "earlier").mkdir()
    moves = [(folder / name, earlier / name) for name in names if os.path.isfile(folder / name)]
    done = []
    try:
        for source, target in (*moves, *((file, folder / file.name) for file in files)):
            source.replace(target)
            done.append((source, target))
    except BaseException as error:
        for back, moved in reversed(done):
            moved.replace(back)
        if not isinstance(error, OSError):
            raise
        again = " Then add --resume to the same command." * (folder / CHECKPOINT).exists()
        raise InputError(
            f"{folder / source.name}: cannot be replaced ({error.strerror or error}), so the "
            f"folder is as it was. {what_to_do(error)}.{again}"
        ) from error


def write_state(stage: Path, network: Network, log: Log, posterior: Posterior) -> None:
    """Write all that `read` needs, but for run.json."""
    content = {
        "source": network.model.source,
        "model": network.model.to_dict(),
        "parameters": [parameter[:4] for parameter in network.parameters],
    }
    text = json.dumps(content, indent=1, default=str)
    # JSON has no word for an infinite bound, but 1e999 is read as one.
    text = re.sub(r'("(?:\\.|[^"\\])*")|Infinity', lambda found: found[1] or "1e999", text)
    (stage / MODEL).write_text(text + "\n", encoding="utf-8")
    _write_log(stage / LOG, log)
    paths: dict[str, Any] = {f"paths.{name}": array for name, array in posterior.paths.items()}
    paths |= {f"profile.{name}": array for name, array in posterior.profile.items()}
    paths |= {f"traces.{name}": array for name, array in posterior.traces.items()}
    np.savez(stage / DRAWS, theta=posterior.theta, **paths)


def write_run(
    stage: Path,
    log: Log,
    posterior: Posterior,
    seconds: Mapping[str, float],
    warnings: list[str],
    converged: bool,
) -> None:
    """Write run.json."""
    versions = {"qjax": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    later = posterior.profile or any(len(getattr(log, name)) for name in _LATER_FIELDS)
    content = {
        "converged": converged,
        "format": 2 if later or posterior.diagnostics.get("sampler") == RECORDED else 1,
        "method": posterior.method,
        "approximate": posterior.method == "map",
        "settings": posterior.settings,
        "log_options": json.loads(log.read_with or "{}"),
        "versions": versions,
        "seconds": seconds,
        "diagnostics": posterior.diagnostics,
        "notes": posterior.notes,
        "warnings": warnings,
        "sampler_warnings": posterior.warnings,
        "checksums": _checksums(log, posterior.theta),
    }
    with replacing(stage / RUN) as scratch:
        scratch.write_text(json.dumps(_strict(content), indent=1) + "\n", encoding="utf-8")


def read_run(folder: PathLike) -> dict[str, Any]:
    """The content of a finished fit's run.json."""
    path = Path(folder)
    if not is_finished(path):
        if os.path.exists(path / CHECKPOINT):
            cause = "the fit in it has not finished. Run the same `qjax fit` again with --resume"
        elif os.path.isdir(path):
            cause = f"not a finished fit, as it has no {RUN}. Make one with `qjax fit ... --out`"
        else:
            cause = "no such folder. Give the folder that `qjax fit` wrote with --out"
        raise InputError(f"{folder}: {cause}.")
    with _reading(path / RUN):
        run: dict[str, Any] = json.loads((path / RUN).read_text(encoding="utf-8"))
        newer = run["format"] > FORMAT
    if newer:
        raise InputError(
            f"{path / RUN}: this fit has format {run['format']}, and qjax {__version__} reads "
            f"formats up to {FORMAT}. Upgrade qjax, or fit again."
        )
    return run


def read(folder: PathLike) -> tuple[Network, Log, Posterior, list[str]]:
    """The network, log, posterior and warnings of a finished fit."""
    path, run = Path(folder), read_run(folder)
    with _reading(path / LOG):
        log = _read_log(path / LOG)
    with _reading(path / MODEL):
        content = json.loads((path / MODEL).read_text(encoding="utf-8"))
        network = network_of(Model.from_dict(content["model"], content["source"]), log)
        column = {tuple(name): index for index, name in enumerate(content["parameters"])}
        order = [column[parameter[:4]] for parameter in network.parameters]
    with _reading(path / DRAWS), np.load(path / DRAWS) as arrays:
        stored = arrays["theta"]
        theta = stored[:, :, order]
        paths, profile, traces = (
            {name.removeprefix(part): arrays[name] for name in arrays if name.startswith(part)}
            for part in ("paths.", "profile.", "traces.")
        )
    with _reading(path / RUN):
        for key, kind in _KINDS.items():
            if not isinstance(run[key], kind):
                raise TypeError(f"{key} is {json.dumps(run[key]):.40}")
        sums, asked = dict(run.get("checksums", {})), run["settings"]
    wanted = asked.get("chains") or len(theta), asked.get("draws") or theta.shape[1], len(column)
    for name, checksum in _checksums(log, stored).items():
        with _reading(path / name):
            if sums.get(name, checksum) != checksum or (name == DRAWS and stored.shape != wanted):
                raise ValueError(f"it does not belong with this {RUN}")
    with _reading(path / RUN):
        posterior = Posterior(
            theta,
            run["method"],
            run["settings"],
            run["seconds"],
            run["diagnostics"],
            tuple(run["notes"]),
            tuple(run["sampler_warnings"]),
            paths,
            profile,
            traces,
        )
        log = replace(log, read_with=json.dumps(run.get("log_options", {})))
        return network, log, posterior, list(run["warnings"])


def _checksums(log: Log, theta: np.ndarray) -> dict[str, int]:
    """By file, of the numbers that tell one fit from another."""
    numbers = {LOG: log.event_time, DRAWS: theta}
    return {name: zlib.crc32(own.astype("<f8").tobytes()) for name, own in numbers.items()}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise InputError(
            f"{path}: missing, damaged or not written by qjax ({cause}). "
            "Restore the fit's whole folder, or fit again."
        ) from error


def _write_log(path: Path, log: Log) -> None:
    """Names go in a JSON header, as NumPy would pickle them or pad each to the longest."""
    arrays: dict[str, Any] = {}
    header: dict[str, dict[str, Any]] = {"values": {}, "names": {}}
    for name in (field.name for field in fields(Log)):
        value = getattr(log, name)
        unused = name == "read_with" or (name == "came_unseen" and not len(log.call_task))
        if unused or (name in _LATER_FIELDS and not len(value)):
            continue
        if not isinstance(value, np.ndarray):
            header["values"][name] = _strict(value)
        elif value.dtype.kind in "biuf":
            arrays[name] = value
        else:
            header["names"][name] = value.tolist()
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def _read_log(path: Path) -> Log:
    with np.load(path) as arrays:
        content = {name: arrays[name] for name in arrays}
    header = json.loads(content.pop("header").tobytes())
    content |= {name: np.array(names, dtype=object) for name, names in header["names"].items()}
    content |= {
        name: tuple(v) if isinstance(v, list) else v for name, v in header["values"].items()
    }
    return Log(**content)


def _strict(value: Any) -> Any:
    """A value in the types of strict JSON, where a number that is not finite is null."""
    if isinstance(value, Mapping):
        return {str(key): _strict(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value

"""Reading a model file."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qjax.errors import InputError
from qjax.files import PathLike, decoded
from qjax.model.spec import Model

MAX_BYTES = 16 << 20

_TYPOGRAPHY = str.maketrans(
    "\u00a0\u202f\u3000\u201c\u201d\u201e\u2018\u2019", '   """' + "''", "\u200b\ufeff\x1a"
)
_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){0,999}+"|'[^'\n]{0,999}+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_PART}\.){{32}}")
_LOG_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".gz")
_SLIPS = {
    r"\d,\d": "Write numbers with a decimal point, as in 0.5.",
    r"[=\[,] *\.\d|\d *[/%]": "Write each number as a plain decimal, as in 0.5.",
    r"= *(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b": "Write true or false, in lower case.",
    r"= *[\d/. -]*\d:\d": 'Put a time in quotes, as in "09:00".',
    r"^\[": 'Put a name with spaces or accents in straight quotes: [stations."front desk"].',
    "": 'Put names, and keys with : or @, in straight quotes: "desk:mild" = "lab".',
}


def load_model(path: PathLike) -> Model:
    """Read a TOML model file, in any of the encodings that editors save."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a model must be a Model or the path of a file, not {type(path)}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB, too large for a model. Is it a log?")
    text = re.sub(r"\r\n?", "\n", decoded(raw))
    # The parser's memory grows with the square of a key's length.
    if deep := _DEEP_KEY.search(plain := text.translate(_TYPOGRAPHY)):
        line = plain.count("\n", 0, deep.end()) + 1
        raise InputError(
            f"{path}: the key on line {line} has too many dotted parts. "
            "No key of a model has more than five."
        )
    try:
        content = _parse(text, path)
    except (RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: not valid TOML: a value is too long. Shorten it.") from None
    try:
        return Model.from_dict(content, source=str(path))
    except RecursionError:
        raise InputError(f"{path}: its tables are nested too deeply. Flatten them.") from None


def as_model(model: Model | PathLike) -> Model:
    """A model, or the model in a file or a dictionary."""
    if isinstance(model, Mapping):
        return Model.from_dict(model)
    return model if isinstance(model, Model) else load_model(model)


def _parse(text: str, path: PathLike) -> dict[str, Any]:
    """TOML as it stands, or else as it was before a word processor or a web page changed it."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    plain = re.sub(r"(?m)^```\w*[ \t]*$", "", text.translate(_TYPOGRAPHY))
    try:
        return tomllib.loads(plain)
    except tomllib.TOMLDecodeError as error:
        if Path(path).suffix.lower() in _LOG_SUFFIXES:
            raise InputError(
                f"{path}: not valid TOML, and named like a log. Give the model file in its place."
            ) from None
        raise InputError(f"{path}: not valid TOML: {error}.{_quote(plain, str(error))}") from None


def _quote(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1].strip()[:120] if found else ""
    advice = next(advice for slip, advice in _SLIPS.items() if re.search(slip, line))
    if re.search("overwrite|twice", error):
        advice = "Give each key and each table only once."
    return f" The line is {line!r}. {advice}" if line else f" {advice}"

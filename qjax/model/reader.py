"""Reading a model file."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from qjax.errors import InputError
from qjax.files import PathLike
from qjax.model.spec import Model

MAX_BYTES = 16 << 20

_TYPOGRAPHY = str.maketrans(
    "\u00a0\u202f\u3000\u201c\u201d\u201e\u2018\u2019", '   """' + "''", "\u200b\ufeff\x1a"
)


def load_model(path: PathLike) -> Model:
    """Read a TOML model file, in any of the encodings that editors save."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB, too large for a model. Is it a log?")
    text = re.sub(r"\r\n?", "\n", _decode(raw))
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        content = _retyped(text, path)
    return Model.from_dict(content, source=str(path))


def as_model(model: Model | PathLike) -> Model:
    """A model, or the model in a file."""
    return model if isinstance(model, Model) else load_model(model)


def _retyped(text: str, path: PathLike) -> dict[str, Any]:
    """Text that passed through a word processor, a web page or a chat, as it was meant."""
    plain = re.sub(r"(?m)^```\w*[ \t]*$", "", text.translate(_TYPOGRAPHY))
    try:
        return tomllib.loads(plain)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_quote(plain, str(error))}") from None


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _quote(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1].strip()[:120] if found else ""
    if re.search(r"\d,\d", line):
        return f" The line is {line!r}. Write numbers with a decimal point, as in 0.5."
    if re.search("overwrite|twice", error):
        return f" The line is {line!r}. Give each key and each table only once."
    advice = ' Put names, and keys with : or @, in straight quotes: "desk:mild" = "lab".'
    return f" The line is {line!r}.{advice}" if line else advice

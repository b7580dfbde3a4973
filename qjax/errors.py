"""The one error and the one warning that qjax addresses to its user."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Input that the user must mend. The message names the place, the cause and the remedy."""


class QjaxWarning(UserWarning):
    """A reason to doubt a result, in plain words."""


def warn(message: str) -> None:
    """Raise a `QjaxWarning`."""
    warnings.warn(message, QjaxWarning, stacklevel=3)


def check_whole(value: object, name: str, least: int, most: int | None = None) -> None:
    """Refuse an option that is not a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r:.60}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} may be at most {most:,}, for memory's sake. Ask for fewer.")


def check_type(value: object, kind: Any, wanted: str) -> None:
    """Refuse an argument of another type. `wanted` says what to give."""
    if not isinstance(value, kind):
        given = "" if value is None else f" A {type(value).__name__} was given."
        raise InputError(f"this needs {wanted}.{given}")


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    words = list(known)
    folded = {known_word.casefold(): known_word for known_word in words}
    nearest = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Use one of: {', '.join(words[:20])}{', ...' if len(words) > 20 else ''}."

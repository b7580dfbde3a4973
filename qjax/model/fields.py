"""Checks of single values in a model, each of which names the key at fault."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from qjax.errors import InputError, suggest
from qjax.model.laws import LEAST_CV, MOST_CV


def table(value: Any, key: str, known: Iterable[str] | None = None) -> dict[str, Any]:
    """A table with text keys, all among `known` if that is given."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table such as {{ name = value }}, not {value!r}.")
    entries = {str(name): entry for name, entry in value.items()}
    if known is not None:
        allowed = list(known)
        for name in entries:
            if name not in allowed:
                raise InputError(f"{key} has the unknown key {name!r}. {suggest(name, allowed)}")
    return entries


def number(value: Any, key: str) -> float:
    """Any number but NaN."""
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        hint = " Write it without quotes, as in 2 or 0.5." if isinstance(value, str) else ""
        raise InputError(f"{key} must be a number, not {value!r}.{hint}")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{key} has too many digits. Write a smaller number.") from None


def positive(value: Any, key: str) -> float:
    """A finite number above zero."""
    if not 0 < number(value, key) < math.inf:
        raise InputError(f"{key} must be a finite number above 0, not {value!r}.")
    return float(value)


def probability(value: Any, key: str) -> float:
    """A number from 0 to 1."""
    if not 0 <= number(value, key) <= 1:
        raise InputError(f"{key} must be from 0 to 1, not {value!r}.")
    return float(value)


def variation(value: Any, key: str) -> float:
    """A coefficient of variation."""
    if not LEAST_CV <= number(value, key) <= MOST_CV:
        raise InputError(
            f"{key} must be from {LEAST_CV:g} to {MOST_CV:g}, not {value!r}. It is the standard "
            f"deviation over the mean; use {LEAST_CV:g} for a fixed time."
        )
    return float(value)


def fraction(value: Any, key: str) -> float | str | None:
    """An observed fraction: absent, a probability or "unknown"."""
    if value is None:
        return None
    if isinstance(value, str):
        if value.strip().lower() != "unknown":
            raise InputError(f'{key} must be a number from 0 to 1 or "unknown", not {value!r}.')
        return "unknown"
    return probability(value, key)


def count(value: Any, key: str, most: int, least: int = 1) -> int:
    """A whole number from `least` to `most`."""
    if not least <= number(value, key) <= most or value != int(value):
        raise InputError(f"{key} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def choice(value: Any, key: str, known: Iterable[str]) -> str:
    """One of a few words, in any case."""
    word = unicodedata.normalize("NFKC", str(value)).strip().lower()
    if word not in known:
        raise InputError(f"{key} cannot be {value!r}. {suggest(value, known)}")
    return word


def names(value: Any, key: str) -> tuple[str, ...]:
    """A list of distinct names. Whole numbers stand for their digits."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise InputError(f'{key} must be a list of names such as ["a", "b"], not {value!r}.')
    found: dict[str, None] = {}
    for entry in value:
        name = str(entry).strip()
        if isinstance(entry, bool) or not isinstance(entry, str | Integral) or not name:
            raise InputError(f"{key} holds {entry!r}, which is not a name. Use text in quotes.")
        if name in found:
            raise InputError(f"{key} names {name!r} twice. Remove one.")
        found[name] = None
    if not found:
        raise InputError(f"{key} is empty. List at least one name.")
    return tuple(found)


def distribution(value: Any, key: str) -> dict[str, float]:
    """A table of probabilities that sum to 1, give or take the rounding of a third."""
    shares = {to.strip(): probability(p, f"{key}.{to}") for to, p in table(value, key).items()}
    total = math.fsum(shares.values())
    if abs(total - 1) > 1e-5:
        raise InputError(
            f"the probabilities of {key} sum to {total:.7g}, not 1: {shares}. Mend them, or list "
            "the destinations in [routes] to have the probabilities estimated."
        )
    return {to: p / total for to, p in shares.items()} if abs(total - 1) > 1e-12 else shares

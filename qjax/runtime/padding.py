"""Laying ragged data out in arrays, whose shapes are rounded up so that logs share compilations."""

import numpy as np


def power_of_two(size: float, least: int = 1) -> int:
    """The first power of two that is at least `size` and `least`."""
    return 1 << (max(int(size), least) - 1).bit_length()


def round_up(size: float, least: int = 1) -> int:
    """The first of 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, ... that is at least `size` and `least`."""
    size = max(int(size), least)
    step = max(power_of_two(size) // 8, 1)
    return -(-size // step) * step


def capacity(size: float, least: int = 1) -> int:
    """Room for `size`. Small arrays cost less to run than to compile, so come in fewer sizes."""
    size = int(np.ceil(size))
    return power_of_two(size, least) if size <= 2 * least else round_up(size)


def padded(array: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """An array whose first axis is filled up to `size`."""
    extra = np.full((size - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, extra])


def ranks(keys: np.ndarray) -> np.ndarray:
    """For each key, how many equal keys come before it."""
    order = np.argsort(keys, kind="stable")
    ordered, position = keys[order], np.arange(len(keys))
    fresh = np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(keys)]
    rank = np.empty(len(keys), np.int32)
    rank[order] = position - np.maximum.accumulate(np.where(fresh, position, 0))
    return rank


def offsets(counts: np.ndarray) -> np.ndarray:
    """Where each of several runs starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def owners(starts: np.ndarray) -> np.ndarray:
    """The run of each element: the inverse of `offsets`."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))

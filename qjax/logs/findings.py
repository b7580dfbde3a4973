"""What reading a log turns up: notes, doubts and faulty rows, gathered for one message."""

from collections.abc import Callable, Sequence

import numpy as np

from qjax.errors import InputError, warn

MAX_NAMED = 20  # for each kind of fault


class Findings:
    """The notes, warnings and faults of one reading of `source`."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.notes: list[str] = []
        self.aside = ""  # what a message needs said about the numbers of its rows
        self.offers: dict[
            str, object
        ] = {}  # keywords of `read_log` that a doubt all but insists on
        self._doubts: list[str] = []
        self._faults: list[tuple[list[str], str]] = []

    @property
    def faulty(self) -> bool:
        """Whether any fault has been recorded."""
        return bool(self._faults)

    def note(self, sentence: str) -> None:
        """Record how something was read."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        """Record a note that also becomes a warning, once the log is known to be readable."""
        self.note(sentence)
        if sentence not in self._doubts:
            self._doubts.append(sentence)

    def doubt_spelling(self, groups: Sequence[Sequence[str]], things: str) -> None:
        """Point out groups of names that are probably meant to be one."""
        for names in groups[:3]:
            self.doubt(
                f"{listing([quote(name) for name in names])} are read as different {things}. If "
                "they are one, spell them alike."
            )

    def error(self, message: str) -> InputError:
        """An error about the file as a whole."""
        return InputError(f"{self.source}: {message} {self.aside}".rstrip())

    def fault(
        self, faulty: np.ndarray, rows: np.ndarray, say: Callable[[int], str], remedy: str
    ) -> None:
        """Record a fault of each item that the mask `faulty` marks; `say` words that of one."""
        items = np.flatnonzero(faulty)
        if not len(items):
            return
        items = items[np.argsort(rows[items], kind="stable")]
        lines = [f"row {rows[item]}: {say(item)}" for item in items[:MAX_NAMED].tolist()]
        if len(items) > MAX_NAMED:
            lines.append(f"and {len(items) - MAX_NAMED:,} more like these.")
        self._faults.append((lines, remedy))

    def settle(self) -> None:
        """Raise one `InputError` for all the faults so far, if there are any."""
        if not self.faulty:
            return
        if len(self._faults) == 1 and len(self._faults[0][0]) == 1:
            (line,), remedy = self._faults[0]
            raise self.error(f"{line} {remedy}")
        blocks = ("".join(f"\n  {x}" for x in lines) + f"\n{fix}" for lines, fix in self._faults)
        raise self.error("these rows need mending." + "".join(blocks))

    def warn(self) -> None:
        """Raise the doubts as warnings."""
        for sentence in self._doubts:
            warn(f"{self.source}: {sentence}")


def quote(value: object) -> str:
    """A cell or a name for a message: in quotes, without control characters, and short."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[object] | np.ndarray, most: int = 8) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as `1 task` or `1,200 tasks`."""
    plural = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{plural}"


def rows_named(rows: Sequence[int] | np.ndarray) -> str:
    """`row 4` or `rows 4, 9`."""
    return f"row{'s' * (len(rows) > 1)} {listing(rows)}"

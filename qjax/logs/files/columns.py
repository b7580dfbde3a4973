"""Finding the header of a table, and which of its columns plays which role."""

import difflib
import re
from collections.abc import Mapping, Sequence

from qjax.logs.cells import fold
from qjax.logs.findings import Findings, listing, quote
from qjax.logs.options import ROLES

MAX_COLUMNS = 20_000
HEADER_ROWS = 200  # how far down the header may be

_NEEDED = {"task": ("arrival", "departure"), "event": ("task", "time", "event")}
_OPTIONAL = {
    "task": ("realization", "task", "class", "date"),
    "event": ("realization", "class", "station", "date"),
}
# Only ever offered: a guess at a role that went wrong would give a wrong answer in silence.
_LIKELY = {
    "realization": r"reali[sz]|^(session|shift|replicat\w+|run|day)( ?(id|no|number))?$|^date$",
    "task": r"task|\bid$|customer|patient|job|ticket|request|case",
    "class": r"class|categor|^type$",
    "arrival": r"arriv|\bin$|enter|created|opened|received|start",
    "departure": r"depart|\bout$|exit|le(ft|ave)|closed|finish|complet|done|end$",
    "time": r"time|stamp|^t$",
    "event": r"event|action|kind",
    "station": r"station|node|queue",
}


class Columns:
    """Matches headers to roles. `wanted` maps further headers to whether they must exist."""

    def __init__(
        self, given: Mapping[str, str] | None, wanted: Mapping[str, bool], findings: Findings
    ) -> None:
        self.given, self.wanted, self.findings = dict(given or {}), wanted, findings
        self.headers: dict[str, str] = {}  # by role, once assigned

    def fits(self, header: Sequence[str]) -> bool:
        """Whether a row names all the columns of either shape."""
        return any(set(needed) <= self._found(header).keys() for needed in _NEEDED.values())

    def find_header(self, rows: Sequence[Sequence[str]]) -> int | None:
        """The index of the first row that `fits`."""
        return next((index for index, row in enumerate(rows) if self.fits(row)), None)

    def likeness(self, row: Sequence[str]) -> tuple[int, int]:
        """How much a row that does not fit resembles a header."""
        words = sum(bool(re.match(r"[^\W\d]", cell)) for cell in row)
        return len(self._found(row)), words

    def assign(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each role, and of each wanted column under `servers:NAME`."""
        if len(header) > MAX_COLUMNS:
            raise self.findings.error(
                f"it has {len(header):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Keep only those that qjax reads."
            )
        found = self._found(header)
        for role, name in self.given.items():
            if name and role not in found:
                raise self._absent(name, f"--column {role}={name} asks for", header)
        shape = self._shape(found, header)
        roles = (*_NEEDED[shape], *_OPTIONAL[shape])
        for role in (role for role, name in self.given.items() if name and role not in roles):
            raise self.findings.error(
                f"a table with one row for each {shape} has no use for --column {role}. Drop it."
            )
        found = {role: at for role, at in found.items() if role in roles}
        for name, needed in self.wanted.items():
            if at := _positions(name, header):
                found[f"servers:{name}"] = at
            elif needed:
                raise self._absent(name, "the model's `servers` asks for", header)
        for at in (at for at in found.values() if len(at) > 1):
            raise self.findings.error(
                f"columns {listing([i + 1 for i in at])} are all called {quote(header[at[0]])}. "
                "Rename or remove all but one."
            )
        positions = {role: at[0] for role, at in found.items()}
        self.headers = {role: header[at] for role, at in positions.items()}
        self._check_shared(positions, header)
        self._remark(positions, roles, header)
        return positions

    def _found(self, header: Sequence[str]) -> dict[str, list[int]]:
        found = {role: _positions(name, header) for role, name in self.given.items() if name}
        taken = {index for at in found.values() for index in at}
        for index, cell in enumerate(header):
            role = _key(cell).replace("realisation", "realization")
            if role in ROLES and role not in self.given and (index not in taken or role == "date"):
                found.setdefault(role, []).append(index)
        for role, at in found.items():
            found[role] = [i for i in at if header[i] == self.given.get(role, role)] or at
        return {role: at for role, at in found.items() if at}

    def _shape(self, found: Mapping[str, list[int]], header: Sequence[str]) -> str:
        marks = {"task": {"arrival", "departure"}, "event": {"time", "event"}}
        stated = {role for role, name in self.given.items() if name}
        shapes = [shape for shape in marks if marks[shape] & stated] or list(marks)
        whole = [shape for shape in shapes if set(_NEEDED[shape]) <= found.keys()]
        if len(whole) == 1:
            return whole[0]
        if whole:
            raise self.findings.error(
                "it has both arrival and departure columns and time and event columns. Choose "
                "one pair, by naming just one of its columns: --column arrival=NAME or "
                "--column event=NAME."
            )
        guesses = {role: _guess(role, header) for role in _LIKELY}
        shape = max(
            shapes,
            key=lambda s: (len(marks[s] & found.keys()), sum(bool(guesses[r]) for r in marks[s])),
        )
        lacking = [role for role in _NEEDED[shape] if role not in found]
        options = " ".join(column_option(role, guesses[role] or "NAME") for role in lacking)
        raise self.findings.error(
            f"no column is called {' or '.join(map(repr, lacking))}. {_headers(header)} A log "
            "needs arrival and departure (one row a task), or task, time and event (one row an "
            f"event). Name yours, as in {options}."
        )

    def _absent(self, name: str, asker: str, header: Sequence[str]) -> Exception:
        nearest = difflib.get_close_matches(name, header, n=1)
        offer = f"Did you mean {quote(nearest[0])}?" if nearest else "Name one of them."
        return self.findings.error(
            f"there is no column {quote(name)}, which {asker}. {_headers(header)} {offer}"
        )

    def _check_shared(self, positions: Mapping[str, int], header: Sequence[str]) -> None:
        for role in ("arrival", "departure", "time", "event"):
            for other, at in positions.items():
                if other != role and at == positions.get(role) and other not in ("task", "date"):
                    raise self.findings.error(
                        f"the column {quote(header[at])} cannot be both {role} and {other}. "
                        "Mend the --column options."
                    )

    def _remark(
        self, positions: Mapping[str, int], roles: Sequence[str], header: Sequence[str]
    ) -> None:
        unused = [name for at, name in enumerate(header) if name and at not in positions.values()]
        for role, at in positions.items():
            if role != "date":
                self.findings.note(
                    f"Column {quote(header[at])} is read as {role.partition(':')[0]}."
                )
        if unused:
            self.findings.note(f"Ignored columns: {listing([quote(n) for n in unused], 12)}.")
        for role in ("realization", "class", "station"):
            if role in roles and role not in positions and role not in self.given:
                typos = [n for n in unused if difflib.get_close_matches(_key(n), [role], 1, 0.75)]
                if name := typos[0] if typos else _guess(role, unused):
                    # Runs that are read as one pile up on each other, and no later check tells.
                    loud = bool(typos) or role == "realization"
                    (self.findings.doubt if loud else self.findings.note)(
                        f"No column is read as {role}. If {quote(name)} is, add "
                        f"{column_option(role, name)}{f'; if not, --column {role}=' * loud}."
                    )


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", fold(name)).strip("#%\"' ")


def _positions(name: str, header: Sequence[str]) -> list[int]:
    key = _key(name)
    exact = [i for i, cell in enumerate(header) if cell == name]
    return exact or [i for i, cell in enumerate(header) if key and _key(cell) == key]


def _guess(role: str, header: Sequence[str]) -> str | None:
    for pattern in _LIKELY[role].split("|", 1)[0], _LIKELY[role]:
        for name in header:
            if re.search(pattern, _key(name)):
                return name
    return next(iter(difflib.get_close_matches(role, header, n=1, cutoff=0.75)), None)


def column_option(role: str, name: str) -> str:
    """The option that maps a role, as a shell takes it."""
    plain = re.fullmatch(r"[\w.-]*", name)
    return f"--column {role}={name}" if plain else f"--column {quote(f'{role}={name}')}"


def _headers(header: Sequence[str]) -> str:
    return f"Its columns are {listing([quote(name) for name in header if name], 20)}."

"""Which column of a table plays which role."""

import difflib
import re
from collections.abc import Mapping, Sequence
from itertools import chain

from qjax.logs.cells import fold
from qjax.logs.files.tools import PHASES, TOOLS
from qjax.logs.findings import Findings, listing, quote
from qjax.logs.options import DURATION_ROLES, ROLES, TIME_ROLES, Options, is_timed

MAX_COLUMNS = 20_000
LOOKS_LIKE_OUTCOMES = "looks like the outcomes"

_VISITS = ("task", "station", "departure")
# The sets of roles that make a log, and its shape, with the plainest first.
_NEEDED = {
    ("arrival", "departure"): "task",
    ("task", "time", "event"): "event",
    ("arrival", "stay"): "task",
    ("departure", "stay"): "task",
    ("arrival", "wait", "service_time"): "task",
    ("arrival", "start", "service_time"): "task",
    _VISITS: "visit",
    ("start", "departure"): "task",
    ("start", "service_time"): "task",
}
# A header alone gives none of these its role in a table that can be read without it.
_IF_STATED = {
    "task": ("start", "wait", "service_time", "server", "departure_date"),
    "event": ("server",),
    "visit": ("departure_date",),
    "step": ("start", "server"),
}
_TIMED = {*TIME_ROLES, *DURATION_ROLES}
_NO_VISITS = {"time", "event", *DURATION_ROLES}
_OPTIONAL = {
    "task": ("realization", "task", "class", "date"),
    "event": ("realization", "class", "station", "date"),
    "visit": (
        *("realization", "class", "arrival", "start", "date", "server"),
        *("aside:next", "aside:work"),
    ),
    "step": ("realization", "task", "class", "date", "arrival", "departure"),
}
# Only ever offered, or marked as a guess by `init`: one that went wrong would do so in silence.
LIKELY = {
    "realization": r"reali[sz]|^(session|shift|replicat\w+|run|day)( ?(id|no|number))?$|^date$",
    "task": r"task|\bid$|customer|patient|job|ticket|request|case",
    "class": r"class|categor|^type$",
    "arrival": r"arriv|submit|\bin$|enter|created|opened|received|start",
    "departure": r"depart|\bout$|exit|le(ft|ave)|closed|finish|complet|done|end$",
    # A "duration" is as often that of the service alone.
    "stay": r"stay|sojourn|latency|^los$|(finish|clos|complet|end)\w* after$",
    "time": r"time|stamp|^t$",
    "event": r"event|action|kind",
    "station": r"station|node|queue",
}
OUTCOMES = r"outcome|^(call )?result$|disposition|abandon|hung|hang ?up"
SERVERS = (
    r"^(server|agent|clerk|staff|operator|worker|teller|lane|counter|till|resource|"
    r"doctor|served by)( ?(id|no|number|name))?$"
)
STARTS = r"^(?!case:|@@)(.*[^a-z])?(start(ed)?|beg[ai]ns?|called|answer(ed)?)(time|date|[^a-z]|$)"


class Columns:
    """Matches headers to roles. `wanted` maps further headers to whether they must exist.

    A column under `aside:` has no role, but may tell how the others are to be read.
    """

    def __init__(self, options: Options, wanted: Mapping[str, bool], findings: Findings) -> None:
        self.given, self.findings = dict(options.columns or {}), findings
        self.further = {f"servers:{name}": needed for name, needed in wanted.items()}
        self.further |= {f"skip:{name}": True for name in options.skip or ()}
        self.outcomes = (options.gave_up, options.turned_away) != (None, None)
        self.headers: dict[str, str] = {}  # by role, once assigned
        self.unused: list[str] = []  # likewise
        self.stated = {role for role, name in self.given.items() if name}
        self.given_names = {self.given[role] for role in self.stated}
        numbers = {role: _number(name) for role, name in self.given.items() if _number(name)}
        steps = tuple(role for role, name in self.given.items() if name and "@" in role)
        self.shapes = {steps: "step"} if steps else _NEEDED
        whole = any(numbers.keys() >= set(needed) for needed in self.shapes)
        # The positions of the times, if numbers alone name all the columns of a log.
        self.numbered = sorted(numbers[role] - 1 for role in numbers if whole and is_timed(role))

    def fit(self, header: Sequence[str]) -> int:
        """How well a row names the columns of a log: 0 if not, and most for the plainest kinds."""
        ranks = [
            1 if needed == _VISITS else 2 + set(needed).isdisjoint(DURATION_ROLES)
            for needed in self._fitting(self._found(header, self.given))
        ]
        return max(ranks) if ranks else int(bool(self._tool(header) or self._steps_in(header)))

    def _steps_in(self, header: Sequence[str]) -> dict[str, str]:
        """The headers that are themselves the roles of steps, unless such roles were given."""
        steps = (re.fullmatch(r"(?i)(arrival|start|departure)@([^@:]+)", name) for name in header)
        own = {f"{step[1].lower()}@{step[2]}": step[0] for step in steps if step}
        return own if self.shapes is _NEEDED and not self.stated & _NO_VISITS else {}

    def _fitting(self, found: Mapping[str, list[int]]) -> list[tuple[str, ...]]:
        """With starts and no arrivals, a table is read only if its starts were named."""
        whole = (needed for needed in self.shapes if found.keys() >= set(needed))
        return [needed for needed in whole if needed[0] != "start" or "start" in self.stated]

    def _tool(self, header: Sequence[str]) -> tuple[str, dict[str, str]] | None:
        """The tool whose standard headers these are, and the roles that it adds to those given."""
        keys = {header_key(name): name for name in reversed(header)}
        for tool in TOOLS if self.shapes is _NEEDED and not self.stated & _NO_VISITS else ():
            roles = {**tool.needed, **tool.optional}.items()
            own = {role: keys[n] for role, names in roles for n in reversed(names) if n in keys}
            taken = {role: name for role, name in own.items() if name not in self.given_names}
            if all((taken | self.given).get(role) for role in tool.needed):
                return tool.name, taken
        return None

    def may_use(self, name: str) -> bool:
        """Whether a column of this name could be read, whatever the others are called."""
        asked = [*self.given.values(), *(role.partition(":")[2] for role in self.further)]
        standard = [n for t in TOOLS for h in (t.needed, t.optional) for n in chain(*h.values())]
        known = map(header_key, [*ROLES, "realisation", *PHASES, *standard, *asked])
        return any(map(_number, asked)) or header_key(name) in known

    def likeness(self, row: Sequence[str]) -> tuple[int, int]:
        """How much a row that does not fit resembles a header."""
        words = sum(bool(re.match(r"[^\W\d]", cell)) for cell in row)
        return len(self._found(row, self.given)), words

    def assign(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each role, and of further columns under `servers:NAME` or `skip:NAME`."""
        check_width(len(header), self.findings)
        found = self._found(header, self.given)
        if (steps := self._steps_in(header)) and not self._fitting(found):
            self.given, self.shapes = self.given | steps, {tuple(steps): "step"}
            found = self._found(header, self.given)
        elif steps:
            step = column_option(*next(iter(steps.items())))
            self.findings.doubt(f"Its columns of steps are ignored. Name each, as in {step}.")
        if tool := not self._fitting(found) and self._tool(header):
            self.findings.note(f"It has the standard headers of {tool[0]}.")
            own = {role: name for role, name in tool[1].items() if role not in found}
            found = self._found(header, own | self.given)
        for role, name in self.given.items():
            if name and role not in found:
                raise self._absent(name, f"--column {role}={name} asks for", header)
        needed = _VISITS if tool else self._needed(found, header)
        shape, station = self.shapes[needed], found.get("station", [])
        roles = (*needed, *_OPTIONAL[shape], *self._further_roles(needed))
        if self.outcomes or "outcome" in self.stated:
            roles += ("outcome",)
            if "outcome" not in {*found, *self.given} and (at := _positions("record type", header)):
                found["outcome"] = at
        repeating = needed == ("arrival", "departure") and len(station) == 1 and "task" in found
        # These count if the rows prove to be visits.
        held = {
            f"aside:{r}": found[r] for r in ("start", "server") if r in found and r not in roles
        }
        for role in (role for role in self.given if role in self.stated and role not in roles):
            raise self._unused(role, needed)
        found = {role: at for role, at in found.items() if role in roles}
        if shape == "step" and not any(role.startswith(("arrival", "start")) for role in found):
            raise self.findings.error(
                "no column tells when tasks arrived. Name one with "
                f"{column_option('arrival', _guess('arrival', header) or 'NAME')}."
            )
        if repeating:
            found |= {"aside:station": station, **held}
        if shape == "visit" or "aside:station" in found:
            phases = (at for at, name in enumerate(header) if header_key(name) in PHASES)
            found |= {f"aside:phase {header_key(header[at])}": [at] for at in phases}
        for role, required in self.further.items():
            kind, _, name = role.partition(":")
            if at := _positions(name, header):
                found[role] = at
            elif required:
                asker = "--skip" if kind == "skip" else "the model's `servers`"
                raise self._absent(name, f"{asker} asks for", header)
        for at in (at for at in found.values() if len(at) > 1):
            raise self.findings.error(
                f"columns {listing([i + 1 for i in at])} are all called {quote(header[at[0]])}. "
                "Rename or remove all but one."
            )
        positions = {role: at[0] for role, at in found.items()}
        self.headers = {role: header[at] for role, at in positions.items()}
        self.unused = [name for at, name in enumerate(header) if at not in positions.values()]
        self._check_shared(positions, header)
        self._remark(positions, roles, header)
        self._remark_on_starts(positions, shape)
        self._remark_on_outcomes(positions)
        return positions

    def _further_roles(self, needed: tuple[str, ...]) -> list[str]:
        """Those that were stated. One column is enough to tell when a service started."""
        stated = [role for role in _IF_STATED[self.shapes[needed]] if role in self.stated]
        telling = [role for role in stated if is_timed(role) and role not in needed]
        spare = telling[0 if {"start", "wait"} & set(needed) else 1 :]
        return [role for role in stated if role not in spare]

    @staticmethod
    def _found(header: Sequence[str], given: Mapping[str, str]) -> dict[str, list[int]]:
        found = {role: _positions(name, header) for role, name in given.items() if name}
        taken = {index for at in found.values() for index in at}
        for index, cell in enumerate(header):
            role = header_key(cell).replace("realisation", "realization").replace(" ", "_")
            if role in ROLES and role not in given and (index not in taken or role == "date"):
                found.setdefault(role, []).append(index)
        for role, at in found.items():
            found[role] = [i for i in at if header[i] == given.get(role, role)] or at
        return {role: at for role, at in found.items() if at}

    def _needed(self, found: Mapping[str, list[int]], header: Sequence[str]) -> tuple[str, ...]:
        """The set of roles that the table is read by."""
        if self.shapes is not _NEEDED:
            return next(iter(self.shapes))
        marks = {"task": _TIMED - {"time"}, "event": {"time", "event"}}
        shapes = [shape for shape in marks if marks[shape] & self.stated] or list(marks)
        whole = [needed for needed in self._fitting(found) if _NEEDED[needed] in shapes]
        if "arrival" in found:
            whole = [needed for needed in whole if needed[0] != "start"]
        as_events = self.stated & marks["event"] or ("task", "time", "event") in whole
        if not as_events and ("station" in self.stated or (not whole and "station" in found)):
            if found.keys() >= set(_VISITS):
                return _VISITS
            shapes, whole = ["visit"] if "station" in self.stated else shapes, []
        marks["visit"] = {"departure"}
        plain = [needed for needed in whole if set(needed).isdisjoint(DURATION_ROLES)]
        if len(plain) > 1 and "start" not in self.stated:
            raise self.findings.error(
                "it has both arrival and departure columns and time and event columns. Choose "
                "one pair, by naming just one of its columns: --column arrival=NAME or "
                "--column event=NAME."
            )
        if whole:
            return max(whole, key=self._stated_times)
        guesses = {role: _guess(role, header) for role in LIKELY}
        if guesses["stay"] and guesses["departure"] in (None, guesses["stay"]):
            guesses["departure"] = None
        needed = max(
            (n for n, shape in _NEEDED.items() if shape in shapes and "start" not in n),
            key=lambda needed: (
                len(marks[_NEEDED[needed]] & set(needed) & found.keys()),
                sum(bool(guesses.get(role)) for role in marks[_NEEDED[needed]] & set(needed)),
            ),
        )
        if needed == _VISITS:
            guesses["departure"] = guesses["departure"] or guesses["time"]
        lacking = [role for role in needed if role not in found]
        options = " ".join(column_option(role, guesses.get(role) or "NAME") for role in lacking)
        by_number = " With no header, count the columns, as in --column 'arrival=#1'."
        by_number *= not found
        raise self.findings.error(
            f"no column is called {' or '.join(map(repr, lacking))}. {_headers(header)} A log "
            "needs arrival and departure (one row a task; a stay, the whole time between them, may "
            "stand for either), task, time and event (one row an event), or task, station and "
            f"departure (one row a visit). Name yours, as in {options}.{by_number}"
        )

    def _stated_times(self, needed: tuple[str, ...]) -> int:
        return len(self.stated & _TIMED & {*needed, *self._further_roles(needed)})

    def _unused(self, role: str, needed: Sequence[str]) -> Exception:
        shape, remedy = self.shapes[tuple(needed)].replace("step", "task"), "Drop it."
        if role == "stay" and needed == ("arrival", "departure"):
            remedy = "Drop it, or set the departures aside with --column departure=."
        return self.findings.error(
            f"a table with one row for each {shape}, read by {', '.join(needed)}, has no use for "
            f"--column {role}. {remedy}"
        )

    def _absent(self, name: str, asker: str, header: Sequence[str]) -> Exception:
        nearest = difflib.get_close_matches(name, header, n=1)
        offer = f"Did you mean {quote(nearest[0])}?" if nearest else "Name one of them."
        return self.findings.error(
            f"there is no column {quote(name)}, which {asker}. {_headers(header)} {offer}"
        )

    def _check_shared(self, positions: Mapping[str, int], header: Sequence[str]) -> None:
        for role in (role for role in positions if is_timed(role) or role == "event"):
            for other, at in positions.items():
                harmless = other in (role, "task", "date") or other.startswith(("skip:", "aside:"))
                # One time may end a step and begin the next.
                harmless |= "@" in role + other and is_timed(other) and _may_meet(role, other)
                harmless |= {role, other} == {"arrival", "start"}
                if at == positions[role] and not harmless:
                    raise self.findings.error(
                        f"the column {quote(header[at])} cannot be both {role} and {other}. "
                        "Mend the --column options."
                    )

    def _remark(
        self, positions: Mapping[str, int], roles: Sequence[str], header: Sequence[str]
    ) -> None:
        silent = ("aside:phase", "aside:work")
        used = {at for role, at in positions.items() if not role.startswith(silent)}
        unused = [name for at, name in enumerate(header) if name and at not in used]
        for role, at in positions.items():
            if role != "date" and not role.startswith(("skip:", "aside:")):
                self.findings.note(
                    f"Column {quote(header[at])} is read as {role.partition(':')[0]}."
                )
        if unused:
            self.findings.note(f"Ignored columns: {listing([quote(n) for n in unused], 12)}.")
        opened = "arrival" in {*positions, *self.given} or "start" in positions
        if roles[: len(_VISITS)] == _VISITS and not opened:
            others = [n for n in unused if not re.match(f"case:|@@|{STARTS}", header_key(n))]
            if name := _guess("arrival", others) or _guess("time", others):
                self.findings.doubt(
                    f"No column is read as arrival, so each task's first row is only its arrival. "
                    f"If {quote(name)} tells when each visit began, add "
                    f"{column_option('arrival', name)}; if not, --column arrival=."
                )
        for role in ("realization", "class", "station"):
            if role in roles and role not in positions and role not in self.given:
                typos = [
                    n for n in unused if difflib.get_close_matches(header_key(n), [role], 1, 0.75)
                ]
                if name := typos[0] if typos else _guess(role, unused):
                    # Runs that are read as one pile up on each other, and no later check tells.
                    loud = bool(typos) or role == "realization"
                    (self.findings.doubt if loud else self.findings.note)(
                        f"No column is read as {role}. If {quote(name)} is, add "
                        f"{column_option(role, name)}{f'; if not, --column {role}=' * loud}."
                    )

    def _remark_on_starts(self, positions: Mapping[str, int], shape: str) -> None:
        name = next((name for name in self.unused if re.match(STARTS, header_words(name))), None)
        roles = {role.partition("@")[0] for role in (*positions, *self.given)}
        if name is None or roles & {"start", "wait", "service_time"}:
            return
        if shape != "event":
            self.findings.doubt(
                starts_unread(name, "start@STATION" if shape == "step" else "start")
            )

    def _remark_on_outcomes(self, positions: Mapping[str, int]) -> None:
        name = next((name for name in self.unused if re.search(OUTCOMES, header_words(name))), None)
        if name and "outcome" not in {*positions, *self.given}:
            self.findings.doubt(
                f"Column {quote(name)} {LOOKS_LIKE_OUTCOMES}, but is not read, so "
                "every task counts "
                "as served. If some gave up or were turned away, add "
                f"{column_option('outcome', name)} "
                "with --gave-up VALUE or --turned-away VALUE; if not, --column outcome=."
            )

    def remark_on_servers(self) -> None:
        """For a model of varying servers, whose names would tell how well staffed a day was."""
        aside = [name for role, name in self.headers.items() if role == "aside:server"]
        names = aside + [name for name in self.unused if re.match(SERVERS, header_words(name))]
        if names and "server" not in self.given:
            self.findings.doubt(
                f"Column {quote(names[0])} looks like who served, but is not read, so a day's "
                f"staffing is judged by its arrivals. If it is, add "
                f"{column_option('server', names[0])}; if not, --column server=."
            )


def starts_unread(header: str, role: str = "start") -> str:
    """The warning of a column that was given no role."""
    return (
        f"Column {quote(header)} looks like the starts of service, but is not read, so waits may "
        f"come out short. If it is, add {column_option(role, header)}; if not, --column start=."
    )


def check_width(count: int, findings: Findings) -> None:
    if count > MAX_COLUMNS:
        raise findings.error(
            f"it has {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Keep only those that qjax reads."
        )


def _may_meet(one: str, other: str) -> bool:
    """Whether two roles of a table of steps can be one moment."""
    (side, _, station), (other_side, _, other_station) = one.partition("@"), other.partition("@")
    if "start" in (side, other_side):
        return station != other_station or "arrival" in (side, other_side)
    return (side != other_side) == bool(station and other_station) and station != other_station


def header_key(name: str) -> str:
    """A header in lower case, with spaces for `_`."""
    return re.sub(r"[\s_]+", " ", fold(name)).strip("#%\"' ")


def header_words(name: str) -> str:
    """The same, with camelCase taken apart."""
    return header_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _number(name: str) -> int:
    """2 for `#2`, and 0 for any other kind of name."""
    return int(name[1:]) if re.fullmatch(r"#[0-9]{1,6}", name) else 0


def _positions(name: str, header: Sequence[str]) -> list[int]:
    key = header_key(name)
    exact = [i for i, cell in enumerate(header) if cell == name]
    if not exact and (number := _number(name)):
        return [number - 1] * (number <= len(header))
    return exact or [i for i, cell in enumerate(header) if key and header_key(cell) == key]


def _guess(role: str, header: Sequence[str]) -> str | None:
    for pattern in LIKELY[role].split("|", 1)[0], LIKELY[role]:
        for name in header:
            if re.search(pattern, header_key(name)):
                return name
    return next(iter(difflib.get_close_matches(role, header, n=1, cutoff=0.75)), None)


def column_option(role: str, name: str) -> str:
    """The option that maps a role, as a shell takes it."""
    plain = re.fullmatch(r"[\w.-]*", name)
    return f"--column {role}={name}" if plain else f"--column {quote(f'{role}={name}')}"


def _headers(header: Sequence[str]) -> str:
    return f"Its columns are {listing([quote(name) for name in header if name], 20)}."

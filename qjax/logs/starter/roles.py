"""Guesses at the role of each column, from its header and its contents.

Where several columns would do, none is chosen, and the reading then asks.
"""

import re
from typing import Any

import numpy as np

from qjax.logs.cells import look_up
from qjax.logs.files.columns import LIKELY, SERVERS, STARTS, header_key, header_words
from qjax.logs.log import EVENT_NAMES
from qjax.logs.options import DURATION_ROLES, DURATION_UNITS, Options, is_timed
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.durations import unit_in_header
from qjax.logs.stamps.parse import DATETIME, NUMBER, TIME_OF_DAY
from qjax.logs.starter.day import outcomes_among
from qjax.logs.starter.survey import Column, Survey

_WORDS = LIKELY | {
    "realization": r"reali[sz]|^(session|shift|replicat\w+|run|day)( ?(id|no|number))?$",
    "task": LIKELY["task"] + r"|^(no|nr|number|name)$|call ?id|order",
    "class": r"class|categor|^type$|priority|acuity",
    "station": LIKELY["station"] + "|activity|step|stage|department",
    "server": SERVERS,
    "arrival": r"arriv|submit|\bin$|enter|creat|open|receiv|came|taken|admi[st]|queued|issued|join",
    "start": STARTS + r"|seen|picked",
    "departure": LIKELY["departure"] + r"|\bend|discharg|resolv|went",
    "stay": LIKELY["stay"] + r"|total|response|resolution",
    "wait": r"wait|queue.?time|(answer|start|call)\w* after$",
    "service_time": r"(serv|talk|handl|run|process)\w*.?(time|dur)|^service$",
    "duration": r"duration|elapsed|length",
}
_NO_TIME = r"inter.?arr|birth|dob|\bdue\b|deadline|code|size|bytes|\bcount\b|number|queue.?length"
_STEP = r"^(?:(.+?)[ _.-]+({0})|({0})[ _.-]+(.+?))(?:[ _.-]+(?:time|at))?$"
_SIDES = {"start": "start|started|begin", "departure": "end|ended|done|finish|left"}
_NO_STATION = r"[:@]|^(queue|wait\w*|call|case|ticket|visit|job|time)$"
_MOST_CLASSES, _MOSTLY, _EPOCH = 20, 0.95, 1e8


def propose(survey: Survey, options: Options) -> dict[str, Any]:
    """Keywords of `read_log` for what the options and the standard headers leave open."""
    guesser = _Guesser(survey, options)
    if not survey.roles:
        guesser.find_the_times()
    guesser.find_the_start()
    words = guesser.find_the_outcomes() if not (options.gave_up or options.turned_away) else {}
    guesser.find_the_names()
    found: dict[str, Any] = ({"columns": guesser.guesses} if guesser.guesses else {}) | words
    lengths = [name for role, name in guesser.guesses.items() if role in DURATION_ROLES]
    units = {unit_in_header(name) or guesser.unit for name in lengths}
    clocked = any(column.clock != NUMBER for column in guesser.times())
    if len(units) == 1 and all(units) and clocked and not options.duration_unit:
        found["duration_unit"] = units.pop()
    return found


def _suits(column: Column, role: str) -> bool:
    words = header_words(column.header)
    barred = (is_timed(role) or role == "duration") and re.search(_NO_TIME, words)
    return bool(re.search(_WORDS[role], words)) and not barred


def _lag(earlier: Column, later: Column) -> np.ndarray:
    """[row] NaN where either is missing."""
    lag = later.times - earlier.times
    return np.asarray(lag + DAY * ((lag < -DAY / 2) & (later.clock == TIME_OF_DAY)))


def _mostly(margin: np.ndarray) -> bool:
    """Whether nearly all that are known are 0 or more."""
    known = margin[~np.isnan(margin)]
    return len(known) > 0 and bool((known >= 0).mean() >= _MOSTLY)


def _precedes(earlier: Column, later: Column) -> bool:
    return earlier.clock == later.clock and _mostly(_lag(earlier, later))


def _is_date(column: Column) -> bool:
    midnight = column.clock == DATETIME and not np.nansum(column.times % DAY)
    return midnight and not re.search(_NO_TIME, header_key(column.header))


def _runs_on(column: Column) -> bool:
    """Whether plain numbers rise from row to row as times do, and not as a count does."""
    steps = np.diff(column.times[~np.isnan(column.times)])
    return bool(len(steps) and (steps > 0).mean() > 0.65 and (steps == 1).mean() < 0.9)


def _only(columns: list[Column]) -> list[Column]:
    return columns if len(columns) == 1 else []


class _Guesser:
    def __init__(self, survey: Survey, options: Options) -> None:
        self.columns, self.guesses, self.unit = survey.columns, dict[str, str](), ""
        self.roles = dict(options.columns or {})
        self.roles |= {role.removeprefix("aside:"): name for role, name in survey.roles.items()}

    def column(self, role: str) -> Column | None:
        name = self.roles.get(role) or "\0"
        numbered = {f"#{at}": column for at, column in enumerate(self.columns, 1)}
        own = (c for c in self.columns if header_key(c.header) == header_key(name))
        return next(own, numbered.get(name))

    def times(self) -> list[Column]:
        roles = (role for role in self.roles if is_timed(role) and role not in DURATION_ROLES)
        return [column for column in map(self.column, roles) if column]

    def free(self, role: str = "", among: list[Column] | None = None) -> list[Column]:
        """The columns with no role, whose headers suit this one."""
        taken = {column.header for column in map(self.column, self.roles) if column}
        left = (c for c in (self.columns if among is None else among) if c.header not in taken)
        return [c for c in left if c.words and (not role or _suits(c, role))]

    def names(self, role: str) -> list[Column]:
        return [column for column in self.free(role) if column.clock in ("", NUMBER)]

    def give(self, role: str, candidates: list[Column]) -> None:
        if candidates and role not in self.roles:
            self.roles[role] = self.guesses[role] = candidates[0].header

    def find_the_times(self) -> None:
        words = [*EVENT_NAMES, "complete"]
        self.give("event", [c for c in self.free() if (look_up(c.words, words)[:-1] >= 0).all()])
        tasks = [task for task in (self.column("task"), *self.names("task")) if task][:1]
        stations = [column for column in self.names("station") if len(column.words) > 1]
        if tasks and ("event" in self.roles or (stations and not self._is_unique(tasks[0]))):
            self.give("task", tasks)
            self.give("station", stations)
        times = self._clock_columns()
        if "event" in self.roles:
            self.give("time", _only(times))
        elif self.roles.get("station") and len(times) == 1:
            self.give("departure", times)
        elif not self._find_steps(times):
            self._find_ends(times)

    def _clock_columns(self) -> list[Column]:
        """Those of the likeliest kind of time, earliest first."""
        timed = [
            c for c in self.free() if c.clock and not re.search(_NO_TIME, header_key(c.header))
        ]
        lengths = (*DURATION_ROLES, "duration")
        timed = [c for c in timed if c.clock == DATETIME or not any(_suits(c, r) for r in lengths)]
        ends = [c for c in timed if any(_suits(c, r) for r in ("arrival", "start", "departure"))]
        clocks = [c for c in timed if c.clock != NUMBER and not _is_date(c)]
        dates = list(filter(_is_date, ends))
        if len(dates) > 1 and all(
            c.clock == DATETIME and c.header not in _headers(ends) for c in clocks
        ):
            clocks = []
        numbers = [c for c in timed if c.clock == NUMBER]
        named = [c for c in numbers if c.header in _headers(ends) or _suits(c, "time")]
        largest = max((np.nanmax(np.abs(c.times)) for c in named), default=0)
        named = [c for c in named if np.nanmax(np.abs(c.times)) >= largest / 10]
        roles = "task", "realization", "server"
        rising = [c for c in numbers if _runs_on(c) and not any(_suits(c, r) for r in roles)]
        found = clocks or dates or named or rising or list(filter(_is_date, timed))
        return sorted(found, key=lambda c: -sum(_precedes(c, other) for other in found))

    def _find_steps(self, times: list[Column]) -> bool:
        steps = {}
        for column, side in ((column, side) for column in times for side in _SIDES):
            match = re.match(_STEP.format(_SIDES[side]), column.header, re.IGNORECASE)
            if match and not re.search(_NO_STATION, (match[1] or match[4]).lower()):
                steps[f"{side}@{match[1] or match[4]}"] = column
        if len({role.partition("@")[2] for role in steps}) < 2 or "station" in self.roles:
            return False
        for role, column in steps.items():
            self.give(role, [column])
        rest = self.free(among=times)
        self.give("arrival", [c for c in rest if all(_precedes(c, other) for other in times)])
        self.give("departure", [c for c in rest if all(_precedes(other, c) for other in times)])
        return True

    def _find_ends(self, times: list[Column]) -> None:
        ends = self.free("departure", times)
        self.give(
            "departure", _only([c for c in ends if not re.search("(?i)queue|wait", c.header)])
        )
        self.give("arrival", self.free("arrival", times))
        left, starts = self.free(among=times), self.free("start", times)
        of_service = [c for c in starts if re.search("(?i)serv|process|talk|handl", c.header)]
        if (
            "arrival" not in self.roles
            and len(left) == 1
            and (of_service or "station" in self.roles)
        ):
            self.give("start", starts)
        if "start" not in self.roles and len(left) - len(starts) <= 2:
            self.give("arrival", left)
        if came := self.column("arrival") or self.column("start"):
            later = [c for c in self.free(among=times) if _precedes(came, c)]
            self.give("departure", _only([c for c in later if not _suits(c, "start")]))
            if "departure" not in self.roles:
                self.find_the_start()
                self._find_durations()

    def _lengths(self, role: str) -> list[Column]:
        return [c for c in self.free(role) if c.clock != DATETIME and not np.nanmin([0, *c.times])]

    def _find_durations(self) -> None:
        self.give("wait", _only(self._lengths("wait")) if "start" not in self.roles else [])
        for work in _only(self._lengths("service_time")):  # A "response time" may be the wait.
            self.give(
                "wait", [c for c in self._lengths("stay") if not _mostly(c.times - work.times)]
            )
        vague = [c for c in self._lengths("duration") if not _suits(c, "stay")]
        if {"wait", "start"} & self.roles.keys():
            self.give("service_time", _only(self._lengths("service_time")))
            self.give("service_time", [] if self._lengths("stay") else _only(vague))
        if "service_time" not in self.roles:
            sole = self._lengths("") if len(self.columns) == 2 else []
            self.give("stay", _only(self._lengths("stay") + vague or sole))

    def find_the_start(self) -> None:
        came, went = self.column("arrival"), self.column("departure")
        told = {role.partition("@")[0] for role in self.roles} & {"start", "event", *DURATION_ROLES}
        steps = any("@" in role and is_timed(role) for role in self.roles)
        if told or steps or not came:
            return
        later = (c for c in self.free("start") if _precedes(came, c))
        self.give("start", _only([c for c in later if not went or _precedes(c, went)]))
        if went and not {"start", "station"} & self.roles.keys():
            self._find_a_part(_lag(came, went), came.clock == NUMBER)

    def _find_a_part(self, stay: np.ndarray, plain: bool) -> None:
        """A wait or a service time that fits within the stay, and whose unit is clear."""
        parts = {role: _only(self._lengths(role)) for role in ("wait", "service_time")}
        total = np.sum([own[0].times if own else stay * np.nan for own in parts.values()], axis=0)
        for unit in ("s", "min"):
            if _mostly(DURATION_UNITS[unit] * 1.5 - np.abs(total * DURATION_UNITS[unit] - stay)):
                self.unit = self.unit or unit
        for role, column in ((role, own[0]) for role, own in parts.items() if own):
            unit = unit_in_header(column.header) or self.unit
            scale = (
                1.0 if plain or column.clock == TIME_OF_DAY else DURATION_UNITS.get(unit, np.nan)
            )
            if (
                column.clock
                and np.all(~(column.times * scale > stay))
                and _mostly(stay - column.times * scale)
            ):
                return self.give(role, [column])

    def find_the_outcomes(self) -> dict[str, Any]:
        """The values that mean leaving unserved, by keyword."""
        stated, phases = (
            self.column("outcome"),
            [c for c in self.columns if header_key(c.header) == "record type"],
        )
        found = outcomes_among([stated] if stated else self.free()) or outcomes_among(phases)
        if found is None or self.roles.get("outcome") == "":
            return {}
        self.give("outcome", [column for column in self.columns if column.header == found[0]])
        return found[1]

    def find_the_names(self) -> None:
        rows = len(self.columns[0].codes) if self.columns else 0
        whole = [c for c in self.columns if (c.codes >= 0).all() and 2 * len(c.words) <= rows]
        runs = [c for c in self.free("realization", whole) if self._parts_runs(c)]
        if any(column.clock == TIME_OF_DAY for column in self.times()):
            dates = list(filter(_is_date, self.free()))
            if ends := _only(self.free("departure", dates)):
                self.give("date", _only([c for c in dates if c is not ends[0]]))
                self.give("departure_date", ends if "date" in self.roles else [])
            elif len(dates := [c for c in (*dates, self.column("date")) if c]) == 1:
                runs += [c for c in dates if c.header in _headers(whole) and len(c.words) > 1]
                self.give("date", [] if runs else dates)
        self.give("realization", runs)
        if not {"station", "event"} & self.roles.keys():
            self.give("task", list(filter(self._is_unique, self.names("task"))))
        few = [c for c in self.free("class", whole) if 1 < len(c.words) <= _MOST_CLASSES]
        self.give("class", list(filter(self._keeps_to_its_task, few)))
        self.give("server", self.names("server"))

    def _parts_runs(self, column: Column) -> bool:
        """Runs on one calendar follow each other. Those with clocks of their own are not mixed."""
        for time in self.times()[:1]:
            if time.clock == DATETIME or np.nanmin(time.times) > _EPOCH:
                codes = column.codes[np.argsort(time.times)][: np.isfinite(time.times).sum()]
                return bool(np.count_nonzero(np.diff(codes)) < len(column.words))
        plainly = re.search("reali[sz]|replicat|run|day", header_key(column.header))
        return bool(plainly or np.count_nonzero(np.diff(column.codes)) < len(column.words))

    def _keys(self, column: Column) -> np.ndarray:
        run = self.column("realization") or next(
            filter(self._parts_runs, self.free("realization")), None
        )
        return np.asarray(column.codes + (len(column.words) + 1) * (run.codes if run else 0))

    def _is_unique(self, column: Column) -> bool:
        return len(np.unique(self._keys(column))) == len(column.codes)

    def _keeps_to_its_task(self, column: Column) -> bool:
        keys = self._keys(task) if (task := self.column("task")) else np.arange(len(column.codes))
        return len(np.unique(keys * len(column.words) + column.codes)) == len(np.unique(keys))


def _headers(columns: list[Column]) -> set[str]:
    return {column.header for column in columns}

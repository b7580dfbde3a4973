"""Guesses at the role of each column, from its header and its contents."""

import re
from typing import Any

import numpy as np

from qjax.logs.cells import look_up
from qjax.logs.files.columns import LIKELY, STARTS, header_key
from qjax.logs.log import EVENT_NAMES
from qjax.logs.options import Options, is_timed
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.durations import unit_in_header
from qjax.logs.stamps.parse import DATETIME, NUMBER, TIME_OF_DAY
from qjax.logs.starter.survey import Column, Survey

_WORDS = LIKELY | {
    "realization": r"reali[sz]|^(session|shift|replicat\w+|run|day)( ?(id|no|number))?$",
    "task": LIKELY["task"] + r"|^(no|nr|number|name)$|call ?id|order",
    "class": r"class|categor|^type$|priority|acuity",
    "station": LIKELY["station"] + "|activity|step|stage|department",
    "server": r"^(server|agent|clerk|staff|operator|worker|teller|lane|counter|till|resource|"
    r"doctor|served by)( ?(id|no|number|name))?$",
    "arrival": r"arriv|submit|\bin$|enter|creat|open|receiv|came|taken|admi[st]|queued|issued|join",
    "start": STARTS + r"|seen|picked|connect",
    "departure": LIKELY["departure"] + r"|\bend|discharg|resolv|went",
    "stay": LIKELY["stay"] + r"|total|response",
    "wait": r"wait|queue.?time|(answer|start|call)\w* after$",
    "service_time": r"(serv|talk|handl|run|process)\w*.?(time|dur)|^service$",
    "duration": r"duration|elapsed|length",
}
_STEP = r"(?i)^(?:(.+?)[ _.-]+({0})|({0})[ _.-]+(.+?))(?:[ _.-]+(?:time|at))?$"
_SIDES = {"start": "start|started|begin", "departure": "end|ended|done|finish|left"}
_MOST_CLASSES, _MOSTLY = 20, 0.95


def propose(survey: Survey, options: Options) -> dict[str, Any]:
    """Keywords of `read_log` for what the options and the standard headers leave open."""
    guesser = _Guesser(survey, options)
    if not survey.roles:
        guesser.find_the_times()
    guesser.find_the_rest()
    found: dict[str, Any] = {"columns": guesser.guesses} if guesser.guesses else {}
    lengths = [h for role, h in guesser.guesses.items() if role in ("stay", "wait", "service_time")]
    units, (timed, *_) = set(map(unit_in_header, lengths)), [*guesser.times(), None]
    if len(units) == 1 and all(units) and timed and timed.clock != NUMBER:
        found |= {} if options.duration_unit else {"duration_unit": units.pop()}
    return found


def _lag(earlier: Column, later: Column) -> np.ndarray:
    lag = (later.times - earlier.times)[~np.isnan(later.times - earlier.times)]
    return np.asarray(lag + DAY * ((lag < -DAY / 2) & (later.clock == TIME_OF_DAY)))


def _precedes(earlier: Column, later: Column) -> bool:
    lag = _lag(earlier, later)
    return earlier.clock == later.clock and len(lag) > 0 and bool((lag >= 0).mean() >= _MOSTLY)


def _is_date(column: Column) -> bool:
    return column.clock == DATETIME and not np.nansum(column.times % DAY)


def _runs_on(column: Column) -> bool:
    """Whether plain numbers rise from row to row as times do, and not as a count does."""
    steps = np.diff(column.times[~np.isnan(column.times)])
    rising = len(steps) > 0 and (steps > 0).mean() > 0.65
    return bool(rising and (steps == 1).mean() < 0.9)


class _Guesser:
    def __init__(self, survey: Survey, options: Options) -> None:
        self.columns, self.guesses = survey.columns, dict[str, str]()
        self.roles = dict(options.columns or {})
        self.roles |= {role.removeprefix("aside:"): name for role, name in survey.roles.items()}

    def column(self, role: str) -> Column | None:
        name = self.roles.get(role) or "\0"
        numbered = {f"#{at}": column for at, column in enumerate(self.columns, 1)}
        own = (c for c in self.columns if header_key(c.header) == header_key(name))
        return next(own, numbered.get(name))

    def times(self) -> list[Column]:
        found = (self.column(role) for role in self.roles if is_timed(role))
        return [column for column in found if column]

    def free(self, role: str = "") -> list[Column]:
        """The columns with no role, whose headers suit this one."""
        taken = {column.header for column in map(self.column, self.roles) if column}
        left = [c for c in self.columns if c.header not in taken and c.words]
        return [c for c in left if not role or re.search(_WORDS[role], header_key(c.header))]

    def give(self, role: str, candidates: list[Column]) -> None:
        if candidates and role not in self.roles:
            self.roles[role] = self.guesses[role] = candidates[0].header

    def find_the_times(self) -> None:
        names = [*EVENT_NAMES, "complete"]
        self.give("event", [c for c in self.free() if (look_up(c.words, names)[:-1] >= 0).all()])
        tasks = [c for c in self.free("task") if c.clock in ("", NUMBER)]
        tasks = [task for task in [self.column("task"), *tasks][:2] if task][:1]
        stations = [c for c in self.free("station") if c.clock in ("", NUMBER) and len(c.words) > 1]
        if tasks and ("event" in self.roles or (stations and not self._is_unique(tasks[0]))):
            self.give("task", tasks)
            self.give("station", stations)
        times = self._clock_columns()
        if "event" in self.roles:
            self.give("time", times if len(times) == 1 else [])
        elif self.roles.get("station") and len(times) == 1:
            self.give("departure", times)
        elif not self._find_steps(times):
            self._find_ends(times)

    def _clock_columns(self) -> list[Column]:
        """Those of the commonest kind of time, earliest first."""
        lengths = [
            c.header for r in ("stay", "wait", "service_time", "duration") for c in self.free(r)
        ]
        named = [c.header for r in ("arrival", "start", "departure", "time") for c in self.free(r)]
        timed = [
            c for c in self.free() if c.clock and (c.header not in lengths or c.clock == DATETIME)
        ]
        clocks = [c for c in timed if c.clock != NUMBER and not _is_date(c)]
        clocks = clocks or [c for c in timed if c.clock != NUMBER and c.header in named]
        numbers = [c for c in timed if c.clock == NUMBER]
        names = [c.header for role in ("task", "realization", "server") for c in self.free(role)]
        found = (
            clocks
            or [c for c in numbers if c.header in named]
            or [c for c in numbers if _runs_on(c) and c.header not in names]
        )
        found = found or [c for c in timed if _is_date(c)]
        return sorted(found, key=lambda c: -sum(_precedes(c, other) for other in found))

    def _find_steps(self, times: list[Column]) -> bool:
        steps = {}
        for column, side in ((column, side) for column in times for side in _SIDES):
            if match := re.match(_STEP.format(_SIDES[side]), column.header):
                steps[f"{side}@{match[1] or match[4]}"] = column
        stations = {role.partition("@")[2] for role in steps}
        if len(stations) < 2 or "station" in self.roles or re.search("[:@]", "".join(stations)):
            return False
        for role, column in steps.items():
            self.give(role, [column])
        rest = [c for c in times if c.header not in self.guesses.values()]
        self.give("arrival", [c for c in rest if all(_precedes(c, other) for other in times)])
        self.give("departure", [c for c in rest if all(_precedes(other, c) for other in times)])
        return True

    def _find_ends(self, times: list[Column]) -> None:
        def named(role: str) -> list[Column]:
            return [c for c in self.free(role) if any(c is time for time in times)]

        self.give("departure", named("departure")[-1:] if len(named("departure")) < 2 else [])
        self.give("arrival", named("arrival")[:1])
        left = [time for time in times if time.header not in self.roles.values()]
        if "arrival" not in self.roles and self.roles.get("station") and named("start"):
            self.give("start", named("start"))
        elif len(left) == 1 or len(left) - len(named("start")) <= 2:
            self.give("arrival", left[:1])
        came = self.column("arrival") or self.column("start")
        left = [time for time in times if time.header not in self.roles.values()]
        later = [
            c
            for c in left
            if came and _precedes(came, c) and c.header not in [s.header for s in named("start")]
        ]
        self.give("departure", later if len(later) == 1 else [])
        if came and "departure" not in self.roles:
            self._find_start(named("start"))
            self._find_durations(came)

    def _find_durations(self, came: Column) -> None:
        def lengths(role: str) -> list[Column]:
            own = self.free(role)
            return [c for c in own if c.clock != DATETIME and not np.nanmin([0, *c.times]) < 0]

        self.give("wait", lengths("wait") if "start" not in self.roles else [])
        if {"wait", "start"} & self.roles.keys():
            self.give("service_time", lengths("service_time") + lengths("duration"))
        if "service_time" not in self.roles:
            only = lengths("") if len(self.columns) == 2 else []
            self.give("stay", lengths("stay") + lengths("duration") + only)

    def _find_start(self, candidates: list[Column]) -> None:
        came, went = self.column("arrival"), self.column("departure")
        fitting = [
            c
            for c in candidates
            if came and _precedes(came, c) and (not went or _precedes(c, went))
        ]
        if not {"wait", "service_time", "event"} & self.roles.keys() and len(fitting) == 1:
            self.give("start", fitting)

    def find_the_rest(self) -> None:
        if not any("@" in role and not role.startswith("skip:") for role in self.roles):
            self._find_start(self.free("start"))
        rows = len(self.columns[0].codes) if self.columns else 0
        whole = [
            c.header for c in self.columns if (c.codes >= 0).all() and 2 * len(c.words) <= rows
        ]
        runs = [c for c in self.free("realization") if c.header in whole]
        if any(column.clock == TIME_OF_DAY for column in self.times()):
            dates = [c for c in (*self.free(), self.column("date")) if c and _is_date(c)]
            runs += [c for c in dates if len(c.words) > 1]
        self.give("realization", runs)
        if not {"station", "event"} & self.roles.keys():
            self.give(
                "task",
                [c for c in self.free("task") if c.clock in ("", NUMBER) and self._is_unique(c)],
            )
        few = [c for c in self.free("class") if c.header in whole and len(c.words) <= _MOST_CLASSES]
        self.give("class", [c for c in few if len(c.words) > 1 and self._keeps_to_its_task(c)])
        self.give("server", [c for c in self.free("server") if c.clock in ("", NUMBER)])

    def _keys(self, column: Column) -> np.ndarray:
        run = self.column("realization") or next(iter(self.free("realization")), None)
        return np.asarray(column.codes + (len(column.words) + 1) * (run.codes if run else 0))

    def _is_unique(self, column: Column) -> bool:
        return len(np.unique(self._keys(column))) == len(column.codes)

    def _keeps_to_its_task(self, column: Column) -> bool:
        keys = self._keys(task) if (task := self.column("task")) else np.arange(len(column.codes))
        return len(np.unique(keys * len(column.words) + column.codes)) == len(np.unique(keys))

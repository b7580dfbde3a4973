"""From a path's records to its stays, and back. Each busy period's clock starts at 0."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import NO_MOVE, LoggedNetwork, NetworkArrays
from qjax.dynamics.replay import RECORD
from qjax.dynamics.states import (
    NEWEST_FIRST,
    apply_move,
    enter_gap,
    position_of,
    station_of,
    step_of,
)
from qjax.dynamics.timeline import PLACEMENT
from qjax.logs.log import ARRIVAL
from qjax.model.disciplines import UNLIMITED
from qjax.runtime.compiled import compiled, helper, inlined
from qjax.samplers.paths.lines import (
    FAR,
    LINE,
    MARK,
    OUTSIDE,
    QUEUE,
    SERVERS,
    SHARED,
    SINGLE,
    STAY,
    StationLines,
    link,
)

_INSTANT = 1e-280  # between the beginnings of the tasks that are inside at the start


class StayIndex(NamedTuple):
    """Where to find each task and each spare stay."""

    doors: np.ndarray  # [task] its stay before it comes
    legs: np.ndarray  # [step] the stay that it begins
    period_gaps: np.ndarray
    clock: np.ndarray  # [gap] when it starts
    spare: np.ndarray  # a count, then unused stays
    turns: np.ndarray  # [stay] scratch


def make_lines(logged: LoggedNetwork) -> np.ndarray:
    """[period * station] the lines, each of the quickest kind that is right for it."""
    arrays, stations = logged.arrays, len(logged.network.stations)
    rules = arrays.lines[arrays.gap_staffing[logged.timeline.period_gaps[:-1]], :stations]
    lines = np.zeros(rules.shape[:2], LINE)
    for column, name in enumerate(("seats", "capacity", "protected", "newest_first")):
        lines[name] = rules[..., column]
    ranks = [set(arrays.place_rank[arrays.place_station == s].tolist()) for s in range(stations)]
    in_turn = (lines["seats"] == lines["protected"]) & (lines["seats"] == lines["capacity"])
    in_turn &= (lines["newest_first"] == 0) & np.array([len(kinds) <= 1 for kinds in ranks])
    cases = [lines["seats"] >= UNLIMITED, in_turn & (lines["seats"] == 1), in_turn]
    lines["kind"] = np.select(cases, [SHARED, SINGLE, SERVERS], QUEUE)
    return lines.ravel()


def lay_out(
    logged: LoggedNetwork, lines: np.ndarray, path: np.ndarray, spare: int
) -> tuple[StationLines, StayIndex]:
    """A path's stays, with at least `spare` more to hand. Their rates and counts are not set."""
    arrays, tasks = logged.arrays, len(logged.arrays.newcomers)
    room = 2 * len(lines) + int(np.count_nonzero(path["term"])) + 2 * tasks + spare
    queues = np.zeros((2, logged.width + 2), np.int64)
    yard = StationLines(
        np.zeros(2 * room, MARK), np.zeros(room, STAY), lines.copy(), queues, np.zeros(1, np.int64)
    )
    roll = StayIndex(
        np.zeros(tasks, np.int64),
        np.zeros(len(arrays.step_kind), np.int64),
        logged.timeline.period_gaps,
        np.zeros(len(arrays.gap_length)),
        np.zeros(room + 1, np.int64),
        np.zeros(room, np.int64),
    )
    standing = np.zeros(len(arrays.step_kind))
    if len(
        placements := path[(path["term"] & 1 == 1) & (arrays.step_kind[path["step"]] == PLACEMENT)]
    ):
        _stand(arrays, placements, np.zeros(logged.width, np.int64), standing)
    _read(arrays, path, standing, yard, roll, np.zeros(len(standing) + 1, np.int64))
    return yard, roll


def records_of(arrays: NetworkArrays, yard: StationLines, roll: StayIndex) -> np.ndarray:
    """The path that the stays now make."""
    unopened = np.flatnonzero(arrays.gap_step < 0)
    path = np.zeros(len(unopened) + len(yard.stays), RECORD)
    for name, value in {"gap": unopened, "step": -1, "offset": -1.0}.items():
        path[name][: len(unopened)] = value
    path = path[: _write(arrays, yard, roll, path, len(unopened))]
    path = path[np.lexsort((path["offset"], path["gap"]))]
    gap = path["gap"]
    path["offset"] = np.clip(path["offset"] - roll.clock[gap], 0, arrays.gap_length[gap])
    return path


@inlined
def settle(arrays: NetworkArrays, yard: StationLines, stay: int, period: int, place: int) -> None:
    """Say where a stay is. A door, or a place below 0, is outside."""
    own = yard.stays[stay]
    own["place"], own["kind"], own["cut"], own["option"] = place, OUTSIDE, 0, 0
    if place >= 0 and arrays.place_rate[place] >= 0:
        own["line"] = period * (arrays.lines.shape[1] - 1) + arrays.place_station[place]
        own["kind"], own["rank"] = yard.lines[own["line"]]["kind"], arrays.place_rank[place]
        own["seated"] = FAR


@compiled
def _stand(
    arrays: NetworkArrays, placements: np.ndarray, state: np.ndarray, at: np.ndarray
) -> None:
    """Give those inside at the start beginnings just before 0, that would form their lines."""
    for i in range(len(placements)):
        move = placements[i]
        gap = move["gap"]
        if arrays.gap_fresh[gap]:
            state[0] = 0
        enter_gap(arrays, gap, state)
        apply_move(
            arrays, gap, state, position_of(state, move["step"]), move["term"], move["option"]
        )
        for position in range(1, state[0] + 1):
            slot = state[position]
            newest = arrays.lines[arrays.gap_staffing[gap], station_of(slot), NEWEST_FIRST]
            at[step_of(slot) - 1] = -_INSTANT * (position if newest else len(state) - position)


@inlined
def _after(time: float) -> float:
    return time * (1 + 2.0**-51) + _INSTANT


@compiled
def _read(
    arrays: NetworkArrays,
    path: np.ndarray,
    standing: np.ndarray,
    yard: StationLines,
    roll: StayIndex,
    current: np.ndarray,
) -> None:
    """Times that would round to one number are kept apart by the least that can be told."""
    marks, stays = yard.marks, yard.stays
    for line in range(len(yard.lines)):
        first, last = 4 * line, 4 * line + 2
        marks[first]["time"], marks[first]["later"], marks[last]["earlier"] = -FAR, last, first
        marks[last]["time"] = marks[last + 1]["time"] = FAR
        yard.lines[line]["cursor"], stays[2 * line + 1]["cut"] = first, 1
    used, tasks, i = 2 * len(yard.lines), 0, 0
    for period in range(len(roll.period_gaps) - 1):
        clock, latest, earliest_task = 0.0, 0.0, tasks
        for gap in range(roll.period_gaps[period], roll.period_gaps[period + 1]):
            roll.clock[gap] = clock = max(clock, _after(latest))
            while i < len(path) and path[i]["gap"] == gap:
                step, term, time = path[i]["step"], path[i]["term"], clock + path[i]["offset"]
                i += 1
                if term == NO_MOVE:
                    continue
                kind = arrays.step_kind[step] if term & 1 else -1
                latest = time = max(time, _after(latest))
                if kind == ARRIVAL or kind == PLACEMENT:  # noqa: SIM109
                    settle(arrays, yard, used, period, arrays.route_source[term >> 1])
                    marks[2 * used]["time"] = -FAR
                    current[step] = roll.doors[tasks] = used
                    used, tasks = used + 1, tasks + 1
                own = stays[used]
                settle(arrays, yard, used, period, arrays.route_target[term >> 1])
                own["term"], own["step"], own["option"] = term, step, path[i - 1]["option"]
                own["low"], own["high"] = 0.0, FAR
                if term & 1:
                    roll.legs[step], in_tick = used, arrays.gap_boost[gap, 0] > 0
                    own["low"], own["high"] = clock, clock + in_tick * arrays.gap_length[gap]
                _follow(yard, current[step], used, standing[step] if kind == PLACEMENT else time)
                current[step + (term & 1)] = used
                used += 1
            clock += arrays.gap_length[gap]
        for task in range(earliest_task, tasks):
            stay = roll.doors[task]
            while stays[stay]["after"]:
                stay = stays[stay]["after"]
            if stays[stay]["kind"] != OUTSIDE:
                stays[stay]["cut"], stays[used]["place"] = 1, -1
                _follow(yard, stay, used, max(clock, _after(latest)))
                used += 1
    roll.spare[0] = len(stays) - used
    for k in range(roll.spare[0]):
        roll.spare[1 + k] = len(stays) - 1 - k


@helper
def _follow(yard: StationLines, before: int, stay: int, time: float) -> None:
    """End one stay and begin the next. A task's last stay has none `after` it, which is 0."""
    marks, stays = yard.marks, yard.stays
    stays[before]["after"], stays[stay]["before"] = stay, before
    marks[2 * before + 1]["time"] = marks[2 * stay]["time"] = time
    marks[2 * stay + 1]["time"] = FAR
    for mark in (2 * before + 1, 2 * stay):
        own = stays[mark >> 1]
        if own["kind"] > (SINGLE if mark & 1 else OUTSIDE):
            link(marks, yard.lines[own["line"]], mark)


@compiled
def _write(
    arrays: NetworkArrays, yard: StationLines, roll: StayIndex, path: np.ndarray, used: int
) -> int:
    """Append each move with its time, or with -1 if it opens its gap. Returns the length."""
    for task in range(len(roll.doors)):
        stay, gap = yard.stays[roll.doors[task]]["after"], 0
        last_gap = roll.period_gaps[yard.stays[stay]["line"] // (arrays.lines.shape[1] - 1) + 1] - 1
        while stay and yard.stays[stay]["term"] != NO_MOVE:
            own, time, record = yard.stays[stay], yard.marks[2 * stay]["time"], path[used]
            if own["term"] & 1:
                gap = arrays.step_gap[own["step"]]
                time = -1.0 if arrays.gap_step[gap] >= 0 else time
            else:
                while gap < last_gap and roll.clock[gap + 1] <= time:
                    gap += 1
            record["gap"], record["step"], record["term"] = gap, own["step"], own["term"]
            record["option"], record["offset"] = own["option"], time
            stay, used = own["after"], used + 1
    return used

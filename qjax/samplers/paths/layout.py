"""From a path to its lines, and back."""

from typing import NamedTuple

import numpy as np

from qjax.dynamics.arrays import LoggedNetwork, NetworkArrays
from qjax.dynamics.jumps import instant
from qjax.dynamics.path import HiddenPath, empty_path
from qjax.dynamics.replay import FAR, QUEUED, entry_mark, exit_mark, is_exit, replay, stay_of
from qjax.dynamics.terms import NO_MOVE, is_recorded, route_of
from qjax.dynamics.timeline import PLACEMENT
from qjax.model.disciplines import UNLIMITED, Line
from qjax.model.laws import EXPONENTIAL, LAWS
from qjax.model.network import OUTSIDE
from qjax.runtime.compiled import compiled, helper, inlined, wide
from qjax.samplers.paths.choices import find_seals, in_single_file, seen_shares
from qjax.samplers.paths.lines import (
    ends_of,
    entry_time,
    exit_after,
    exit_time,
    lines_at_hand,
    link,
    tasks_at_hand,
)
from qjax.samplers.paths.records import (
    AFTER_PICKUP,
    BORDER,
    DELAY,
    GENERAL,
    HEAD,
    LEAD,
    MARK,
    NO_LINE,
    PIECE,
    PLACE,
    RANKED,
    SERVERS,
    SHARED,
    SINGLE,
    STAY,
    STRAIN,
    TURN,
    StationLines,
)
from qjax.samplers.paths.work import ABSENT

_PINNED = 0.1  # With more of its exits in the log, a station gains little from moving many at once.


class StayIndex(NamedTuple):
    """Where to find each task and each spare stay."""

    entrances: np.ndarray  # [task] its stay before it comes
    legs: np.ndarray  # [step] the stay that it begins
    spare: np.ndarray  # a count, then unused stays
    turns: np.ndarray  # [stay] scratch


class Readout(NamedTuple):
    """Room for the path that some lines make, and for its replay."""

    path: HiddenPath
    marks: np.ndarray
    start: np.ndarray


def make_heads(logged: LoggedNetwork) -> np.ndarray:
    """[period * station] the heads of the lines, each of the quickest kind that is right for it."""
    arrays, stations = logged.arrays, len(logged.network.stations)
    rules = arrays.lines[arrays.gap_staffing[logged.timeline.period_gaps[:-1]], :stations]
    heads = np.zeros(rules.shape, HEAD)
    for name in Line._fields:
        heads[name] = rules[name]
    heads["station"] = np.arange(stations)
    ranks = [set(arrays.place_rank[arrays.place_station == s].tolist()) for s in range(stations)]
    unbroken = (heads["seats"] == heads["protected"]) & (heads["seats"] == heads["capacity"])
    in_turn = unbroken & (heads["newest_first"] == 0) & (heads["loose"] == 0)
    in_turn &= np.array([len(kinds) <= 1 for kinds in ranks])
    model = logged.network.model
    exponential = np.array([model.law_at(name) == LAWS[EXPONENTIAL] for name in model.stations])
    kinds = {
        DELAY: heads["capacity"] >= UNLIMITED,
        SHARED: (heads["seats"] >= UNLIMITED) & exponential,
        SINGLE: in_turn & (heads["seats"] == 1),
        SERVERS: in_turn,
        RANKED: unbroken,
    }
    heads["kind"] = np.select(list(kinds.values()), list(kinds), GENERAL)
    return heads.ravel()


def make_places(logged: LoggedNetwork, heads: np.ndarray) -> np.ndarray:
    """[place] its law, and where its parameters are."""
    places = np.zeros(len(logged.network.places), PLACE)
    places[["law", "rate_at", "cv_at", "strictness_at", "pickup_at"]] = [
        (p.law or AFTER_PICKUP * p.remembers, p.rate, p.cv, p.strictness, p.pickup)
        for p in logged.network.places
    ]
    station = logged.network.place_station
    kinds = heads["kind"].reshape(-1, len(logged.network.stations))
    single, fcfs, delay = (
        np.asarray(np.isin(kinds, some).all(0)) for some in (SINGLE, (SINGLE, SERVERS), DELAY)
    )
    sealed, fed_by_one = find_seals(logged, fcfs, delay)
    pinned = seen_shares(logged) > _PINNED
    sealed &= ~np.isin(logged.network.stations, logged.network.picking)
    suits = ((single & ~pinned) | sealed)[station] & (places["pickup_at"] < 0)
    places["rescales"] = np.where(suits, station, -1)
    places["relays"], places["pinned"] = (sealed & fed_by_one)[station], pinned[station]
    places["in_file"], places["spread"] = in_single_file(logged, single)[station], 1.0
    return places


def lay_out(
    logged: LoggedNetwork, heads: np.ndarray, places: np.ndarray, path: HiddenPath, spare: int
) -> tuple[StationLines, StayIndex, Readout]:
    """A path's lines, with `spare` more stays to hand. Their rates and counts are not set.

    The path must come `with_leads`.
    """
    arrays, tasks = logged.arrays, len(logged.arrays.newcomers)
    room, steps = 2 * len(heads) + len(path.task) + 2 * tasks + spare, len(arrays.step_kind)
    marks, stays = np.zeros(2 * room, MARK), np.zeros(room, STAY)
    queues, faults = np.zeros((2, logged.width + 1), QUEUED), np.zeros(1, np.int64)
    pieces = np.empty(2 * room if (heads["kind"] == SHARED).any() else 0, PIECE)
    strains, whole = np.empty(room, STRAIN), np.zeros(2, BORDER)
    whole["line"][1], whole["task"][1] = len(heads), tasks
    lines = StationLines(
        marks,
        stays,
        heads.copy(),
        places,
        np.zeros(1),
        whole,
        queues,
        pieces,
        strains,
        faults,
        np.inf,
    )
    index = StayIndex._make(np.zeros(size, np.int64) for size in (tasks, steps, room + 1, room))
    _link_all(arrays, logged.timeline.gap_period, path, lines, index)
    return lines, index, Readout(empty_path(room), np.empty(2 * room, np.int64), np.empty(room))


@inlined
def locate(arrays: NetworkArrays, lines: StationLines, stay: int, period: int, place: int) -> None:
    """Say where a stay is. One at an entrance, or OUTSIDE, is in no line."""
    own = lines.stays[stay]
    own["place"], own["kind"], own["cut"], own["option"] = place, NO_LINE, 0, 0
    own["law"] = own["latent"] = own["call"] = 0
    if place != OUTSIDE and arrays.place_rate[place] >= 0:
        own["line"] = period * (arrays.lines.shape[1] - 1) + arrays.place_station[place]
        own["kind"], own["rank"] = lines.heads[own["line"]]["kind"], arrays.place_rank[place]
        own["start"], own["work"], own["law"] = FAR, ABSENT, lines.places[place].law
        own["latent"] = TURN * lines.heads[own["line"]].loose


@compiled
def _link_all(
    arrays: NetworkArrays,
    gap_period: np.ndarray,
    path: HiddenPath,
    lines: StationLines,
    index: StayIndex,
) -> None:
    """Tasks inside at the start enter early by their leads, and cut stays end an instant late."""
    marks, stays = lines.marks, lines.stays
    for line in range(len(lines.heads)):
        first, last = ends_of(line)
        marks[first]["time"] = marks[exit_after(first)]["time"] = -FAR
        marks[last]["time"] = marks[exit_after(last)]["time"] = FAR
        marks[first]["later"], marks[last]["earlier"] = last, first
        lines.heads[line]["cursor"], stays[stay_of(last)]["cut"] = first, 1
    stay, row, step = 2 * len(lines.heads), 0, 0
    for task in range(len(index.entrances)):
        period, index.entrances[task] = gap_period[arrays.step_gap[step]], stay
        locate(arrays, lines, stay, period, wide(arrays.step_entrance[step]))
        marks[entry_mark(stay)]["time"], inside, task_number = -FAR, True, path.task[row]
        while inside:
            stay, inside = stay + 1, row < len(path.task) and path.task[row] == task_number
            own, term = stays[stay], path.begun_by[row] if inside else path.ended_by[row - 1]
            time = own["low"] = own["high"] = path.enter[row] if inside else path.leave[row - 1]
            locate(arrays, lines, stay, period, wide(arrays.route_target[route_of(term)]))
            own["term"], own["step"], own["option"] = term, step, path.option[row] if inside else 0
            if inside:
                own["pickup"], own["call"] = path.pickup[row], path.call[row]
            if term == NO_MOVE:
                stays[stay - 1]["cut"], time = 1, time + instant(time)
            elif is_recorded(term):
                gap = arrays.step_gap[step]
                if arrays.step_kind[step] == PLACEMENT:
                    time, own["latent"] = time - path.option[row] * instant(time), LEAD
                if arrays.gap_boost[gap, 0] > 0:
                    own["low"] = arrays.gap_start[gap]
                    own["high"] = arrays.gap_start[gap] + arrays.gap_length[gap]
                index.legs[step] = stay
            else:
                own["low"], own["high"] = -FAR, FAR
            _follow(lines, stay - 1, stay, time)
            row, step = row + inside, step + (is_recorded(term) or not inside)
        stay += 1
    index.spare[0] = len(stays) - stay
    for k in range(index.spare[0]):
        index.spare[1 + k] = len(stays) - 1 - k


@inlined
def _follow(lines: StationLines, before: int, stay: int, time: float) -> None:
    """End one stay and begin the next. A task's last stay has none `after` it, which is 0."""
    marks, stays = lines.marks, lines.stays
    stays[before]["after"], stays[stay]["before"] = stay, before
    marks[exit_mark(before)]["time"] = marks[entry_mark(stay)]["time"] = time
    marks[exit_mark(stay)]["time"] = FAR
    for mark in (exit_mark(before), entry_mark(stay)):
        own = stays[stay_of(mark)]
        if own["kind"] != NO_LINE and not (is_exit(mark) and own["kind"] == SINGLE):
            link(marks, lines.heads[own["line"]], mark)


@helper
def read_out(
    arrays: NetworkArrays, lines: StationLines, index: StayIndex, out: Readout, rows: int
) -> int:
    """Write and replay the portion's path after so many rows, and return the new number.

    It also gives each stay its start and work.
    """
    marks, stays, path, row_of = lines.marks, lines.stays, out.path, index.turns
    for task in tasks_at_hand(lines):
        stay = wide(stays[index.entrances[task]]["after"])
        while stays[stay]["after"]:
            own, following = stays[stay], stays[stays[stay]["after"]]
            path.task[rows], path.place[rows] = arrays.step_task[own["step"]], own["place"]
            path.begun_by[rows], path.ended_by[rows] = own["term"], following["term"]

            path.enter[rows] = _unshifted(own, entry_time(marks, stay))
            path.leave[rows] = _unshifted(following, exit_time(marks, stay))
            path.option[rows], row_of[stay] = own["option"], rows
            stay, rows = wide(own["after"]), rows + 1
    used = 0
    for line in lines_at_hand(lines):
        first, last = ends_of(line)
        at = wide(marks[first]["later"])
        # A SINGLE line does not link its exits, which come in the order of its entries.
        oldest = at if lines.heads[line]["kind"] == SINGLE else last
        while at != last or oldest != last:
            if oldest != at and marks[exit_after(oldest)]["time"] <= marks[at]["time"]:
                mark, oldest = exit_after(oldest), wide(marks[oldest]["later"])
            else:
                mark, at = at, wide(marks[at]["later"])
            out.marks[used], used = entry_mark(row_of[stay_of(mark)]) + is_exit(mark), used + 1
    replay(arrays, path, out.marks[:used], lines.queues[0], out.start)
    for task in tasks_at_hand(lines):
        stay = wide(stays[index.entrances[task]]["after"])
        while stays[stay]["after"]:
            own, row = stays[stay], row_of[stay]
            # One that is served from its entry must be so at that very instant.
            waited = out.start[row] > path.enter[row]
            own["start"] = out.start[row] if waited else entry_time(marks, stay)
            own["work"], stay = path.work[row], wide(own["after"])
    return rows


@inlined
def _unshifted(own: np.void, time: float) -> float:
    """When a stay begins, without the instants that `_link_all` added."""
    return own["low"] if own["term"] == NO_MOVE else max(time, own["low"])

"""Lines of several FCFS servers, taken apart so that their times can slide.

With c servers, the k-th task to come starts once the (k - c)-th to go has gone. So while the order
of the entries and that of the exits are kept, each mark affects one other: its `partner`.
"""

from qjax.dynamics.replay import is_exit, stay_of
from qjax.runtime.compiled import helper, wide
from qjax.samplers.paths.lines.links import SERVERS, StationLines, ends_of, exit_after


@helper
def separate(lines: StationLines) -> None:
    """Link the entries and the exits of each such line in two chains, and pair them off."""
    marks = lines.marks
    for line in range(len(lines.heads)):
        if lines.heads[line]["kind"] != SERVERS:
            continue
        head, tail = ends_of(line)
        at, came, went = wide(marks[head]["later"]), head, exit_after(head)
        while at != tail:
            earlier, later = went if is_exit(at) else came, wide(marks[at]["later"])
            marks[earlier]["later"], marks[at]["earlier"], marks[at]["partner"] = at, earlier, tail
            came, went = (came, at) if is_exit(at) else (at, went)
            at = later
        marks[came]["later"], marks[went]["later"] = tail, exit_after(tail)
        came, went, free = wide(marks[head]["later"]), exit_after(head), lines.heads[line]["seats"]
        while came != tail:
            free -= 1
            if free < 0:
                went = wide(marks[went]["later"])
            marks[came]["partner"], marks[went]["partner"] = went, came
            came = wide(marks[came]["later"])


@helper
def merge(lines: StationLines) -> None:
    """Undo `separate`, at the marks' present times."""
    marks = lines.marks
    for line in range(len(lines.heads)):
        if lines.heads[line]["kind"] != SERVERS:
            continue
        (last, tail), count = ends_of(line), 0
        came, went = wide(marks[last]["later"]), wide(marks[exit_after(last)]["later"])
        while went != exit_after(tail):
            at = went if marks[went]["time"] <= marks[came]["time"] else came
            later, count = wide(marks[at]["later"]), count + (-1 if is_exit(at) else 1)
            came, went = (came, later) if is_exit(at) else (later, went)
            marks[last]["later"], marks[at]["earlier"], marks[at]["count"] = at, last, count
            if not is_exit(at):
                own, freed = lines.stays[stay_of(at)], marks[marks[at]["partner"]]["time"]
                own["start"] = max(marks[at]["time"], freed)
                own["work"] = marks[exit_after(at)]["time"] - own["start"]
            last = at
        marks[last]["later"], marks[tail]["earlier"] = tail, last

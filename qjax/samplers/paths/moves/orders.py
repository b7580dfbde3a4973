"""Lines of several FCFS servers, taken apart so that their times can slide.

With c servers, the k-th task to come starts once the (k - c)-th to go has gone. So while the order
of the beginnings and that of the ends are kept, each mark affects one other: its `partner`.
"""

from qjax.runtime.compiled import helper, wide
from qjax.samplers.paths.lines import SERVERS, StationLines


@helper
def separate(yard: StationLines) -> None:
    """Link the beginnings and the ends of each such line in two chains, and pair them off."""
    marks = yard.marks
    for index in range(len(yard.lines)):
        if yard.lines[index]["kind"] != SERVERS:
            continue
        head, tail = wide(4 * index), wide(4 * index + 2)
        at, came, went = wide(marks[head]["later"]), head, head + 1
        while at != tail:
            earlier, later = went if at & 1 else came, wide(marks[at]["later"])
            marks[earlier]["later"], marks[at]["earlier"], marks[at]["partner"] = at, earlier, tail
            came, went = (came, at) if at & 1 else (at, went)
            at = later
        marks[came]["later"], marks[went]["later"] = tail, tail + 1
        came, went, free = wide(marks[head]["later"]), head + 1, yard.lines[index]["seats"]
        while came != tail:
            free -= 1
            if free < 0:
                went = wide(marks[went]["later"])
            marks[came]["partner"], marks[went]["partner"] = went, came
            came = wide(marks[came]["later"])


@helper
def merge(yard: StationLines) -> None:
    """Undo `separate`, at the marks' present times."""
    marks = yard.marks
    for index in range(len(yard.lines)):
        if yard.lines[index]["kind"] != SERVERS:
            continue
        last, tail, count = wide(4 * index), wide(4 * index + 2), 0
        came, went = wide(marks[last]["later"]), wide(marks[last + 1]["later"])
        while went != tail + 1:
            at = went if marks[went]["time"] <= marks[came]["time"] else came
            later, count = wide(marks[at]["later"]), count + 1 - 2 * (at & 1)
            came, went = (came, later) if at & 1 else (later, went)
            marks[last]["later"], marks[at]["earlier"], marks[at]["count"] = at, last, count
            if not at & 1:
                freed = marks[marks[at]["partner"]]["time"]
                yard.stays[at >> 1]["seated"] = max(marks[at]["time"], freed)
            last = at
        marks[last]["later"], marks[tail]["earlier"] = tail, last

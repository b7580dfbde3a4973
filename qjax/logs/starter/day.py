"""What a log suggests of a real day: its outcomes, its rushes, and servers that come and go."""

import re
from typing import Any

import numpy as np
from scipy.special import chdtrc

from qjax.logs.cells import fold
from qjax.logs.log import ARRIVAL
from qjax.logs.records import Records
from qjax.logs.seats import FAR, Spells, take_seats
from qjax.logs.stamps.dates import DAY
from qjax.logs.stamps.parse import NUMBER
from qjax.logs.starter.survey import Column

_WORDS = {
    "gave_up": r"^(hang|hung|abandon|gave up|give up|reneg|lwbs|"
    r"left (without|unseen|before)|walk(ed)? ?out)",
    "turned_away": r"^(turned away|ba[u]?lk|blocked|no room|"
    r"(line |queue )?full$|busy( signal)?$|rejection$)",
}
_MOST_OUTCOMES, _HOUR, _FEWEST, _RARE = 12, 3600, 200, 0.05


def outcomes_among(columns: list[Column]) -> tuple[str, dict[str, Any]] | None:
    """The header of the one column with words for leaving unserved, and those by keyword."""
    found = []
    for column in (c for c in columns if not c.clock and len(c.words) <= _MOST_OUTCOMES):
        plain = {word: re.sub(r"[_-]", " ", fold(word)) for word in column.words}
        own = {
            key: sorted(w for w in plain if re.search(form, plain[w]))
            for key, form in _WORDS.items()
        }
        if any(own.values()):
            found.append((column.header, {key: words for key, words in own.items() if words}))
    return found[0] if len(found) == 1 else None


def follows_the_hour(records: Records, tick: float) -> bool:
    """Whether the hours in which anyone comes differ clearly, and by enough to matter."""
    stamps, came = records.stamps, records.event_kind == ARRIVAL
    if stamps.clock == NUMBER or tick > _HOUR / 2 or came.sum() < _FEWEST:
        return False
    seconds, run = stamps.whole[came].astype(float), records.event_run[came]
    first, last = np.full((2, run.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(first, run, seconds)
    np.maximum.at(last, run, seconds)
    hours = np.arange(24)[:, None] * _HOUR
    first, last = (edge[np.isfinite(edge)] for edge in (first, last))
    watched = np.subtract(
        *((t // DAY * _HOUR + np.clip(t % DAY - hours, 0, _HOUR)).sum(1) for t in (last, first))
    )
    counts = np.bincount((seconds % DAY // _HOUR).astype(int), minlength=24)
    expected = watched * counts.sum() / max(watched.sum(), 1)
    if (enough := expected >= 5).sum() < 3:
        return False
    statistic = np.sum((counts - expected)[enough] ** 2 / expected[enough])
    # Over the arrivals, the excess is the square of the profile's CV.
    return bool(
        chdtrc(enough.sum() - 1, statistic) < 1e-4
        and statistic - enough.sum() > 0.2**2 * counts.sum()
    )


def servers_vary(served: Spells, quitters: Spells, count: int) -> str:
    """Why one count will not do, in words; or empty."""
    seats = take_seats(
        served,
        np.full(max(served.run.max(initial=0), quitters.run.max(initial=0)) + 1, count),
        0.0,
        "nearly",
    )
    own = served.take(seats.holder)
    came, went = (np.sort(served.run + 1j * time) for time in (served.came, served.went))
    middle = quitters.run + 1j * (quitters.came + quitters.went) / 2
    idle = np.searchsorted(came, middle, "right") - np.searchsorted(went, middle) < count
    if idle.any():
        return f"with {count:,}, {idle.sum():,} would have given up beside an idle one"
    called = ~np.isnan(own.began) & (own.went < FAR) & (seats.time > -FAR)
    if called.sum() >= _FEWEST and len(quitters.run):
        late = (own.began - seats.time)[called] > np.mean((own.went - own.began)[called]) / 2
        if late.mean() > _RARE:
            return f"with {count:,}, {late.sum():,} would have waited long beside an idle one"
    return ""


def passes_quitters(served: Spells, quitters: Spells, count: int) -> bool:
    """Whether a task must have started while one that came before it still waited, and gave up."""
    if not len(quitters.run) or not len(served.run):
        return False
    seats = take_seats(served, np.full(served.run.max() + 1, count), 0.0, "nearly")
    own, order = served.take(seats.holder), np.lexsort((quitters.came, quitters.run))
    latest = np.maximum.accumulate((quitters.run + 1j * quitters.went)[order])
    before = (
        np.searchsorted((quitters.run + 1j * quitters.came)[order], own.run + 1j * own.came) - 1
    )
    return bool(((before >= 0) & (latest[before] > own.run + 1j * seats.time)).any())

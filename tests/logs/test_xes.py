"""XES files, against the same events as a table."""

import gzip
import warnings
from contextlib import suppress
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd
import pytest

from qjax import InputError, QjaxWarning, read_log
from qjax.logs.files import table
from tests.logs.samples import content, desk, stays

pytestmark = pytest.mark.filterwarnings("error::qjax.QjaxWarning")


def attribute(key, value, inner=""):
    return f"<string key={quoteattr(key)} value={quoteattr(value)}>{inner}</string>"


def event(activity, time, more=""):
    stamp = (
        f'<date key="time:timestamp" value="{pd.Timestamp(time, unit="s", tz="UTC").isoformat()}"/>'
    )
    return f"<event>{more}{attribute('concept:name', activity)}{stamp}</event>"


def trace(name, came, went):
    named = attribute("concept:name", name) if name else ""
    return f"<trace>{named}{event('in', came)}{event('desk', went)}</trace>"


def random_log(seed):
    """As XES, with much that is no event, and as a table."""
    rng, traces, rows = np.random.default_rng(seed), [], []
    decoy = attribute("concept:name", "decoy")
    for number in range(12):
        name, kind = f"{rng.choice(['é', '<&', 'a b', '0'])}{number}", rng.choice(["x", "y"])
        came, went = np.cumsum(rng.integers(1, 5000, 2)).tolist()
        more = [attribute("note", "n", decoy), attribute("lifecycle:transition", "COMPLETE"), ""]
        parts = [
            attribute("concept:name", name, decoy),
            attribute("kind", kind),
            "<!-- <event> -->",
        ]
        parts += [event("in", came, rng.choice(more)), event("desk", went, rng.choice(more))]
        traces.append("<trace>{}</trace>".format("\n".join(rng.permutation(parts))))
        rows.append((name, kind, *pd.to_datetime([came, went], unit="s", utc=True)))
    head = (
        f'<log xmlns="http://www.xes-standard.org/">{decoy}<global scope="event">{decoy}</global>'
    )
    expected = pd.DataFrame(rows, columns=["task", "class", "arrival", "departure"])
    return head + "".join(traces) + "</log>", expected


@pytest.mark.parametrize("seed", range(5))
def test_it_reads_as_its_table_does(read, seed):
    text, expected = random_log(seed)
    expected = content(read_log(expected, desk())) | {"event_station": [-1, 0] * 12}
    latin = ('<?xml version="1.0" encoding="ISO-8859-1"?>' + text).encode("latin-1")
    for raw in text.encode("utf-8-sig"), text.encode("utf-16"), latin, gzip.compress(latin):
        assert content(read(raw, columns={"class": "case:kind"})) == expected


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_file_is_read_or_refused(read, seed):
    warnings.simplefilter("ignore", QjaxWarning)
    rng, raw, whole = np.random.default_rng(seed), random_log(seed)[0].encode(), 0
    for _ in range(30):
        at, source, length = *rng.integers(0, len(raw), 2), int(2 ** rng.uniform(0, 8))
        patch = [b"", raw[source : source + length], rng.bytes(length), b"7" * length]
        with suppress(InputError):
            read(raw[:at] + patch[rng.integers(4)] + raw[at + length :])
            whole += 1
    assert whole < 30


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE log [<!ENTITY a "b">]><log>&a;</log>', "entity 'a'"),
        (f"<log>{trace('a', 1, 2)}", "not a whole XES file"),
        ('<?xml version="1.0" encoding="x"?><log/>', "not a whole XES file"),
        ("<log><trace/></log>", "holds no event"),
        (f"<log>{event('a', 1)}</log>", "event 1 is in no trace"),
        ("<log>" + "<list>" * 200, "nest over"),
        (f"<log>{trace('a', 1, 2).replace('desk', 'x')}</log>", "row 2: task 'a' has the unknown"),
    ],
)
def test_refusals(refusal, text, words):
    assert words in refusal(text)


def test_the_limits_hold(refusal, monkeypatch):
    text = f"<log>{trace('a', 1, 2)}{trace('b', 3, 5)}</log>"
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    assert "the limit is 3" in refusal(text)
    monkeypatch.setattr(table, "MAX_BYTES", 300)
    assert "GiB" in refusal(gzip.compress(text.encode()))


def test_each_trace_is_a_task_whatever_its_name(read):
    text = f"<log>{trace('a', 1, 2)}{trace('a', 3, 5)}{trace('', 7, 10)}<trace/></log>"
    with pytest.warns(QjaxWarning) as caught:
        assert stays(read(text)) == [1, 2, 3]
    said = " ".join(str(each.message) for each in caught)
    assert "Several traces are called 'a'" in said
    assert "hold no event: 1" in said

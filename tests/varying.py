"""A Markov FCFS desk of varying servers, written plainly: a simulator and a likelihood."""

import numpy as np
import pandas as pd
from scipy import linalg, special


def simulate_day(rng, end, arrival, level, rates, names=1):
    """A row for each task, and the mean count of servers. Services take so many names in turn."""
    (pace, spread, service, patience), counts = rates, np.arange(60)
    m = rng.choice(counts, p=special.softmax(-((counts - level) ** 2) / spread**2 / 2))
    rows, line, now, worked, served = [], [], 0.0, 0.0, 0
    while True:
        rise = 2 * pace * special.expit((level - m - 0.5) / spread**2)
        fall = 2 * pace * special.expit((m - 0.5 - level) / spread**2)
        own = [service if place < m else patience for place in range(len(line))]
        chances = np.cumsum([*own, arrival, rise, fall * (m > len(line))])
        step = rng.exponential(1 / chances[-1])
        now, worked = now + step, worked + m * min(step, end - now)
        if now > end:
            return pd.DataFrame(rows), worked / end
        event = int(np.searchsorted(chances, rng.random() * chances[-1]))
        if event == len(line):
            rows.append({"arrival": now})
            line.append(rows[-1])
        elif event > len(line):
            m += 1 if event == len(line) + 1 else -1
        elif event >= m:
            line.pop(event).update(departure=now, outcome="gave up")
        else:
            leaves = m <= len(line) and rng.random() < fall / (fall + m * service)
            line.pop(event).update(departure=now, outcome="served", server=f"s{served % names}")
            m, served = m - leaves, served + 1


def simulate_days(rng, end, arrival, levels, rates, names=None):
    """The same for a day at each level. Without `names`, the log has none."""
    days = [
        simulate_day(rng, end, arrival, level, rates, 1 if names is None else names[day])
        for day, level in enumerate(levels)
    ]
    log = pd.concat([rows.assign(realization=day) for day, (rows, _) in enumerate(days)])
    log = log.reset_index(drop=True).drop(columns=["server"] * (names is None))
    return log, np.mean([count for _, count in days])


def rows_of(day):
    """(arrival, departure, gave up). A task that was cut off never departs."""
    departures = day["departure"].fillna(np.inf)
    return list(zip(day["arrival"], departures, day["outcome"] == "gave up", strict=True))


def by_matrices(rows, level, rates, most=14, end=None):
    """The likelihood of `rows_of` a day, given the arrivals.

    The rate of service may be an array, of each task's; the usual mean service then follows it.
    """
    (pace, spread, service, patience, *usual), m = rates, np.arange(most + 1)
    service, usual = np.broadcast_to(service, len(rows)), usual[0] if usual else 1 / service
    rise = 2 * pace * special.expit((level - m - 0.5) / spread**2) * (m < most)
    fall = 2 * pace * special.expit((m - 0.5 - level) / spread**2) * (m > 0)
    go = fall / (fall + np.maximum(m, 1) / usual)
    law, line, now = special.softmax(-((m - level) ** 2) / spread**2 / 2), [], 0.0
    events = sorted((t, task) for task, row in enumerate(rows) for t in row[:2] if t < np.inf)
    for time, task in events + [(end, None)] * (end is not None):
        n, served = len(line), np.array([not any(rows[t][2] for t in line[:k]) for k in m])
        moves = np.diag(rise[:-1] * served[1:], 1) + np.diag((fall * (m > n))[1:], -1)
        working = np.array([service[line[:k]].sum() for k in m])
        leaving = rise + fall * (m > n) + working + patience * np.maximum(n - m, 0)
        law, now = (law * served) @ linalg.expm((moves - np.diag(leaving)) * (time - now)), time
        if task not in line:
            line.append(task)
            continue
        if rows[task][2]:
            law = law * patience
        else:
            law = law * service[task] * (m > line.index(task))
            gone = law * go * (m <= n)
            law = law - gone + np.roll(gone, -1)
        line.remove(task)
    return law.sum()

"""The time and memory that reading and validating a log take, as the rows grow.

    python benchmarks/reading.py [--rows 100000 1000000]

Each file is read in a fresh process. Time is CPU time after the imports, and memory is the rise
in the peak resident set. The baseline is `pandas.read_csv` alone, which validates nothing.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from qjax import Model, read_log

MODEL = Model(
    stations={"desk": {}, "lab": {}},
    routes={"entry": "desk", "desk": "lab", "lab": "exit"},
    observed_fraction=1,
)
KINDS = ("events, numbers", "events, coarse", "tasks, ISO", "tasks, local dates", "visits", "XES")


def write(kind: str, rows: int, path: Path) -> None:
    """A shuffled log of about `rows` rows, in realizations of a hundred tasks."""
    rng = np.random.default_rng(0)
    size = rows if kind.startswith("tasks") else rows // 2 if kind == "visits" else rows // 3
    run, task = np.divmod(np.arange(size), 100)
    tasks = pd.DataFrame({"realization": run, "task": task, "class": rng.choice([*"abc"], size)})
    times = rng.uniform(0, 3600, size) + np.cumsum(rng.exponential(30, (3, size)), axis=0)
    if kind.startswith("events"):
        times = np.rint(times / 30) if "coarse" in kind else times
        events = (("arrival", ""), ("service", "desk"), ("departure", ""))
        table = pd.concat(
            tasks.assign(time=when, event=event, station=station)
            for when, (event, station) in zip(times, events, strict=True)
        )
    elif kind == "visits":
        table = pd.concat(
            tasks.assign(station=station, arrival=times[at], departure=times[at + 1])
            for at, station in enumerate(MODEL.stations)
        )
    elif kind == "XES":
        write_xes(times + run * 7200, path)
        return
    else:
        seconds = (1_700_000_000 + run * 7200 + times[[0, 2]]).astype("datetime64[s]")
        text = [pd.Series(np.datetime_as_string(column)) for column in seconds]
        if "local" in kind:
            text = [t.str.replace(r"(\d+)-(\d+)-(\d+)T", r"\3/\2/\1 ", regex=True) for t in text]
        table = tasks.assign(arrival=text[0], departure=text[1])
    table.sample(frac=1, random_state=0).to_csv(path, index=False)


def write_xes(times: np.ndarray, path: Path) -> None:
    """A trace for each task, of its three completions."""
    stamps = np.datetime_as_string((1_700_000_000 + times.T).astype("datetime64[s]"))
    event = '<event><string key="concept:name" value="{}"/><date key="time:timestamp" value="{}Z"/>'
    with path.open("w") as file:
        file.write("<log>\n")
        for own in stamps:
            events = map(f"{event}</event>".format, ("Start", *MODEL.stations), own)
            file.write(f"<trace>{''.join(events)}</trace>\n")
        file.write("</log>\n")


def peak() -> float:
    """The peak resident set, in MiB."""
    size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return size / (1 << 20 if sys.platform == "darwin" else 1 << 10)


def measure(path: Path) -> tuple[float, float, float]:
    """The seconds and the MiB of `read_log`, and the seconds of the baseline."""
    warnings.simplefilter("ignore")
    read_log(pd.DataFrame({"arrival": [1], "departure": [2]}), MODEL)
    before, began = peak(), time.process_time()
    read_log(path, MODEL)
    seconds, memory, began = time.process_time() - began, peak() - before, time.process_time()
    pd.read_csv(path)
    return seconds, memory, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[3000, 100_000, 1_000_000])
    sizes = parser.parse_args().rows
    print("| Log | Rows | Seconds | MiB | `read_csv` seconds |\n|---|--:|--:|--:|--:|")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh,
    ):
        path = Path(folder, "log.csv")
        for kind in KINDS:
            for rows in sizes:
                fresh.submit(write, kind, rows, path).result()
                seconds, memory, baseline = fresh.submit(measure, path).result()
                plain = "" if kind == "XES" else f"{baseline:.2f}"
                print(f"| {kind} | {rows:,} | {seconds:.2f} | {memory:.0f} | {plain} |")


if __name__ == "__main__":
    main()

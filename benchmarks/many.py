"""`fit_many` beside a loop over `fit`, and how often its intervals hold the truth.

    python benchmarks/many.py [--logs N] [--quick]

Each log is about 300 tasks of the paper's bottleneck network. Both have their default settings, in
one process, once compiled. The loop is timed on a tenth of the logs, before
`fit_many` and again after it, as a machine's speed drifts.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import measure
import numpy as np

import qjax
from qjax.model.values import theta_from


def timed(name: str, run: Callable[[list], list[qjax.Fit]], logs: list) -> tuple[float, list]:
    """The seconds a log, and the fits."""
    began = time.perf_counter()
    fits = run(logs)
    seconds = (time.perf_counter() - began) / len(logs)
    ess = np.median([one.summary[["ess_bulk", "ess_tail"]].min(axis=None) for one in fits])
    print(f"{name}: {seconds:.3f} s a log, and a smallest ESS of typically {ess:,.0f}")
    return seconds, fits


def main(count: int) -> None:
    print(measure.machine())
    warnings.simplefilter("ignore", qjax.QjaxWarning)
    model = replace(qjax.load_model(measure.MODELS / "bottleneck.toml"), window_end=14.0)
    logs = [qjax.simulate(model, realizations=119, seed=seed) for seed in range(count)]
    few = logs[: max(count // 10, 2)]

    def loop(logs: list) -> list[qjax.Fit]:
        return [qjax.fit(model, log, progress=False) for log in logs]

    def many(logs: list) -> list[qjax.Fit]:
        return qjax.fit_many(model, logs, progress=False)

    loop(few)
    many(few)
    before = timed("loop over fit", loop, few)[0]
    seconds, fits = timed("fit_many", many, logs)
    after = timed("the loop again", loop, few)[0]
    print(f"fit_many is {(before + after) / 2 / seconds:.1f} times as fast.")
    truth = theta_from(fits[0].network)[fits[0].network.unknown]
    held = [(one.summary["q2.5"] <= truth) & (truth <= one.summary["q97.5"]) for one in fits]
    print(f"Of its {np.size(held):,} 95% intervals, {np.mean(held):.1%} hold the truth.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--logs", type=int, default=200, metavar="N")
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    args = parser.parse_args()
    main(4 if args.quick else args.logs)

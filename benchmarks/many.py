"""`fit_many` beside a loop over `fit`, and how often its intervals hold the truth.

    python benchmarks/many.py [--logs N] [--quick]

Each log is about 300 tasks of the paper's bottleneck network. Both have their default settings, in
one process, once compiled. The loop is timed on a tenth of the logs.
"""

import argparse
import time
import warnings
from dataclasses import replace

import measure
import numpy as np

import qjax
from qjax.model.values import theta_from


def main(count: int) -> None:
    print(measure.machine())
    warnings.simplefilter("ignore", qjax.QjaxWarning)
    model = replace(qjax.load_model(measure.MODELS / "bottleneck.toml"), window_end=14.0)
    logs = [qjax.simulate(model, realizations=119, seed=seed) for seed in range(count)]
    few, seconds = logs[: max(count // 10, 2)], {}
    for name, run, own in (
        ("loop over fit", lambda logs: [qjax.fit(model, x, progress=False) for x in logs], few),
        ("fit_many", lambda logs: qjax.fit_many(model, logs, progress=False), logs),
    ):
        run(few)
        began = time.perf_counter()
        fits = run(own)
        seconds[name] = (time.perf_counter() - began) / len(own)
        ess = np.median([one.summary[["ess_bulk", "ess_tail"]].min(axis=None) for one in fits])
        print(f"{name}: {seconds[name]:.3f} s a log, and a smallest ESS of typically {ess:,.0f}")
    print(f"fit_many is {seconds['loop over fit'] / seconds['fit_many']:.1f} times as fast.")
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

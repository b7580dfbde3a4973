"""The demonstration: simulate a clinic, fit it, and set the estimates beside the truth."""

from importlib import resources
from pathlib import Path

import pandas as pd

from qjax.api.fit import Fit
from qjax.api.fitting import fit
from qjax.api.simulating import simulate
from qjax.errors import check_whole
from qjax.files import PathLike, replacing
from qjax.logs.log import EVENT_COLUMNS
from qjax.model.reader import load_model
from qjax.model.values import theta_from
from qjax.results import folders
from qjax.results.guards import claiming, spare_others
from qjax.tables import interval, number, text_table, write_csv

_DAYS, _DRAWS = 25, 500
MODEL, LOG = "demo-model.toml", "demo-log.csv"


def run_demo(out: PathLike, *, seed: int, overwrite: bool, report: bool) -> Fit:
    """Write the model, a simulated log and their fit to a folder."""
    check_whole(seed, "--seed", 0)
    folder = Path(out)
    if folders.is_finished(folder) and not overwrite:
        raise folders.already_finished(folder)
    text = resources.files(__name__).joinpath("clinic.toml").read_bytes()
    with claiming(folder):
        spare_others(folder / MODEL, [text], overwrite)
        spare_others(folder / LOG, [",".join(EVENT_COLUMNS).encode()], overwrite)
        with replacing(folder / MODEL) as scratch:
            scratch.write_bytes(text)
        model = load_model(folder / MODEL)
        write_csv(simulate(model, realizations=_DAYS, seed=seed), folder / LOG)
    return fit(
        model, folder / LOG, folder, draws=_DRAWS, seed=seed, overwrite=overwrite, report=report
    )


def beside_the_truth(found: Fit) -> str:
    """A table of the estimates and the values that the log was simulated from."""
    network, summary = found.network, found.summary
    truth = theta_from(network)[network.unknown]
    covered = (summary["q2.5"] <= truth) & (truth <= summary["q97.5"])
    table = pd.DataFrame(
        {
            "parameter": [network.parameters[index].label for index in network.unknown],
            "truth": map(number, truth),
            "estimate": map(number, summary["mean"]),
            "95% interval": map(interval, summary["q2.5"], summary["q97.5"]),
        }
    )
    return (
        f"A clinic, simulated for {_DAYS} days: {len(found.log.tasks):,} patients. Rates are per "
        f"hour.\n\n{text_table(table, left=['parameter'])}\n\n"
        f"{covered.sum()} of the {len(covered)} intervals hold the truth."
    )

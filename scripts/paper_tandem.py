"""The paper's first example: two stations in a row, seen only end to end, on a simulated log."""

import argparse
from pathlib import Path

import common
import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

import qjax

SETTINGS = ((0.0, 2.0), (0.25, 1.5))  # the paper's two chains: p, and the multiple of max |Q|
LAGS = 40


def plot(draws: pd.DataFrame, truth: list[float], path: Path) -> None:
    """The paper's figure: each rate's density and autocorrelation, and the joint density."""
    figure = common.figure(11, 4.5, "Tandem network: the posterior, with the true rates dashed")
    axes = figure.subplot_mosaic([["density0", "lags0", "joint"], ["density1", "lags1", "joint"]])
    grids = []
    for i, (name, values) in enumerate(draws.items()):
        grids.append(np.linspace(values.min() - values.std(), values.max() + values.std(), 80))
        axes[f"density{i}"].plot(grids[i], gaussian_kde(values)(grids[i]))
        axes[f"density{i}"].axvline(truth[i], color="black", linestyle="--")
        axes[f"density{i}"].set(xlabel=f"rate of {name}", ylabel="density")
        chains = [chain for _, chain in values.groupby(level="chain")]
        lags = [np.mean([chain.autocorr(lag) for chain in chains]) for lag in range(LAGS)]
        axes[f"lags{i}"].bar(range(LAGS), lags, color="black", width=0.6)
        axes[f"lags{i}"].set(xlabel="lag", ylabel="autocorrelation")
    x, y = np.meshgrid(*grids)
    density = gaussian_kde(draws.to_numpy().T)([x.ravel(), y.ravel()])
    axes["joint"].contour(x, y, density.reshape(x.shape))
    axes["joint"].axvline(truth[0], color="black", linestyle="--")
    axes["joint"].axhline(truth[1], color="black", linestyle="--")
    axes["joint"].set(xlabel=f"rate of {draws.columns[0]}", ylabel=f"rate of {draws.columns[1]}")
    figure.savefig(path)


def main(args: argparse.Namespace) -> None:
    model = qjax.load_model(common.MODELS / "tandem.toml")
    truth = model.values["service_rate"]
    runs = 200 if args.quick else 5000
    log = qjax.simulate(model, realizations=runs, seed=args.seed)
    tasks = (log["event"] == "arrival").sum()
    print(f"Simulated {tasks:,} tasks in {runs:,} realizations; the paper has 17,827 in 5,000.")

    fits = {
        f"gibbs p={p:g} omega={omega:g}": common.fit(
            args, f"gibbs-{p:g}", model, log, method="gibbs", clamp=p, omega=omega, draws=2500
        )
        for p, omega in SETTINGS
    }
    clamped = list(fits.values())[-1]
    fits["exact"] = common.fit(args, "exact", model, log, method="exact", draws=1000)

    rates = pd.concat({name: found.summary for name, found in fits.items()}, names=["sampler", ""])
    rates = rates.query("parameter == 'service_rate'").droplevel(-1)
    rates = rates.assign(paper=rates["station"].map(truth)).set_index("station", append=True)
    table = rates[["paper", "mean", "sd", "q2.5", "q97.5", "r_hat"]]
    common.show("Service rates, beside the paper's true values", table, args.out / "rates.csv", 4)
    mixing = {
        name: {"correlation": common.draws_of(found).corr().iloc[0, 1]} | common.efficiency(found)
        for name, found in fits.items()
    }
    title = "The correlation of the two rates, which the paper finds negative, and the cost"
    common.show(title, pd.DataFrame(mixing).T, args.out / "samplers.csv", 2)
    draws = common.draws_of(clamped).rename(columns=lambda label: label.partition(":")[0])
    plot(draws, [truth[station] for station in draws], args.out / "posterior.png")


if __name__ == "__main__":
    common.run(main, common.parser_for("tandem", __doc__))

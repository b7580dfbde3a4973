"""A user's program, written against qjax 0.1.0. Every later release must run it unchanged.

It uses each public name, keyword, documented member, command and flag of that release. Add
nothing to it: a later release gets a program of its own. It writes to the current folder.
"""

import contextlib
import io
import json
import math
import warnings
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import qjax

MODEL = Path(__file__).parent / "format-1" / "model.toml"
KEY = ["parameter", "station", "class", "to"]
SUMMARY = [*KEY, "mean", "sd", "q2.5", "q25", "q50", "q75", "q97.5"]
SUMMARY += ["ess_bulk", "ess_tail", "r_hat", "mcse_mean"]
STAYS = ["realization", "task", "class", "station", "stage", "enter", "leave", "waiting", "service"]
PLOTS = "network predictive queues timeline posteriors correlations traces autocorrelations"
SHOP = "Kunde;Kommt;Geht\nJörg;01/02/2024 09:00:00,5;01/02/2024 09:04:00,5\n"
SHOP += "Zoë;01/02/2024 09:02:00,5;01/02/2024 09:07:00,5\n"
READING = (
    "--column task=Kunde --column arrival=Kommt --column departure=Geht --separator ; "
    "--encoding cp1252 --decimal comma --date-order dmy --timezone Europe/Berlin --tick 0.001"
)
TILL = """
time_unit = "min"
[stations.till]
servers = { column = "Tills" }
[routes]
entry = "till"
till = "exit"
[values]
arrival_rate = 0.5
service_rate = { till = 0.4 }
"""


def command(line, status=0):
    """What a command prints."""
    (script,) = entry_points(group="console_scripts", name="qjax")
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            found = script.load()(line.split())
        except SystemExit as leaving:
            found = leaving.code
    assert found == status, f"qjax {line}: {err.getvalue()}"
    return out.getvalue() + (err.getvalue() if status else "")


def refused(function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except qjax.InputError as error:
        return isinstance(error, ValueError)
    return False


def has(table, columns):
    return len(table) > 0 and set(columns) <= set(table.columns)


def prepare():
    """Write the files that the other parts read."""
    qjax.use_all_cores()
    Path("model.toml").write_text(MODEL.read_text())
    Path("till.toml").write_text(TILL)
    Path("one.toml").write_text(TILL.replace('{ column = "Tills" }', "1"))
    Path("shop.csv").write_text(SHOP, encoding="cp1252")
    night = pd.DataFrame({"arrival": ["23:50", "00:10"], "departure": ["23:58", "00:15"]})
    with pd.ExcelWriter("night.xlsx") as book:
        night.to_excel(book, sheet_name="Mon", index=False)
        night[:1].to_excel(book, sheet_name="Tue", index=False)
    command("simulate model.toml --realizations 12 --seed 5 --out log.csv")
    command("fit model.toml log.csv --out fit --method exact --draws 50 --seed 1 --no-report")


def models():
    prior = qjax.Gamma(shape=2, rate=0.5)
    desk = qjax.Station(
        discipline="priority",
        servers=2,
        priority=["severe", "mild"],
        shared_rate=True,
        rate_prior=prior,
        rate_bounds=(0.1, math.inf),
        observed_fraction=0.5,
    )
    model = qjax.Model(
        stations={"desk": desk, "lab": {}, "door": qjax.Station(discipline="delay", rate=3.0)},
        routes={"entry": "desk", "desk": ["door", "lab"], "lab": {"door": 1.0}, "door": "exit"},
        classes=["mild", "severe"],
        observed_fraction="unknown",
        rate_prior={"shape": 1, "rate": 1},
        rate_order=[["lab", "desk"]],
        time_unit="min",
        window_start=0,
        window_end=8,
        values={"arrival_rate": 0.5},
        source="a clinic",
    )
    assert qjax.Model.from_dict(content=model.to_dict(), source="a clinic") == model
    assert (prior.shape, prior.rate, model.rate_prior.shape) == (2, 0.5, 1)
    assert (desk.discipline, desk.servers, desk.shared_rate) == ("priority", 2, True)
    assert (desk.rate, desk.rate_prior, desk.observed_fraction) == (None, prior, 0.5)
    assert (*desk.priority, *desk.rate_bounds) == ("severe", "mild", 0.1, math.inf)
    assert model.stations["lab"].discipline == "fcfs" and "desk" in model.routes["entry"]
    assert (*model.classes, *model.rate_order[0]) == ("mild", "severe", "lab", "desk")
    assert (model.time_unit, model.window_start, model.window_end) == ("min", 0, 8)
    assert (model.values["arrival_rate"], model.source) == (0.5, "a clinic")
    assert replace(qjax.load_model(path="model.toml"), observed_fraction=1).observed_fraction == 1
    assert refused(qjax.Model, stations={"desk": {}}, routes={"entry": "lab"})
    assert refused(qjax.load_model, "missing.toml")


def logs():
    options = {
        "columns": {"task": "Kunde", "arrival": "Kommt", "departure": "Geht"},
        "separator": ";",
        "encoding": "cp1252",
        "decimal": "comma",
        "date_order": "dmy",
        "timezone": "Europe/Berlin",
        "tick": 0.001,
    }
    shop = qjax.read_log(source="shop.csv", model="one.toml", **options)
    assert isinstance(shop, qjax.Log)
    assert set(qjax.sample_paths("one.toml", shop)["task"]) == {"Jörg", "Zoë"}
    night = qjax.read_log("night.xlsx", "one.toml", sheet="Mon", day_start="12:00")
    assert len(qjax.sample_paths("one.toml", night)) == 2
    said = qjax.check(model="one.toml", log=shop, max_states=100, set_aside=True)
    assert "explains" in said

    Path("starter.toml").write_text(qjax.starter_model(source="shop.csv", **options))
    assert qjax.load_model("starter.toml").stations
    assert "--overwrite" in command(f"init shop.csv --out starter.toml {READING}", status=2)
    for name, flags in [("shop.csv", READING), ("night.xlsx", "--sheet Mon --day-start 12:00")]:
        command(f"init {name} --out starter.toml --overwrite {flags}")
        assert "[routes]" in command(f"init {name} {flags}")
        assert "explains" in command(f"check one.toml {name} --max-states 9 --set-aside {flags}")
        # These two accept the flags, and are refused before they would compile for a new log.
        assert "states" in command(f"loglik one.toml {name} --max-states 0 {flags}", status=2)
        assert "finished" in command(f"fit one.toml {name} --out fit {flags}", status=2)


def simulations():
    log, path = qjax.simulate(model="model.toml", realizations=12, seed=5, hidden=True)
    assert list(log.columns) == ["realization", "task", "class", "time", "event", "station"]
    assert has(path, STAYS)
    np.testing.assert_allclose(log["time"], pd.read_csv("log.csv")["time"])

    values = {"arrival_rate": 5.0, "service_rate": {"till": 4.0}}
    log = qjax.simulate("till.toml", horizon=9, values=values, servers={"till": 2})
    arrivals = log.loc[log["event"] == "arrival", "time"]
    assert set(log["Tills"]) == {2} and len(arrivals) > 20 and arrivals.max() < 9
    command("simulate till.toml --horizon 30 --servers till=3 --out a.csv --hidden b.csv")
    assert set(pd.read_csv("a.csv")["Tills"]) == {3} and has(pd.read_csv("b.csv"), STAYS)


def likelihoods():
    likelihood = qjax.Likelihood(model="model.toml", log="log.csv", max_states=1000)
    values, total = likelihood.values, float(likelihood())
    assert values["service_rate"]["desk"] == 1.6
    assert math.isfinite(total) and float(likelihood(values=values)) == total
    assert set(likelihood.realizations) == set(pd.read_csv("log.csv", dtype=str)["realization"])
    assert math.isclose(np.sum(likelihood.by_realization(values=values)), total)
    assert has(likelihood.stretches, ["realization", "start"])
    assert len(likelihood.by_stretch(values=values)) == len(likelihood.stretches)
    assert refused(likelihood, values | {"arrival_rate": -1.0})

    def at_desk_rate(rate):
        return likelihood(values | {"service_rate": values["service_rate"] | {"desk": rate}})

    with jax.enable_x64():
        slopes = jax.eval_shape(jax.jit(jax.vmap(jax.grad(at_desk_rate))), np.ones(3))
    assert slopes.shape == (3,)

    for flags in ("--max-states 1000", "--by realization", "--by stretch"):
        assert math.isclose(float(command(f"loglik model.toml log.csv {flags}").split()[-1]), total)


def fits():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qjax.QjaxWarning)
        fit = qjax.fit(
            model=qjax.load_model("model.toml"),
            log=pd.read_csv("log.csv", dtype=str),
            out="again",
            method="exact",
            chains=4,
            draws=50,
            seed=1,
            set_aside=False,
            resume=True,
            overwrite=True,
            report=False,
            progress=False,
        )
    assert isinstance(fit, qjax.Fit) and fit.warnings
    assert set(fit.warnings) <= {str(w.message) for w in caught if w.category is qjax.QjaxWarning}
    assert (fit.method, fit.model) == ("exact", qjax.load_model("model.toml"))
    assert not fit.time_unit and Path(fit.folder).name == "again"
    assert has(fit.summary, SUMMARY) and "desk" in str(fit) and "<table" in fit._repr_html_()
    pd.testing.assert_frame_equal(qjax.load_fit(folder="fit").summary, fit.summary)

    posterior = fit.draws["posterior"]
    assert posterior["arrival_rate"].sel({"class": "mild"}).dims == ("chain", "draw")
    assert posterior["service_rate"].sel(service=["desk", "lab:mild"]).shape == (4, 50, 2)
    assert posterior["routing"].sel(route="desk:mild -> lab").max() < 1
    with xr.open_datatree("fit/posterior.nc") as stored:
        assert stored["posterior"]["routing"].equals(posterior["routing"])
    assert has(pd.read_csv("fit/summary.csv"), SUMMARY)
    run = json.loads(Path("fit/run.json").read_text())
    keys = "format method approximate settings versions seconds diagnostics notes warnings"
    assert set(keys.split()) <= set(run) and run["diagnostics"]["stopped"] == "draws"

    assert refused(fit.save, "again", report=False)
    fit.save(folder="again", report=False, overwrite=True)
    assert len(fit.predictive_check()) > 0
    fit.report(path="report.html")
    assert "<html" in Path("report.html").read_text(encoding="utf-8")
    assert all(fit.plot(name=name).axes for name in PLOTS.split())


def other_methods():
    short = {"draws": 30, "warmup": 20, "progress": False}
    paper = qjax.fit("model.toml", "log.csv", method="gibbs", clamp=0.5, omega=2.0, **short)
    crowded = qjax.fit("model.toml", "log.csv", max_states=16, **short)
    quick = qjax.fit("model.toml", "log.csv", method="map", time_limit=60, progress=False)
    assert (paper.method, crowded.method, quick.method) == ("gibbs", "gibbs", "map")

    line = "fit model.toml log.csv --out other --no-report"
    flags = "--method gibbs --chains 4 --draws 30 --warmup 20 --clamp 0.5 --omega 2"
    printed = command(f"{line} {flags} --max-states 5000 --set-aside")
    assert "desk" in printed
    assert command(f"{line} {flags} --max-states 5000 --set-aside --resume") == printed
    command(f"{line} --method map --time-limit 60 --overwrite")
    assert json.loads(Path("other/run.json").read_text())["approximate"]
    several = "--coordinator localhost:7654 --processes 2 --process-id 2"
    assert "from 0 to 1" in command(f"{line} {several}", status=2)
    assert command("--version").split() == ["qjax", qjax.__version__]


def analyses():
    fit = qjax.load_fit("fit")
    paths = qjax.sample_paths(source=fit, draws=2, seed=1)
    assert has(paths, ["draw", *STAYS]) and paths["draw"].nunique() == 2
    np.testing.assert_allclose(paths.waiting + paths.service, paths.leave - paths.enter, atol=1e-9)
    assert has(qjax.sample_paths(fit.model, log="log.csv", values=fit.model.values), STAYS)

    waits = ["realization", "task", "station", "p_visited", "visits_mean", "route", "p_route"]
    waits += [f"{time}_{of}" for time in ("waiting", "service") for of in ("mean", "q5", "q95")]
    queues = ["realization", "time", "station", "tasks_mean", "tasks_q25", "tasks_q75"]
    assert has(qjax.reconstruct(fit=fit, draws=5, seed=1), waits)
    found = qjax.reconstruct("fit", at=[5, 10], realization="2", level=0.5, draws=5)
    assert has(found, queues) and len(found) == 4
    command("reconstruct fit --out a.csv --at 5 --realization 2 --level 0.5 --draws 5 --seed 1")
    assert has(pd.read_csv("a.csv"), queues)

    measures = ["measure", "station", "class", "mean", "median", "q2.5", "q97.5", "mcse"]
    measures += ["method", "note", "fitted_mean"]
    change = {"arrivals": {"mild": 0.5}, "speed": {"desk": 2}, "servers": {"lab": 2}}
    table = qjax.predict(fit=fit, **change, draws=10, effort=0.01, seed=1)
    busy = table[table["measure"] == "utilisation"]
    assert has(table, measures) and (busy["mean"] < busy["fitted_mean"]).all()
    flags = "--arrivals mild=0.5 --speed desk=2 --servers lab=2 --draws 10 --effort 0.01 --seed 1"
    command(f"predict fit --out a.csv {flags}")
    np.testing.assert_allclose(pd.read_csv("a.csv")["mean"], table["mean"])

    ranks = ["fit", "elpd", "se", "elpd_diff", "se_diff", "p_loo", "pareto_k"]
    fit.save("twin", report=False)
    table = qjax.compare(fits={"one": fit, "two": "twin"}, max_states=1000)
    assert has(table, ranks) and set(table["fit"]) == {"one", "two"}
    command("compare fit twin --out a.csv --max-states 1000")
    np.testing.assert_allclose(pd.read_csv("a.csv")["elpd"], table["elpd"])


def demo():
    assert "hold the truth" in command("demo --out demo --seed 1 --overwrite --no-report")
    assert qjax.load_fit("demo").model.routes == qjax.load_model("demo/demo-model.toml").routes
    assert len(pd.read_csv("demo/demo-log.csv")) > 0


PARTS = models, logs, simulations, likelihoods, fits, other_methods, analyses, demo

if __name__ == "__main__":
    warnings.simplefilter("ignore", qjax.QjaxWarning)
    prepare()
    for part in PARTS:
        part()

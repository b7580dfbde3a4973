"""What each command does with its arguments.

The library's names are imported on first use, so that a command loads only what it needs.
"""

import io
import os
import shlex
import sys
import tomllib
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

import qjax
from qjax.cli.outputs import PLOT_MARK, check_outputs, rotas_of, spare_further_columns
from qjax.errors import InputError, check_whole, warn
from qjax.files import replacing
from qjax.logs.options import Options
from qjax.results.folders import REPORT
from qjax.results.guards import claiming, spare_folder
from qjax.tables import escape, printable, text_table, write_csv

_FIT_KEYWORDS = (
    *("method", "chains", "draws", "warmup", "seed", "clamp", "omega", "max_states"),
    *("time_limit", "set_aside", "resume", "overwrite", "report"),
)
_OF_SIMULATION = ("draws", "effort", "seed")


def demo(args: Namespace) -> None:
    _start_jax(all_cores=True)
    from qjax.demo import beside_the_truth, run_demo

    names = (f"qjax-demo-{number}" if number > 1 else "qjax-demo" for number in count(1))
    out = args.out or next(name for name in names if args.overwrite or not Path(name).exists())
    found = run_demo(out, seed=args.seed, overwrite=args.overwrite, report=args.report)
    print(beside_the_truth(found))
    _point_to_folder(found)
    what_if = f"qjax predict {shlex.quote(out)} --servers doctors=3 --out what-if.csv"
    print(f"To see what a third doctor would change: {what_if}", file=sys.stderr)


def init(args: Namespace) -> None:
    out = Path(args.out) if args.out else None
    if out and out.is_file():
        if Path(args.log).exists() and out.samefile(args.log):
            raise InputError(f"{out}: --out names the log itself. Choose another file.")
        if not args.overwrite:
            raise InputError(f"{out}: already exists. Choose another file, or add --overwrite.")
    text = qjax.starter_model(args.log, **_log_options(args))
    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8 wherever it is redirected.
        sys.stdout.write(text)
        return
    with replacing(out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(f"Wrote {out}. Edit it, then run `qjax check` with it and the log.", file=sys.stderr)


def check(args: Namespace) -> None:
    from qjax.api.checking import sentences

    # What was read is printed even if the model then proves unable to explain it.
    for sentence in sentences(*_read_inputs(args), args.max_states, args.set_aside):
        print(sentence, flush=True)


def fit(args: Namespace) -> None:
    from qjax.runtime import cluster, devices

    _start_jax(all_cores=True)
    with _native_code_kept_off_stdout() if args.coordinator else nullcontext():
        cluster.join(args.coordinator, args.processes, args.process_id, args.bind)
        _fit(args, devices.is_leader())


def _fit(args: Namespace, leading: bool) -> None:
    sources = [args.model, *rotas_of(Path(args.model))]
    spare_folder(args.out, sources, overwrite=True, report=args.report)
    keywords = {name: getattr(args, name) for name in _FIT_KEYWORDS}
    inputs = _read_inputs(args) if args.log else _inputs_by_starter(args, leading)
    found = qjax.fit(*inputs, args.out, **keywords)
    if leading:
        print(found)
        _point_to_folder(found)
        if not args.log:
            again = shlex.join(["qjax", "fit", found.model.source, args.model, "--out", args.out])
            print(
                f"To change an assumption, edit the model and run: {again} --overwrite",
                file=sys.stderr,
            )


def reconstruct(args: Namespace) -> None:
    check_outputs(args, [args.fit])
    table = qjax.reconstruct(
        args.fit,
        at=args.at or None,
        realization=args.realization,
        level=args.level,
        draws=args.draws,
        seed=args.seed,
    )
    write_csv(table, args.out)
    if args.at:
        print(text_table(table.head(20).astype({"time": str})))
    else:
        totals = table[["waiting_mean", "service_mean"]].mul(table["p_visited"], axis=0)
        totals = totals.assign(tasks=table["p_visited"]).groupby(table["station"], sort=False).sum()
        means = totals[["waiting_mean", "service_mean"]].div(totals["tasks"], axis=0)
        print(text_table(totals[["tasks"]].join(means).reset_index()))
        print("\nWaiting and service times are those of a task given that it visited the station.")
    print(
        f"Wrote {len(table):,} rows to {args.out}, with {100 * args.level:g}% intervals from "
        f"{table.attrs['draws']:,} paths."
    )


def predict(args: Namespace) -> None:
    from qjax.analyses.predict.text import describe

    rotas = _pairs(args.rota, "--rota", "STATION=FILE")
    check_outputs(args, [args.folder, *rotas.values()])
    if args.plot and not args.by:
        raise InputError("--plot draws the intervals of the day. Add --by, as in --by 1h.")
    _start_jax()
    table = qjax.predict(
        args.folder,
        arrivals=_arrivals(args.arrivals),
        speed=_by_name(args.speed, "--speed"),
        servers=_by_name(args.servers, "--servers"),
        add_servers=_by_name(args.add_servers, "--add-servers"),
        rota=rotas,
        **{name: getattr(args, name) for name in ("within", "by", "replay", *_OF_SIMULATION)},
    )
    _hand_over(args, table, describe(table), "every measure")


def staff(args: Namespace) -> None:
    from qjax.analyses.staff import describe

    check_outputs(args, [args.folder])
    _start_jax()
    names = ("station", "target", "within", "max_gave_up", "max_utilisation", "confidence", "by")
    keywords = {name: getattr(args, name) for name in (*names, *_OF_SIMULATION)}
    table = qjax.staff(args.folder, arrivals=_arrivals(args.arrivals), **keywords)
    _hand_over(args, table, describe(table), "the plan")


def backtest(args: Namespace) -> None:
    from qjax.analyses.backtest import describe

    check_outputs(args, [args.folder, args.log])
    _start_jax()
    keywords = {name: getattr(args, name) for name in ("within", "by", *_OF_SIMULATION)}
    table = qjax.backtest(args.folder, args.log, **keywords, **_log_options(args))
    _hand_over(args, table, describe(table), "every row")


def _hand_over(args: Namespace, table: pd.DataFrame, text: str, content: str) -> None:
    if args.out:
        write_csv(table, args.out)
    print(text)
    print(
        f"\n{content.capitalize()} is in {args.out}"
        if args.out
        else f"\n--out FILE writes {content}."
    )
    if getattr(args, "plot", None):
        figure = qjax.plot_day(table)
        with replacing(args.plot) as scratch:
            figure.savefig(scratch, metadata={"Creator": PLOT_MARK})


def compare(args: Namespace) -> None:
    from qjax.analyses.compare import verdict

    check_outputs(args, args.fits)
    _start_jax(all_cores=True)
    table = qjax.compare(args.fits, max_states=args.max_states)
    if args.out:
        write_csv(table, args.out)
    shown = table.copy()
    for name in ("elpd", "se", "elpd_diff", "se_diff", "p_loo", "pareto_k"):
        digits = 2 if name == "pareto_k" else 1
        shown[name] = ["" if pd.isna(value) else f"{value:.{digits}f}" for value in table[name]]
    print(text_table(shown, left=("fit", "method")))
    print(f"\n{printable(verdict(table))}")
    print(
        "elpd is the expected log predictive density of left-out busy periods: higher is better.\n"
        "se and se_diff are the standard errors of elpd and of its difference from the best."
    )


def simulate(args: Namespace) -> None:
    files = [Path(name).resolve() for name in (args.model, args.out, args.hidden) if name]
    if len(set(files)) < len(files):
        raise InputError("MODEL, --out and --hidden must be different files. Rename one.")
    check_outputs(args, [args.model])
    _start_jax()
    log, path = qjax.simulate(
        args.model,
        realizations=args.realizations,
        horizon=args.horizon,
        seed=args.seed,
        servers=_by_name(args.servers, "--servers"),
        hidden=True,
    )
    spare_further_columns(args, log.columns)
    write_csv(log, args.out)
    if args.hidden:
        write_csv(path, args.hidden)
    tasks = int((log["event"] == "arrival").sum())
    runs = f"{args.realizations:,} realization{'s' * (args.realizations != 1)}"
    print(f"Wrote {tasks:,} task{'s' * (tasks != 1)} in {runs} to {args.out}")


def loglik(args: Namespace) -> None:
    check_whole(args.max_states, "--max-states", 1)
    _start_jax()
    likelihood = qjax.Likelihood(*_read_inputs(args), max_states=args.max_states)
    total = float(likelihood())
    if args.by:
        if args.by == "stretch":
            table = likelihood.stretches.assign(loglik=likelihood.by_stretch())
        else:
            terms = likelihood.by_realization()
            table = pd.DataFrame({"realization": likelihood.realizations, "loglik": terms})
        print(table.map(escape).to_csv(index=False, lineterminator="\n"))
    if total == -float("inf"):
        warn("The log is impossible at these [values]: it needs something that they make 0.")
    print(repr(total))


def _start_jax(*, all_cores: bool = False) -> None:
    from qjax.runtime import devices

    if all_cores:
        devices.use_all_cores()
    devices.cache_compilations()


def _read_inputs(args: Namespace) -> tuple["qjax.Model", "qjax.Log"]:
    """Read MODEL and LOG."""
    model = qjax.load_model(args.model)
    return model, qjax.read_log(args.log, model, **_log_options(args))


def _inputs_by_starter(args: Namespace, leading: bool) -> tuple["qjax.Model", "qjax.Log"]:
    """Write a starter for the log that stands in MODEL's place, and say what it assumes."""
    from qjax.api.fitting import inspect_folder
    from qjax.logs.starter.text import make_starter

    source, path = args.model, Path(args.out) / "model.toml"
    if Path(source).suffix.lower() == ".toml":
        raise InputError(f"{source}: this is named like a model. Give the log after it.")
    with warnings.catch_warnings(action="ignore"):  # The reading and the fit below repeat them.
        if leading:
            inspect_folder(Path(args.out), args.resume, args.overwrite)
        text, assumed = make_starter(source, Options(**_log_options(args)))
    if leading:
        with claiming(args.out):
            _keep_an_edited_model(path, text, args.overwrite)
            with replacing(path) as scratch:
                scratch.write_text(text, encoding="utf-8")
        lines = [f"No model was given, so {path} is a starter. It assumes:", *assumed]
        print("\n  ".join(map(printable, lines)), file=sys.stderr)
    model = qjax.Model.from_dict(tomllib.loads(text), source=str(path))
    return model, qjax.read_log(source, model)


def _keep_an_edited_model(path: Path, text: str, overwrite: bool) -> None:
    if not path.is_file() or path.read_text("utf-8", "replace") == text:
        return
    if not overwrite:
        raise InputError(
            f"{path}: already exists, and is not the starter for this log. To fit it, give it "
            "before the log. Otherwise choose another folder, or add --overwrite."
        )
    kept = next(p for n in count(1) if not (p := path.with_name(f"model-{n}.toml")).exists())
    path.rename(kept)
    print(f"The earlier model is kept as {kept}.", file=sys.stderr)


def _log_options(args: Namespace) -> dict[str, Any]:
    """The keywords for `read_log`; only those that the user gave."""
    columns: dict[str, str] = {}
    for pair in args.column:
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not role or not equals:
            raise InputError(f"--column {pair!r} must be ROLE=NAME, as in --column arrival=Start.")
        kind, at, station = role.partition("@")
        if columns.setdefault(kind.lower() + at + station, name) != name:
            raise InputError(f"--column names the role {role!r} twice. Keep one.")
    skip: dict[str, list[str]] = {}
    for pair in args.skip:
        name, equals, pattern = (part.strip() for part in pair.partition("="))
        if not name or not equals:
            raise InputError(f"--skip {pair!r} must be COLUMN=VALUE, as in --skip 'Job=*.batch'.")
        skip.setdefault(name, []).append(pattern)
    given = vars(args) | {"columns": columns or None, "skip": skip or None}
    return {key: given[key] for key in vars(Options()) if given[key] is not None}


@contextmanager
def _native_code_kept_off_stdout() -> Iterator[None]:
    """JAX's collectives announce each connection there, among the results."""
    sys.stdout.flush()
    kept, results = os.dup(1), io.StringIO()
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(results):
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
        sys.stdout.write(results.getvalue())


def _point_to_folder(found: "qjax.Fit") -> None:
    """Say where the results are."""
    assert found.folder is not None
    report = found.folder / REPORT
    advice = f" Open {report} in a browser." if report.exists() else ""
    sys.stdout.flush()
    print(f"\nThe results are in {found.folder}.{advice}", file=sys.stderr)


def _by_name(settings: Iterable[str], flag: str, noun: str = "STATION") -> dict[str, Any]:
    """The numbers given by a repeatable flag of the form NAME=NUMBER."""
    found: dict[str, float] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.rpartition("="))
        try:
            number = float(text)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{flag} {setting!r} must be {noun}=NUMBER, as in {flag} NAME=2.")
        if name in found:
            raise InputError(f"{flag} names {name!r} twice. Remove one.")
        found[name] = int(number) if number.is_integer() else number
    return found


def _pairs(settings: Iterable[str], flag: str, form: str) -> dict[str, str]:
    """The texts given by a repeatable flag of the form NAME=TEXT."""
    found: dict[str, str] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if not name or not text:
            raise InputError(f"{flag} {setting!r} must be {form}.")
        if found.setdefault(name, text) != text:
            raise InputError(f"{flag} names {name!r} twice. Remove one.")
    return found


def _arrivals(settings: list[str]) -> float | dict[str, float]:
    if all("=" in setting for setting in settings):
        return _by_name(settings, "--arrivals", "CLASS")
    if len(settings) > 1:
        raise InputError("--arrivals takes one FACTOR for all classes, or CLASS=FACTOR for each.")
    try:
        return float(settings[0])
    except ValueError:
        raise InputError(
            f"--arrivals {settings[0]!r} must be a factor, such as 1.2 for 20% more arrivals."
        ) from None

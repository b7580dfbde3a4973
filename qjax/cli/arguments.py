"""The arguments of each command. The docstring of the function that adds them is its help."""

from argparse import ArgumentParser


def _demo(parser: ArgumentParser) -> None:
    """Simulate a small clinic, fit it, and show the estimates beside the truth."""
    out = "the folder for the model, the log and the fit (default: a new one, qjax-demo)"
    parser.add_argument("--out", metavar="DIR", help=out)
    _add_whole(parser, "--seed S", default=0)
    _add_folder_options(parser)


def _init(parser: ArgumentParser) -> None:
    """Write a commented starter model for a log."""
    parser.add_argument("--out", metavar="FILE", help="write the model here instead of printing it")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    _add_log(parser)


def _check(parser: ArgumentParser) -> None:
    """Say how a log was read, whether a model explains it, and what a fit will cost."""
    _add_lattice_options(parser)
    _add_inputs(parser)


def _fit(parser: ArgumentParser) -> None:
    """Infer a model's rates and routing from a log."""
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add(
        "--method",
        choices=["auto", "exact", "gibbs", "map"],
        default="auto",
        help="exact sums the hidden paths out, gibbs samples them, and map is a quick "
        "approximation (default: auto, which picks one and says why)",
    )
    _add_whole(parser, "--chains N", default=4)
    draws = "kept in each chain, exactly (default: until R-hat and ESS are adequate)"
    _add_whole(parser, "--draws N", draws)
    _add_whole(parser, "--warmup N", "iterations before those (default: by method)")
    add("--time-limit", type=float, metavar="SECONDS", help="without --draws (default 540)")
    _add_whole(parser, "--seed S", default=0)
    add("--clamp", type=float, metavar="P", help="gibbs: the chance of clamping a node (default 0)")
    add("--omega", type=float, metavar="FACTOR", help="gibbs: the dominating rate (default 2)")
    _add_lattice_options(parser)
    add("--resume", action="store_true", help="continue the run in DIR, with any --time-limit")
    _add_folder_options(parser)
    model = "the model file; without one, a starter is written to DIR/model.toml and fitted"
    add("model", metavar="[MODEL]", help=model)
    _add_log(parser, optional=True)
    add = parser.add_argument_group("several machines (run the command on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="this one, from 0")
    bind = "this machine's address on the network, if its own name does not lead there"
    add("--bind", metavar="ADDRESS", help=bind)


def _reconstruct(parser: ArgumentParser) -> None:
    """Say where each task went and waited, or how many tasks each station held at a given time."""
    parser.add_argument("fit", metavar="DIR", help="a fit's folder")
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file to write")
    at = "count the tasks at each station at this time, written as in the log"
    _add_repeatable(parser, "--at T", at)
    parser.add_argument("--realization", metavar="R", help="keep to this realization")
    parser.add_argument(
        "--level", type=float, default=0.9, metavar="P", help="of the intervals (default: 0.9)"
    )
    _add_whole(parser, "--draws N", "paths to draw (default: 1000, falling to 100 for large logs)")
    _add_whole(parser, "--seed S", default=0)
    _add_overwrite(parser)


def _predict(parser: ArgumentParser) -> None:
    """Predict queues and times for a fitted network, and for changed arrivals, speeds or
    servers."""
    source = "the folder of a fit, or a model file with a [values] table"
    parser.add_argument("folder", metavar="DIR|MODEL", help=source)
    parser.add_argument("--out", metavar="FILE", help="write every measure to this CSV file")
    within = "add the share of the services that start within this time, such as 20s"
    parser.add_argument("--within", metavar="DURATION", help=within)
    arrivals = "multiply the arrival rates, of all classes or of one"
    _add_repeatable(parser, "--arrivals [CLASS=]FACTOR", arrivals)
    _add_repeatable(parser, "--speed STATION=FACTOR", "multiply a station's service rates")
    _add_repeatable(parser, "--servers STATION=N", "set a station's number of servers")
    _add_repeatable(parser, "--add-servers STATION=N", "add servers whenever there are any")
    _add_repeatable(parser, "--rota STATION=FILE", "use this rota, or a plan from `qjax staff`")
    parser.add_argument("--by", metavar="DURATION", help="add rows for each interval, such as 1h")
    parser.add_argument("--replay", action="store_true", help="use the log's own arrivals")
    parser.add_argument(
        "--plot", metavar="FILE", help="with --by, draw the day: .svg, .png or .pdf"
    )
    _add_simulation_options(parser)


def _staff(parser: ArgumentParser) -> None:
    """Find the fewest servers in each interval that meet a target."""
    add = parser.add_argument
    add("folder", metavar="DIR|MODEL", help="the folder of a fit, or a model file with [values]")
    add("--station", metavar="S", help="the station to staff, if there are several")
    add("--target", type=float, metavar="P", help="the share that must start in time, such as 0.8")
    add("--within", metavar="DURATION", help="what in time means, such as 20s")
    add("--max-gave-up", type=float, metavar="P", help="the largest share that may give up")
    add("--max-utilisation", type=float, metavar="P", help="the most that servers may be busy")
    confidence = "the posterior probability of meeting all that, in each interval (default 0.9)"
    add("--confidence", type=float, default=0.9, metavar="P", help=confidence)
    add("--by", metavar="DURATION", help="the length of an interval (default: that of the profile)")
    arrivals = "multiply the arrival rates, of all classes or of one"
    _add_repeatable(parser, "--arrivals [CLASS=]FACTOR", arrivals)
    add("--out", metavar="FILE", help="write the plan to this CSV file, which --rota accepts")
    add("--plot", metavar="FILE", help="draw the plan: .svg, .png or .pdf")
    _add_simulation_options(parser)


def _backtest(parser: ArgumentParser) -> None:
    """Say how well a fit predicts the days of another log, beside Erlang C and Erlang A."""
    add = parser.add_argument
    add("folder", metavar="DIR", help="a fit's folder")
    add("--out", metavar="FILE", help="write every realization and interval to this CSV file")
    add("--within", metavar="DURATION", help="add the share that starts within this time")
    add("--by", metavar="DURATION", help="the length of an interval (default: that of the profile)")
    _add_simulation_options(parser)
    _add_log(parser)


def _add_simulation_options(parser: ArgumentParser) -> None:
    _add_whole(parser, "--draws N", "the most posterior draws to use", default=2000)
    effort = "simulate this many times longer where no formula is exact (default 1)"
    parser.add_argument("--effort", type=float, default=1.0, metavar="FACTOR", help=effort)
    _add_whole(parser, "--seed S", default=0)
    _add_overwrite(parser)


def _add_overwrite(parser: ArgumentParser) -> None:
    text = "replace an output file even if this command did not write it"
    parser.add_argument("--overwrite", action="store_true", help=text)


def _compare(parser: ArgumentParser) -> None:
    """Rank fits of rival models to one log, by cross-validation."""
    parser.add_argument("fits", nargs="+", metavar="DIR", help="the folders of two or more fits")
    parser.add_argument("--out", metavar="FILE", help="also write the ranking to a CSV file")
    limit = "leave out busy periods with more states than this in one gap"
    _add_whole(parser, "--max-states N", limit, default=100_000)
    _add_overwrite(parser)


def _simulate(parser: ArgumentParser) -> None:
    """Simulate a log from a model's [values], or from a fit."""
    source = "a model file with a [values] table, or the folder of a fit"
    parser.add_argument("model", metavar="MODEL|DIR", help=source)
    _add_whole(parser, "--realizations K", "independent runs", default=1)
    horizon = "when arrivals stop and the network drains (default: the model's window_end)"
    parser.add_argument("--horizon", type=float, metavar="T", help=horizon)
    _add_whole(parser, "--seed S", default=0)
    servers = "the count for a station that reads its servers from a log"
    _add_repeatable(parser, "--servers STATION=N", servers)
    parser.add_argument("--out", required=True, metavar="LOG", help="the event table to write")
    parser.add_argument("--hidden", metavar="FILE", help="also write the path, one row a visit")
    _add_overwrite(parser)


def _loglik(parser: ArgumentParser) -> None:
    """Print the exact log-likelihood of a log at a model's [values]."""
    limit = "refuse a log with more states than this in one gap"
    _add_whole(parser, "--max-states N", limit, default=100_000)
    by = "first print a CSV table of its terms"
    parser.add_argument("--by", choices=["realization", "stretch"], help=by)
    _add_inputs(parser)


def _add_whole(
    parser: ArgumentParser, option: str, text: str = "", default: int | None = None
) -> None:
    """Add an option such as `--draws N` that takes a whole number. Its help gives the default."""
    flag, metavar = option.split()
    text = text if default is None else f"{text} (default {default})".lstrip()
    parser.add_argument(flag, type=int, default=default, metavar=metavar, help=text)


def _add_repeatable(parser: ArgumentParser, option: str, text: str) -> None:
    flag, form = option.split()
    parser.add_argument(
        flag, action="append", default=[], metavar=form, help=f"{text} (repeatable)"
    )


def _add_inputs(parser: ArgumentParser) -> None:
    """Add MODEL and LOG, with the options for reading the log."""
    parser.add_argument("model", metavar="MODEL", help="the model file; `qjax init` starts one")
    _add_log(parser)


def _add_log(parser: ArgumentParser, *, optional: bool = False) -> None:
    """Add LOG, with the options for reading it. If it is `optional`, MODEL may hold it."""
    log = parser.add_argument("log", metavar="LOG", help="a CSV, TSV, Excel, Parquet or XES file")
    log.required = not optional
    add = parser.add_argument_group(
        "reading the log (needed only where a message asks)"
    ).add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the header of a role: realization, task, class, arrival, start, departure, time, "
        "event, station, server, outcome, date, departure_date, stay, wait, service_time, or "
        "arrival, start "
        "or departure with @STATION (repeatable); ROLE=#2 counts the columns; ROLE= ignores one",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook; or all, each a realization")
    add("--separator", metavar="CHAR", help="what separates the cells, such as ';' or tab")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1252")
    add("--decimal", choices=["point", "comma"], help="the decimal mark in 1.234 or 1,234")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="the order of the parts of 01/02/03")
    add("--timezone", metavar="ZONE", help="the zone of local date-times, such as Europe/London")
    day_start = "times of day before this are after midnight, on the next day; or auto"
    add("--day-start", metavar="HH:MM", help=day_start)
    add("--tick", type=float, help="the resolution of the log's clock, in the model's time unit")
    add("--time-format", metavar="PATTERN", help="how times are written, such as %%H%%M for 930")
    add("--duration-unit", metavar="UNIT", help="of plain durations: ns, us, ms, s, min, h or d")
    skip = "leave out the rows that have this value, in which * is any text (repeatable)"
    add("--skip", action="append", default=[], metavar="COLUMN=VALUE", help=skip)
    for flag, meaning in (("--gave-up", "gave up waiting"), ("--turned-away", "found no room")):
        text = f"an outcome which means that the task {meaning} (repeatable)"
        add(flag, action="append", metavar="VALUE", help=text)


def _add_lattice_options(parser: ArgumentParser) -> None:
    """Add the options that `fit` and `check` share."""
    limit = "sample the paths of busy periods with more states in one gap (default 5000)"
    _add_whole(parser, "--max-states N", limit)
    aside = "leave out the busy periods that the model cannot explain, and say how many"
    parser.add_argument("--set-aside", action="store_true", help=aside)


def _add_folder_options(parser: ArgumentParser) -> None:
    """Add the options that `fit` and `demo` share."""
    parser.add_argument("--overwrite", action="store_true", help="replace a finished fit in DIR")
    parser.add_argument("--no-report", dest="report", action="store_false", help="skip report.html")


COMMANDS = {
    add.__name__.removeprefix("_"): add
    for add in (
        *(_demo, _init, _check, _fit, _reconstruct, _predict),
        *(_staff, _backtest, _compare, _simulate, _loglik),
    )
}

"""Ranking rival models of one log by leave-one-out cross-validation over busy periods.

Given the parameters and the arrivals, busy periods are independent, and the likelihood of each is
exact. Models are scored on what the network did with its arrivals and not on the arrivals, so
that the score does not depend on how a model divides tasks into classes.

Beyond a Markov network no likelihood is exact, and `estimated` scores the fit instead.
"""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qjax.analyses.estimated import Estimated, estimated
from qjax.errors import InputError, check_whole, warn
from qjax.files import PathLike
from qjax.logs.log import ARRIVAL
from qjax.logs.scales import Periods, busy_periods
from qjax.logs.stamps.clock import Clock
from qjax.results.convergence import convergence_warnings
from qjax.results.fit import FitData, as_fit

Fits = Iterable[FitData | PathLike] | Mapping[str, FitData | PathLike]
_MOST_FOLDS = 1000  # Beyond this, neighbouring busy periods are left out together.
_FEW_FOLDS = 20
_FEWEST_DRAWS = 25  # Pareto smoothing needs five draws in the top fifth.
_DEFAULT_WORK = 20_000_000  # draws x tasks
_CELLS = 20_000_000  # draws x busy periods held at once
_SET_ASIDE = (
    " A model that sets aside busy periods which a rival explains gives them no probability, and "
    "so has lost. If those rows are wrong, remove them from the log."
)


class _Score(NamedTuple):
    elpd: np.ndarray  # [fold]
    pareto_k: np.ndarray  # [fold]
    p_loo: np.ndarray  # [fold]


def compare(fits: Fits, *, max_states: int = 100_000) -> pd.DataFrame:
    """Rank fits of one log, best first, by Pareto-smoothed leave-one-out cross-validation.

    `fits` are fits or folders, or a dictionary of them by name. `elpd` is the expected log
    predictive density, `elpd_diff` is each fit's shortfall from the best, and `se` and `se_diff`
    are their standard errors. A shortfall within two standard errors settles nothing.
    """
    check_whole(max_states, "max_states", 1)
    named = _named(fits)
    periods = {name: busy_periods(fit.log) for name, fit in named.items()}
    first, *others = named
    for name in others:
        if difference := _difference(named[first], named[name], periods[first], periods[name]):
            aside = any(named[n].posterior.settings.get("set_aside") for n in (first, name))
            raise InputError(
                f"{first} and {name} are fits of different logs ({named[first].log.source} and "
                f"{named[name].log.source}): {difference}. Only fits of one log can be ranked; "
                f"fit every model to the same log.{_SET_ASIDE * aside}"
            )
    count = len(periods[first].start)
    fold = np.arange(count) * min(count, _MOST_FOLDS) // max(count, 1)
    estimates = estimated(named, max_states)
    terms, usable = _shared_terms(named, periods[first], fold, max_states, estimates)
    scores = {name: _leave_one_out(term) for name, term in terms.items()}
    for name, fit in named.items():
        if name in estimates.terms:
            scores[name] = _penalised(fit, scores[name], usable)
        _doubt(name, fit, scores[name], len(terms[name]))
    folds = terms[first].shape[1]
    if folds < _FEW_FOLDS:
        warn(
            f"The comparison rests on only {folds} busy period(s), so its standard errors are "
            "unreliable. Fit a log in which the network empties more often."
        )
    table = _ranking(scores)
    if estimates.relative:
        table[["elpd", "se"]] = np.nan
    table["method"] = [named[name].method for name in table["fit"]]
    table.attrs.update(folds=folds, periods=count, error=estimates.error)
    return table


def _named(fits: Fits) -> dict[str, FitData]:
    named: dict[str, FitData] = {}
    if isinstance(fits, Mapping):
        named = {str(name): as_fit(fit) for name, fit in fits.items()}
    elif isinstance(fits, Iterable) and not isinstance(fits, str):
        for position, fit in enumerate(map(as_fit, fits), 1):
            name = str(fit.folder or f"fit {position}")
            named[f"{name} ({position})" if name in named else name] = fit
    if len(named) < 2:
        raise InputError("compare needs two or more fits. Fit a rival model to the same log.")
    for name, fit in named.items():
        if (draws := fit.posterior.theta[..., 0].size) < _FEWEST_DRAWS:
            raise InputError(
                f"{name} has {draws} draws, and cross-validation needs {_FEWEST_DRAWS} at the very "
                "least. Fit it again with more --draws."
            )
    return named


def _unit(fit: FitData) -> float:
    """The length of a fit's unit on the log's clock."""
    return Clock.of(fit.log, []).unit


def _difference(one: FitData, other: FitData, periods: Periods, others: Periods) -> str | None:
    """How the data of two fits differ, if they do. Names, classes and units do not count."""
    a, b = one.log, other.log
    if len(a.tasks) != len(b.tasks):
        return f"one has {len(a.tasks):,} tasks and the other {len(b.tasks):,}"
    if len(a.event_time) != len(b.event_time):
        return f"one has {len(a.event_time):,} events and the other {len(b.event_time):,}"
    if len(a.call_time) != len(b.call_time):
        return f"one has {len(a.call_time):,} recorded starts and the other {len(b.call_time):,}"
    names = sorted({*a.stations, *b.stations})
    sides = []
    for fit, cuts in ((one, periods), (other, others)):
        log, unit = fit.log, _unit(fit)
        run, origin = log.event_realization, log.origin
        station = np.array([*map(names.index, log.stations), -1])[log.event_station]
        events = np.lexsort((station, log.event_kind, log.event_time, run))
        tasks = np.lexsort((log.departure, log.arrival, log.task_realization))
        times = (log.event_time * unit + origin[run])[events]
        leaving = (log.departure * unit + origin[log.task_realization])[tasks]
        edges = np.append(cuts.start, cuts.end) * unit + np.tile(origin[cuts.realization], 2)
        labels = np.stack([run, log.event_kind, station])[:, events]
        sides.append((labels, np.append(times, leaving), edges))
    (labels, times, edges), (other_labels, other_times, other_edges) = sides
    slack = 0.01 * min(a.tick * _unit(one), b.tick * _unit(other))
    close = partial(np.allclose, rtol=1e-14, atol=slack, equal_nan=True)
    if not np.array_equal(labels, other_labels) or not close(times, other_times):
        return "their events differ"
    if len(edges) != len(other_edges) or not close(edges, other_edges):
        return "their windows cut tasks off at different times"
    return None


def _shared_terms(
    named: dict[str, FitData],
    periods: Periods,
    fold: np.ndarray,
    max_states: int,
    estimates: Estimated,
) -> tuple[dict[str, np.ndarray], float]:
    """By fit, [draw, fold] log-likelihoods of the periods that every fit can score.

    Then the share of the tasks that those hold.
    """
    from qjax.samplers.exact.target import ByPeriod

    first = next(iter(named.values()))
    sizes = np.diff(periods.first_task)
    step = max(_CELLS // max(len(sizes), 1), 1)
    exact = (name for name in named if name not in estimates.terms)
    scorers = {name: ByPeriod(named[name].network, named[name].log, max_states) for name in exact}
    usable = ~np.isnan(sum(estimates.terms.values(), np.zeros(len(sizes))))
    for scorer in scorers.values():
        usable[scorer.lattice.crowded] = False
    if not usable.any():
        raise InputError(
            f"{first.log.source}: no busy period has an exact likelihood within --max-states "
            f"{max_states:,} under every model, so the fits cannot be ranked. Raise --max-states, "
            "or judge each by the predictive check in its report."
        )
    if not usable.all():
        warn(
            f"{np.sum(~usable):,} of {len(usable):,} busy periods, with "
            f"{sizes[~usable].sum() / sizes.sum():.0%} of the tasks, are too crowded for an exact "
            "likelihood and are left out for every fit. The ranking holds for the quieter periods "
            "only; a larger --max-states takes in more."
        )
    starts = np.flatnonzero(np.diff(fold[usable], prepend=-1))
    timed = first.log.event_task[first.log.event_kind != ARRIVAL]
    events = np.diff(np.searchsorted(timed, periods.first_task))
    found = {}
    for name, fit in named.items():
        # Each event's density is per unit of time: put all in the unit of the first fit.
        shift = events * np.log(_unit(first) / _unit(fit))
        theta = _thinned(fit)
        parts = np.split(theta, range(step, len(theta), step))
        blocks = map(scorers[name], parts) if name in scorers else [estimates.terms[name][None]]
        found[name] = np.concatenate(
            [np.add.reduceat((terms + shift)[:, usable], starts, axis=1) for terms in blocks]
        )
    return found, sizes[usable].sum() / sizes.sum()


def _penalised(fit: FitData, score: _Score, share: float) -> _Score:
    """Akaike's estimate of a score, from the likelihood at the posterior mean."""
    penalty = np.full(len(score.elpd), share * fit.network.dimension / len(score.elpd))
    return _Score(score.elpd - penalty, penalty * np.nan, penalty)


def _thinned(fit: FitData) -> np.ndarray:
    theta = fit.posterior.theta.reshape(-1, len(fit.network.parameters))
    count = min(len(theta), int(np.clip(_DEFAULT_WORK // max(len(fit.log.tasks), 1), 100, 1000)))
    return theta[np.arange(count) * len(theta) // count]


def _leave_one_out(terms: np.ndarray) -> _Score:
    from arviz_stats.base import array_stats

    # A fold that no unknown parameter touches has no tail to smooth, and needs none.
    score = _Score(terms.mean(axis=0), np.zeros(terms.shape[1]), np.zeros(terms.shape[1]))
    for fold in np.flatnonzero(np.ptp(terms, axis=0) > 1e-9):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                found = array_stats.loo(terms[None, :, fold])
            except ValueError:  # Its largest weights are equal, as where a chain stuck.
                found = (score.elpd[fold] - terms[:, fold].var() / 2, np.inf, terms[:, fold].var())
        score.elpd[fold], score.pareto_k[fold], score.p_loo[fold] = found
    return score


def _doubt(name: str, fit: FitData, score: _Score, draws: int) -> None:
    limit = min(0.7, 1 - 1 / np.log10(max(draws, 2)))
    if draws > 1 and (high := int(np.sum(~(score.pareto_k <= limit)))):
        warn(
            f"{name}: {high:,} of {len(score.elpd):,} busy periods sway the fit too much to be "
            f"left out reliably (Pareto k over {limit:.2f}). Its score is probably too high; "
            "trust only a large difference."
        )
    if fit.method == "map":
        warn(
            f"{name} was fitted by method map, so its score is approximate. Fit it by method "
            "exact before you rely on a close ranking."
        )
    elif doubts := convergence_warnings(fit.network, fit.posterior, fit.summary):
        warn(f"{name}: {doubts[0]}")


def _ranking(scores: dict[str, _Score]) -> pd.DataFrame:
    names = sorted(scores, key=lambda name: -scores[name].elpd.sum())
    best = scores[names[0]].elpd
    rows = [
        {
            "rank": rank,
            "fit": name,
            "elpd": score.elpd.sum(),
            "se": _standard_error(score.elpd),
            "elpd_diff": (score.elpd - best).sum(),
            "se_diff": _standard_error(score.elpd - best),
            "p_loo": score.p_loo.sum(),
            "pareto_k": score.pareto_k.max(),
        }
        for rank, (name, score) in enumerate(((name, scores[name]) for name in names), 1)
    ]
    return pd.DataFrame(rows)


def _standard_error(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=1))) if len(terms) > 1 else np.nan


def verdict(table: pd.DataFrame) -> str:
    """What a ranking shows, in a sentence."""
    best, rest = table.iloc[0], table.iloc[1:]
    error = table.attrs.get("error", 0.0)
    # Under about 4, a difference matters little and its standard error is itself unreliable.
    close = rest[~(-rest["elpd_diff"] > np.maximum(2 * rest["se_diff"], 4) + error)]
    if close.empty:
        return f"{best['fit']} predicts the log best, by more than two standard errors."
    return (
        f"{best['fit']} ranks first, but the log does not clearly tell it from "
        f"{', '.join(close['fit'])}."
    )

"""The steps on the rates and CVs of service that is not exponential, given each stay's work."""

import math
from typing import Any

import numpy as np

from qjax.dynamics.density import LEAST_WORK
from qjax.model.laws import form_of, log_moments
from qjax.model.priors import LOG_CV_MEAN, LOG_CV_SD
from qjax.runtime.compiled import helper, inlined, wide
from qjax.runtime.rng import uniform
from qjax.samplers.conjugate import Conditionals, range_of
from qjax.samplers.paths.moves.order import update_work
from qjax.samplers.paths.records import StationLines
from qjax.samplers.paths.work import ABSENT, has_begun, weigh_stay
from qjax.samplers.slices import slice_step

_WIDTH = 8.0  # of the range in which the log of a parameter is sought, if it has one stay


@helper
def draw_laws(
    lines: StationLines, prior: Conditionals, theta: np.ndarray, rng: np.ndarray, mirror: bool
) -> None:
    """Update each unknown rate and CV of a law, in lines that `separate` has taken apart."""
    _add_up(lines)
    for i in prior.of_laws:
        low, high = search_range(prior, theta, rng, i, users_of(lines, i))
        theta[i] = math.exp(_step((lines, prior, i), rng, math.log(theta[i]), low, high, mirror))
        set_parameter(lines, i, theta[i])


@inlined
def users_of(lines: StationLines, i: int) -> float:
    """One more than the stays that had a parameter at the last `draw_laws`."""
    stays = 1.0
    for place in lines.places:
        stays += place.count * (place.rate_at == i or place.cv_at == i)
    return stays


@inlined
def search_range(
    prior: Conditionals, theta: np.ndarray, rng: np.ndarray, i: int, stays: float
) -> tuple[float, float]:
    """A range for the log of a parameter that so many stays have, placed at random around it."""
    (least, most), width = range_of(prior, theta, i), _WIDTH / math.sqrt(stays)
    low = math.log(theta[i]) - uniform(rng) * width
    return max(low, math.log(least)), min(low + width, math.log(most))


@inlined
def log_prior(lines: StationLines, prior: Conditionals, i: int, log_value: float) -> float:
    """That of the log of a rate or a CV, up to a constant."""
    for place in lines.places:
        if place.rate_at == i:
            return float(prior.shape[i] * log_value - prior.rate[i] * math.exp(log_value))
    return -(((log_value - LOG_CV_MEAN) / LOG_CV_SD) ** 2) / 2


@inlined
def _add_up(lines: StationLines) -> None:
    """Sum the work at each place. The stays for which no sum will do are `listed` instead."""
    for place in lines.places:
        place.count, place.listed, place.work, place.logs, place.squares = 0, 0, 0.0, 0.0, 0.0
    for stay in range(len(lines.stays)):
        own = lines.stays[stay]
        if not own.law or own.work == ABSENT:
            continue
        update_work(lines, stay)
        place = lines.places[own.place]
        place.count += 1
        if own.cut or place.power != 1 or place.pickup_at >= 0 or has_begun(own, own.start):
            own.listed, place.listed = place.listed, stay
        else:
            log_work = math.log(max(own.work, LEAST_WORK / place.rate))
            place.work += own.work
            place.logs += log_work
            place.squares += log_work**2


@helper
def set_parameter(lines: StationLines, i: int, value: float) -> None:
    """Give a rate or a CV to the places that have it."""
    for place in lines.places:
        if place.rate_at == i:
            place.rate, place.log_rate = value, math.log(value)
        elif place.cv_at == i:
            set_form(place, value)


@inlined
def set_form(place: Any, cv: float) -> None:
    """Give a place the density of its law at this CV."""
    place.cv = cv
    place.constant, place.linear, place.square, place.scale, place.power = form_of(place.law, cv)
    place.centre, place.spread = log_moments(place)
    place.log_spread = math.log(place.spread)


@helper
def _log_posterior(context: tuple[StationLines, Conditionals, int], log_value: float) -> float:
    """Of the log of parameter i, which this sets."""
    lines, prior, i = context
    set_parameter(lines, i, math.exp(log_value))
    total = log_prior(lines, prior, i, log_value)
    for place in lines.places:
        if place.rate_at != i and place.cv_at != i:
            continue
        shift, summed, stay = place.log_rate, place.count, wide(place.listed)
        while stay:
            own = lines.stays[stay]
            total += weigh_stay(lines, own, place.rate, own.start, own.work) + shift * (not own.cut)
            summed, stay = summed - 1, wide(own.listed)
        logs = place.logs + summed * shift
        squares = place.squares + shift * (place.logs + logs)
        total += summed * (shift + place.constant) + place.linear * logs - place.square * squares
        total -= place.scale * place.rate * place.work
    return total


_step = slice_step(_log_posterior)

"""Every local way of weighing a change to a path, against the replay of the whole path."""

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

from qjax.dynamics.replay import entry_mark, exit_mark
from qjax.dynamics.terms import NO_MOVE
from qjax.model.priors import LOG_CV_MEAN, LOG_CV_SD
from qjax.runtime.rng import stream
from qjax.samplers.paths.layout import lay_out, read_out
from qjax.samplers.paths.lines import entry_time, exit_time, toggle
from qjax.samplers.paths.mover import spread_parameters
from qjax.samplers.paths.moves import hops, order, rescale, sharing, slides, trades, warp
from qjax.samplers.paths.records import GENERAL, NO_LINE
from qjax.samplers.paths.work import settle
from tests import reference
from tests.dynamics.paths import replayed
from tests.laws import LAWS, distribution
from tests.networks import DISCIPLINES
from tests.samplers.paths.drift import NETWORKS, Case, busy_log
from tests.samplers.paths.truths import Truth, three_in_a_row

pytestmark = pytest.mark.filterwarnings("ignore::qjax.QjaxWarning")
NAMES = [name for name in NETWORKS if name.partition("_")[0] in (*DISCIPLINES, "several")]


@numba.njit(_nrt=False)
def refresh(arrays, lines, index, scratch, out):
    spread_parameters(arrays, lines, scratch)
    return read_out(arrays, lines, index, out, 0)


@numba.njit(_nrt=False)
def retime(lines, stay, part):
    """Move a stay's beginning, as `exchange` does. Returns the change in the log density."""
    before, marks, sign = np.int64(lines.stays[stay]["before"]), lines.marks, np.int64(1)
    low, high = entry_time(marks, before), exit_time(marks, stay)
    gain = -toggle(lines, before, -sign) - toggle(lines, stay, -sign)
    marks[exit_mark(before)]["time"] = marks[entry_mark(stay)]["time"] = low + part * (high - low)
    gain += toggle(lines, before, sign) + toggle(lines, stay, sign)
    return gain + settle(lines, lines.faults[0] == 0)


@numba.njit(_nrt=False)
def slide(lines, stay, part):
    if not slides.can_slide(lines.stays, stay):
        return 0.0
    order.separate(lines)
    leeway = slides.leeway_of(lines, stay)
    new = leeway.low + part * (leeway.high - leeway.low)
    gain = slides.weigh_slide(lines, stay, leeway, new)
    if leeway.shared:
        pieces = lines.pieces[: sharing.tabulate(lines, stay, leeway.low, leeway.high)]
        gain += in_table(pieces, new) - in_table(pieces, entry_time(lines.marks, stay))
    slides.make_slide(lines, stay, new)
    order.merge(lines)
    return gain


@numba.njit(_nrt=False)
def in_table(pieces, time):
    for piece in pieces[::-1]:
        if piece.start <= time:
            return np.log(piece.height) + piece.slope * (time - piece.start)
    return np.nan


@numba.njit(_nrt=False)
def hop_or_trade(lines, stay, other, part):
    """With no `other`, a hop. One that is refused gives NaN if it was never tried."""
    if not hops.can_hop(lines.stays, stay) or (other and not trades.can_trade(lines, stay, other)):
        return np.nan
    order.separate(lines)
    low, high = entry_time(lines.marks, lines.stays[stay].before), exit_time(lines.marks, stay)
    new, gain = low + part * (high - low), np.nan
    if not other:
        gain = hops.weigh_hop(lines, stay, new, np.inf)
        hops.make_hop(lines, stay, new)
    elif order.start_of(lines, lines.stays[other].before) < entry_time(lines.marks, stay):
        gain = trades.weigh_trade(lines, stay, other)
        trades.make_trade(lines, stay, other)
    order.merge(lines)
    return gain


@numba.njit(_nrt=False)
def warped(lines, moving, span, part):
    """The change in the log density of the pivot, and its shift."""
    order.separate(lines)
    strained = warp.strain(lines, moving, span[0], span[1], span[2])
    shift = strained.low + part * (strained.high - strained.low)
    gain = warp.weigh_warp((lines, strained), shift)
    gain -= warp.weigh_warp((lines, strained), 0.0)
    warp.make_warp(lines, moving, shift)
    order.merge(lines)
    return gain, shift


@numba.njit(_nrt=False)
def rescaled(lines, prior, i, room, log_values):
    """The change in the log density of a parameter of the first station and the scores."""
    order.separate(lines)
    served = rescale.list_stays(lines, np.int64(0), i >= 0, room)[0]
    gain = -rescale.weigh_rescaled((lines, prior, i, room[:served]), log_values[0])
    gain += rescale.weigh_rescaled((lines, prior, i, room[:served]), log_values[1])
    order.merge(lines)
    return gain


class Laid:
    def __init__(self, case, general=False, path=None):
        heads = case.mover.heads.copy()
        heads["kind"] = GENERAL if general else heads["kind"]
        self.case, self.first = case, path or case.exact_path()
        self.lines, self.index, self.out = lay_out(
            case.logged, heads, case.mover.places, self.first, 0
        )
        case.mover.scratch.theta[:] = case.theta
        self.path()

    def path(self):
        tools = self.lines, self.index, self.case.mover.scratch, self.out
        return self.out.path.select(np.arange(refresh(self.case.logged.arrays, *tools)))

    def log_density(self, path):
        _, work, log_shares = replayed(self.case.logged, path)
        network, theta = self.case.logged.network, self.case.theta
        for index, place in enumerate(network.places if log_shares > -np.inf else ()):
            cv, here = theta[place.cv] if place.law else 1.0, path.place == index
            law = distribution(
                network.model.law_at(network.stations[place.station]), cv, 1 / theta[place.rate]
            )
            cut = path.ended_by[here] == NO_MOVE
            log_shares += np.where(cut, law.logsf(work[here]), law.logpdf(work[here])).sum()
        return log_shares


LINES = [*NAMES, *(f"{name} {LAWS[at % 3]}" for at, name in enumerate(NAMES))]


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(line, marks=() if at % 3 == 0 else pytest.mark.slow)
        for at, line in enumerate(LINES)
    ],
)
def case(request):
    """Its last tasks are cut off. Under a law, its lattice's draws are only possible paths."""
    name, _, law = request.param.partition(" ")
    log = reference.cut(busy_log(name), 0.0, 2.0).dropna(subset="time")
    return Case(NETWORKS[name] | {"window_end": 2.0, "service": law or "exponential"}, log)


@pytest.mark.parametrize(("move", "general"), [(retime, False), (retime, True), (slide, False)])
@settings(max_examples=30)
@given(seed=st.integers(0, 9999), which=st.integers(0, 999), part=st.floats(0.01, 0.99))
def test_a_moved_time_is_weighed_as_the_replay_weighs_it(case, move, general, seed, which, part):
    case.rng = stream(seed)
    laid = Laid(case, general)
    stays = laid.lines.stays
    hidden = np.flatnonzero((stays["low"] < stays["high"]) & (stays["kind"] != NO_LINE))
    assume(len(hidden))
    gain = move(laid.lines, hidden[which % len(hidden)], part)
    if laid.lines.faults[0]:
        return assert_has_no_density(laid)
    kept = stays.copy()
    after = laid.path()
    assert gain == pytest.approx(laid.log_density(after) - laid.log_density(laid.first), abs=1e-9)
    if general:  # A law with a memory needs each stay's work to be kept up.
        np.testing.assert_allclose(kept["work"], stays["work"], atol=1e-9)


@pytest.mark.parametrize("law", ["exponential", "lognormal"])
@pytest.mark.parametrize("last", [{"servers": 2}, {"discipline": "delay"}], ids=str)
def test_hops_and_trades_are_weighed_as_the_replay_weighs_them(law, last):
    model = NETWORKS["several_in_a_row"] | {"window_end": 2.0, "service": law}
    model |= {"stations": {"a": {"servers": 2}, "b": last}}
    log = reference.cut(busy_log("several_in_a_row"), 0.0, 2.0).dropna(subset="time")
    case, rng, seen = Case(model, log), np.random.default_rng(0), set()
    for _ in range(150):
        laid = Laid(case)
        stays = laid.lines.stays
        hidden = np.flatnonzero((stays["low"] < stays["high"]) & (stays["kind"] != NO_LINE))
        stay, trading = rng.choice(hidden), rng.random() < 0.7
        other = trading * rng.choice(hidden[stays["line"][hidden] == stays["line"][stay]])
        gain = hop_or_trade(laid.lines, stay, other, rng.random())
        if not np.isnan(gain):
            change = laid.log_density(laid.path()) - laid.log_density(laid.first)
            assert gain == pytest.approx(change, abs=1e-9)
            seen.add((trading, np.isfinite(gain)))
    assert seen >= {(True, True), (False, True), (False, False)}


def in_a_row(servers, law, seed, **spoilt):
    """True paths through stations of so many FCFS servers, where 0 is a delay."""
    stations = {
        name: {"servers": n} if n else {"discipline": "delay"}
        for name, n in zip("abc", servers, strict=True)
    }
    return Truth(three_in_a_row(stations, law), 1, seed=seed, **spoilt)


ROWS = st.tuples(*[st.integers(0, 3)] * 3)


@settings(max_examples=40)
@given(servers=ROWS, law=st.sampled_from(LAWS), seed=st.integers(0, 9999), cut=st.booleans())
def test_a_warp_is_weighed_as_the_replay_weighs_it(servers, law, seed, cut):
    truth, rng = in_a_row(servers, law, seed, cut=cut), np.random.default_rng(seed)
    laid = Laid(truth, path=truth.moved(0)[0])
    stays, times = laid.lines.stays, laid.lines.marks["time"][::2].copy()
    hidden = (stays["low"] < stays["high"]) & (stays["kind"] != NO_LINE)
    assume(hidden.any())
    one = rng.choice(np.flatnonzero(hidden))
    start, pivot, end = times[one] + np.sort([-rng.random(), *rng.random(2)] * np.array([2, 1, 2]))
    moving = hidden & (stays["line"] == stays["line"][one]) & (start < times) & (times < end)
    gain, shift = warped(laid.lines, np.flatnonzero(moving), (start, pivot, end), rng.random())
    sides = np.where(times[moving] < pivot, pivot - start, pivot - end)
    jacobian = np.log1p(shift / np.append(sides, [pivot - start, pivot - end])).sum()
    change = laid.log_density(laid.path()) - laid.log_density(laid.first)
    assert gain == pytest.approx(change + jacobian, abs=1e-8)
    assert shift and not stays["speed"].any()


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("servers", [(1, 2, 3), (3, 1, 2), (2, 2, 1)], ids=str)
def test_a_rescaling_is_weighed_as_the_replay_and_its_jacobian_weigh_it(servers, law):
    truth = in_a_row(servers, law, 3)
    first, place = truth.moved(0)[0], truth.network.places[0]
    hidden = np.flatnonzero(~first.is_last)

    def after(path, i):
        laid = Laid(truth, path=path)
        values = np.log(truth.theta[i] * np.array([1, 1.002]))
        gain = rescaled(laid.lines, truth.prior, i, laid.index.turns, values)
        return gain, laid.path(), laid

    for i in (place.rate, place.cv):
        gain, last, laid = after(first, i)
        assert (last.leave != first.leave)[hidden].all(), "the second station relays"
        slopes = []
        for stay in hidden:
            nudged = first._replace(enter=first.enter.copy(), leave=first.leave.copy())
            nudged.enter[stay + 1] = nudged.leave[stay] = first.leave[stay] + 1e-7
            slopes.append((after(nudged, i)[1].leave - last.leave)[hidden] / 1e-7)
        change, old = np.linalg.slogdet(slopes)[1] - laid.log_density(first), truth.theta[i]
        truth.theta[i] *= 1.002
        change += laid.log_density(last) + log_prior(truth, i)
        truth.theta[i] = old
        assert gain == pytest.approx(change - log_prior(truth, i), abs=2e-6)


def log_prior(truth, i):
    """That of the log of a parameter."""
    if i in truth.network.indices("service_cv"):
        return stats.norm(LOG_CV_MEAN, LOG_CV_SD).logpdf(np.log(truth.theta[i]))
    return stats.loggamma(truth.prior.shape[i]).logpdf(np.log(truth.theta[i] * truth.prior.rate[i]))


def assert_has_no_density(laid):
    """A line that is out of order cannot be read out, so the times are taken from its marks."""
    stays, times = laid.lines.stays, laid.lines.marks["time"].reshape(-1, 2)
    real = stays["kind"] != NO_LINE
    path = laid.first._replace(enter=times[real, 0], leave=times[real, 1])
    assert laid.log_density(path) == -np.inf


def test_a_tick_too_fine_for_the_clock_keeps_its_order():
    events = [(2e4, "arrival", None), (2e4, "service", "a"), (2e4 + 1, "departure", None)]
    log = pd.DataFrame(events, columns=["time", "event", "station"]).assign(task=1)
    laid = Laid(Case(NETWORKS["tandem_recorded"] | {"window_end": 3e4}, log, 1e-12))
    assert (laid.path().enter < laid.path().leave).all()


@pytest.mark.parametrize("name", ["priority_2", "lcfs_2", "fcfs_1"])
@pytest.mark.parametrize("tick", [None, 0.4])
def test_a_path_survives_being_laid_out(name, tick):
    log = busy_log(name, 4)
    log = reference.cut(reference.rounded(log, tick) if tick else log, 0.7, 1.9)
    model = NETWORKS[name] | {"window_start": 0.6, "window_end": 2.0}
    laid = Laid(Case(model, log.dropna(subset="time"), tick))
    assert laid.case.logged.has_placements
    for old, new in zip(laid.first, laid.path(), strict=True):
        np.testing.assert_allclose(new, old, rtol=0, atol=1e-12)

"""The resolution of the clock."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qjax import QjaxWarning, read_log
from tests.logs.samples import desk


def stamps(seed, size=300, spacing=20):
    """Whole ticks: an arrival and a departure for each task."""
    rng = np.random.default_rng(seed)
    arrival = np.cumsum(rng.exponential(spacing, size))
    return np.rint([arrival, arrival + rng.exponential(spacing, size)]).T


def tick_of(times, spelling="{!r}", **options):
    frame = pd.DataFrame(times, columns=["arrival", "departure"]).map(spelling.format)
    log = read_log(frame, desk(), **options)
    gaps = np.diff(np.unique(log.event_time))
    assert 0 < log.tick <= gaps.min(initial=np.inf)
    return log.tick


@given(st.integers(0, 999), st.sampled_from([1, 0.1, 0.25, 60, 1e-6, 1 / 60, 1 / 3600, np.pi]))
def test_the_tick_of_a_regular_clock(seed, tick):
    assert tick_of(stamps(seed, 30, 500) * tick) == pytest.approx(tick, rel=1e-6)


@pytest.mark.parametrize("spelling", ["{:.4f}", "{:.6f}", "{:.9f}", "{:.6g}", "{:.10g}", "{:.15g}"])
@pytest.mark.parametrize("spacing", [5, 100])
def test_seconds_written_as_hours_to_a_few_digits(spelling, spacing):
    tick = tick_of(stamps(1, spacing=spacing) / 3600, spelling)
    assert tick == pytest.approx(1 / 3600, abs=1e-4 if "4" in spelling else 1e-5)
    assert tick > 1.5e-4


@given(st.integers(0, 999), st.integers(8, 40), st.sampled_from([3, 50, 2000]))
def test_no_coarser_clock_is_seen_by_chance(seed, size, spacing):
    times = stamps(seed, size, spacing)
    assert tick_of(times) == np.gcd.reduce(np.diff(np.unique(times)).astype(int))


def test_an_origin_changes_nothing():
    assert tick_of(stamps(2) / 1000 + 1.7e9, "{:.3f}") == pytest.approx(1e-3)
    assert tick_of(stamps(2) / 1000 + 1.7e9) == pytest.approx(1e-3, rel=1e-3)


def test_continuous_stamps_have_a_tiny_tick_in_any_unit():
    times = np.sort(np.random.default_rng(0).uniform(0, 100, (50, 2)))
    assert tick_of(times) < 1e-5
    assert tick_of(times * 3600) == pytest.approx(tick_of(times) * 3600)


@pytest.mark.parametrize(("stamp", "tick"), [("5", 1), ("0", 1), ("2.5", 0.1), ("09:00:07", 1)])
def test_when_all_stamps_tie_the_last_digit_is_the_tick(read, stamp, tick):
    assert read(f"arrival,departure\n{stamp},{stamp}\n").tick == pytest.approx(tick)


def test_rounding_noise_is_a_tie(read):
    log = read(f"arrival,departure\n0.1,{0.1 + 0.2}\n{0.1 + 0.2},0.3\n0.3,0.6\n")
    assert np.unique(log.event_time).tolist() == [0.1, 0.3, 0.6]
    assert log.tick == pytest.approx(0.1)


def test_a_stated_tick(read, refusal):
    text = "arrival,departure\n0,10\n10,30\n"
    assert (read(text).tick, read(text, tick=1).tick) == (10, 1)
    assert "row 3: 10 is only 10 after 0" in refusal(text, tick=15)


def test_one_fine_stamp_among_coarse_ones_is_pointed_out():
    times = stamps(3, spacing=3)
    times[-1, 1] += 0.377
    with pytest.warns(QjaxWarning, match="ties, too many"):
        tick_of(times)


@pytest.mark.parametrize(
    ("rows", "tick"),
    [
        ("1,2.5\n2.5,4", 0.1),
        ("1.5,3.7\n1.5,3.7", 0.1),
        ("0,7\n7,14", 1),
        ("1,1\n100,100", 1),
        ("200,900", 100),
        ("09:00,09:07\n09:07,09:14", 60),
        ("09:00:03,09:00:53", 1),
        ("2024-03-14,2024-03-16", 86_400),
    ],
)
def test_a_few_gaps_show_only_a_round_tick(read, rows, tick):
    assert read(f"arrival,departure\n{rows}\n").tick == pytest.approx(tick)


@pytest.mark.parametrize("size", [1, 2, 30, 3000])
def test_full_precision_shows_no_clock_however_short_the_log(size):
    times = np.cumsum(np.random.default_rng(size).exponential(1, 2 * size)).reshape(-1, 2)
    assert tick_of(times) < 1e-5


@pytest.mark.parametrize("seed", range(5))
def test_a_tick_of_under_three_digits_is_found_and_cut_to_the_smallest_gap(seed):
    assert tick_of(stamps(seed, 100, spacing=5) / 3600, "{:.4f}") == pytest.approx(2e-4)

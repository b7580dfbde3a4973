"""Seats and the fewest servers, against trying every order of service."""

from itertools import permutations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qjax.logs.seats import Spells, beyond_servers, fewest_servers, out_of_turn, take_seats

SPANS = st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=1, max_size=6)


def spells_of(spans, started):
    came, began, went = np.cumsum(np.array(spans, float), axis=1).T
    return Spells(np.zeros(len(came), int), came, began if started else began * np.nan, went)


def seated(spells, order, servers):
    """When each takes a seat in this order, if that is possible and no server idles."""
    free, times = [-np.inf] * servers, []
    for at, visit in enumerate(order):
        times.append(max(spells.came[order[at:]].min(), min(free)))
        if not spells.came[visit] <= times[-1] <= spells.went[visit]:
            return None
        free[free.index(min(free))] = spells.went[visit]
    return times


@settings(max_examples=60)
@given(SPANS, st.integers(1, 3))
def test_seats_are_found_whenever_some_order_has_them(spans, servers):
    spells = spells_of(spans, started=False)
    orders = [list(o) for o in permutations(range(len(spans))) if seated(spells, list(o), servers)]
    in_turn = [order for order in orders if (np.diff(spells.came[order]) >= 0).all()]
    for rule, possible in (("strict", in_turn), ("nearly", orders), ("any", orders)):
        seats = take_seats(spells, np.array([servers]), 0.0, rule)
        assert (not seats.missed.any()) == bool(possible)
        if possible:
            assert seated(spells, list(seats.holder), servers) == seats.time.tolist()
            assert rule == "any" or out_of_turn(spells, seats.holder).any() != bool(in_turn)


@settings(max_examples=60)
@given(SPANS)
def test_starts_need_as_many_servers_as_are_in_service_at_once(spans):
    spells = spells_of([(a, b, c + 1) for a, b, c in spans], started=True)
    most = max(((spells.began <= t) & (t < spells.went)).sum() for t in spells.began)
    assert fewest_servers(spells, 0.0, "nearly") == fewest_servers(spells, 0.0, "any") == most
    assert not beyond_servers(spells, np.array([most]), 0.0).any()
    assert most == 1 or beyond_servers(spells, np.array([most - 1]), 0.0).any()

"""A number of servers that changes unseen, defined once for the simulator and the sampler.

The count m reverts to a *level* L. With s(m) the logistic function of `log_odds_of_more`:

* a server comes at the rate 2 * pace * s(m);
* one is due to go at the rate 2 * pace * (1 - s(m - 1)).

So if servers could always go at once, the count would be a normal with the mean L and the standard
deviation *spread*, on the whole numbers. An idle one does. Where all are busy, the next to finish
goes with `chance_to_go`. The functions use operators alone, for NumPy, Numba and JAX alike.
"""

from typing import Any

LEAST_SPREAD = 0.25  # At a whole level, the count is then another for 1 part in 1,500 of the time.
MOST_LOG_ODDS = 30.0  # A fit keeps them within this, so that every change stays possible.


def log_odds_of_more(count: Any, level: Any, variance: Any) -> Any:
    """Of one server more than `count`, against that count."""
    return (level - count - 0.5) / variance


def chance_to_go(rate: Any, count: Any, service: Any) -> Any:
    """That one of so many busy servers is due to go, at this rate, before any ends a service."""
    return rate * service / (rate * service + count + (count == 0))

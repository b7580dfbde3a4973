"""A path as the moves hold it: its stays, linked into lines.

A line is one station in one busy period. It links its stays' marks in the order of time. Its first
and last links belong to two stays of no task, which are the first rows of `stays`.
"""

from typing import NamedTuple

import numpy as np

from qjax.model.disciplines import Line
from qjax.model.laws import LAWS, Form
from qjax.runtime.compiled import record

# `count` and `load` are the number of tasks just after a mark, and the sum of their rates.
MARK = record(f8="time load", i4="earlier later count partner")
# `term`, `step` and `option` are those of the move that begins a stay, which must fall between
# `low` and `high`. `before` and `after` are its task's other stays, and `cut` says that it outlasts
# the watch. The closed forms keep no `work` or `start` for exponential service. Where a service can
# be interrupted, a `start` may be too late, unless it is the watch's. `pending` and `listed` link
# stays into lists. `speed` is 0, unless the stay's beginning is in a warp. `pickup` and `call`
# are explained in moves/pickups.py.
STAY = record(
    f8="rate low high start work old_start old_work speed pickup",
    i4="line kind place rank term step option before after cut law latent pending listed call",
)
# What a stay's option is, if the moves draw it: see moves/turns.py.
LEAD, TURN = 1, 2
# A line's kind, the mark at which the last search in it ended, its `wave` in moves/rescale.py, its
# station and its rule. With the rule first, Numba would take this for a subtype of a rule's own
# record, and warn the user.
HEAD = record(i4=" ".join(["kind", "cursor", "wave", "station", *Line._fields]))
# A place's parameters, with the fields ending in `_at` as their indices in theta. `centre` and
# `spread` are about the mean and sd of the log of its law. `rescales` is its station, if that suits
# moves/rescale.py, or else -1, and `relays` says that it can pass on such a step. A `pinned` place
# has many of its exits in the log. `in_file` says that tasks pass it in the order of their arrival.
# The rest are sums over its stays, for the steps on its parameters, but for `least`: in thaw.py a
# service of fewer mean services than that is weighed as one of so many. A pick-up is a gamma with
# the chance `late`, and `unseen` is the log chance that a start is not recorded.
PLACE = record(
    f8=" ".join(["rate log_rate cv strictness least", *Form._fields, "centre spread log_spread"])
    + " work logs squares late late_shape late_rate late_constant unseen box",
    i4="law rate_at cv_at strictness_at rescales relays pinned in_file"
    + " count listed in_turn out_of_turn pickup_at",
)
AFTER_PICKUP = len(LAWS)  # in place of a law, for exponential service that follows a pick-up
# From `start` on, a time has the density height * exp(slope * (time - start)), and `mass` before.
PIECE = record(f8="start mass height slope")
# A stay in moves/warp.py: when it came, a server was freed for it and it went, and their speeds.
STRAIN = record(f8="rate came came_speed freed freed_speed went went_speed", i8="stay")
# Where a *portion* of the busy periods begins: among the lines, among the tasks, and in the lists
# of those to retime and to reroute.
BORDER = record(i8="line task retimed rerouted")

# Kinds of line. GENERAL is right for every discipline. SERVERS is FCFS, and RANKED is any other
# that shares and interrupts nothing; both are weighed as GENERAL is, but their times can slide.
# SINGLE is one FCFS server, and links only its entries. In DELAY nobody waits, and SHARED is
# exponential processor sharing. NO_LINE is for the stays before and after a task's own.
NO_LINE, SINGLE, SHARED, GENERAL, SERVERS, RANKED, DELAY = range(7)


class StationLines(NamedTuple):
    """All the lines of a path."""

    marks: np.ndarray
    stays: np.ndarray
    heads: np.ndarray
    places: np.ndarray
    calls: np.ndarray  # [1 + call] the middle of its box
    portion: np.ndarray  # [2] the borders of what the moves now work on
    queues: np.ndarray  # [2, width] scratch for the replay
    pieces: np.ndarray  # scratch for moves/sharing.py
    strains: np.ndarray  # scratch for moves/warp.py
    faults: np.ndarray  # [1] those that the present move has added: see `leave`
    penalty: float  # what each takes off the log density, which is infinite but in thaw.py

"""Lattices of test networks, padded to one shape so that they all share one compilation."""

from typing import NamedTuple

import jax
import numpy as np

import qjax
from qjax.dynamics.arrays import attach_log
from qjax.dynamics.density import arrival_statistics, path_log_density
from qjax.dynamics.terms import extend
from qjax.dynamics.timeline import is_coarse
from qjax.kernels import likelihood as kernel
from qjax.kernels.rows import Links, Rows, pack
from qjax.lattice.lattice import Lattice, build_lattice
from qjax.model.network import resolve
from qjax.model.values import theta_from
from tests import reference
from tests.networks import random_case

MOST_STATES = 256
KINDS = ("clean", "tied", "cut", "cut and tied", "cut with no window")
_WIDTHS, _TILES, _ROWS, _DEGREE, _VALUES = (64, 256), (33, 8), 256, 12, 2048

_total = jax.jit(lambda p, e: kernel.total(p, kernel.evaluate(p.table, e)))
_expectations = jax.jit(kernel.expectations)


class Case(NamedTuple):
    """A model's dictionary, a log, and the tick of its clock if stamps may tie."""

    model: dict
    log: object
    tick: float | None = None

    def lattice(self, max_states=MOST_STATES, prune=True) -> Lattice:
        model = qjax.Model.from_dict(self.model)
        log = qjax.read_log(self.log, model, tick=self.tick)
        logged = attach_log(resolve(model, log.classes), log)
        return build_lattice(logged, max_states, prune=prune)

    @property
    def clock(self):
        """The reference's options for this log."""
        if self.tick is None:
            return {}
        return {"tick": self.tick, "coarse": is_coarse(self.lattice().logged.log)}

    def expected(self, values=None):
        return reference.log_likelihood(self.model, self.log, values, **self.clock)


def spoilt(model, log, kind, tick=0.25):
    """A log of arrivals from 0 to `window_end`, spoilt in one of the `KINDS` of way."""
    if "tied" in kind:
        log, model = (
            reference.rounded(log, tick),
            model | {"window_end": model["window_end"] + tick},
        )
    if "cut" in kind:
        log = reference.cut(log, 1.0, model["window_end"]).dropna(subset="time")
        model = model | {"window_start": 1.0}
    if "no window" in kind:
        model = {key: value for key, value in model.items() if not key.startswith("window")}
    return Case(model, log, tick if "tied" in kind else None)


def small_case(seed, kind="clean", most_tasks=3):
    """The first random case from a seed on that has tasks and fits `MOST_STATES`."""
    while True:
        case = spoilt(*random_case(seed, most_tasks), kind)
        case = case._replace(log=_with_known_journeys(case.log))
        if case.log["task"].notna().any() and fits(case.lattice()):
            return case
        seed += 10_000


def _with_known_journeys(log):
    """Without the runs in which one task leaves two stations on one stamp. Around a loop these
    can have several orders, of which the reader takes one and the reference sums all."""
    leaving = log[log["event"].isin(["service", "departure"])]
    doubtful = leaving[leaving.duplicated(["realization", "task", "time"])]
    return log[~log["realization"].isin(doubtful["realization"])]


def stiffened(case, seed, factor):
    """The case's values, with about half of the service rates multiplied by a factor."""
    network, rng = reference.Network(case.model), np.random.default_rng(seed)
    parameters = network.parameters()
    for key in network.unknown:
        if key[0] == "service_rate" and rng.random() < 0.5:
            parameters[key] *= factor
    return network.values(parameters)


def fits(lattice):
    """Whether a lattice is whole, and fits the common shape."""
    links = [link for rows in pack(lattice).shapes for link in rows if isinstance(link, Links)]
    return not len(lattice.crowded) and all(link.other.shape[1] <= _DEGREE for link in links)


def log_likelihood(lattice, values=None):
    """By the kernel, through the common shape."""
    network, log = lattice.logged.network, lattice.logged.log
    theta = theta_from(network, values)
    with jax.enable_x64():
        paths = float(_total(widened(pack(lattice)), _entries(theta))[0])
    return paths + path_log_density(arrival_statistics(network, log), theta)


def totals(lattice, thetas):
    """[theta] the log-likelihood without the term of the arrival rates."""
    with jax.enable_x64():
        packed = jax.device_put(widened(pack(lattice)))
        return np.array([_total(packed, _entries(theta))[0] for theta in thetas])


def mean_statistics(lattice, theta):
    """[(count, exposure), entry of `extend(theta)`] over the hidden paths, by the kernel."""
    with jax.enable_x64():
        found = _expectations(widened(pack(lattice)), _entries(theta))[1]
    return np.asarray(found)[0, :, : 2 * len(theta) + 1]


def widened(packed):
    """The same lattice with more padding on every axis."""
    by_width = {rows.tile.shape[1]: at for at, rows in enumerate(packed.shapes)}
    assert len(by_width) == len(packed.shapes)
    shapes, round_rows = [], np.zeros((len(packed.round_rows), len(_WIDTHS)), np.int32)
    for at, (width, tiles) in enumerate(zip(_WIDTHS, _TILES, strict=True)):
        rows = _no_rows(width, tiles)
        if width in by_width:
            own = packed.shapes[by_width[width]]
            rows = jax.tree.map(lambda a, blank: _padded(a, blank.shape), own, rows)
            round_rows[:, at] = packed.round_rows[:, by_width[width]]
        shapes.append(rows)
    table, settled = packed.table, packed.settled
    return packed._replace(
        table=table._replace(
            value=_padded(table.value, [_VALUES], _VALUES - 1),
            scale=_padded(table.scale, [_VALUES]),
            factors=_padded(table.factors, [_VALUES, 3]),
        ),
        shapes=tuple(shapes),
        round_rows=round_rows,
        settled=settled._replace(
            counts=_padded(settled.counts, [_VALUES]), exposure=_padded(settled.exposure, [_VALUES])
        ),
        buffer=np.empty((1 << 14, 0)),
        series=np.empty((128, 0)),
    )


def _no_rows(width, tiles):
    def blank(*shape, dtype=np.int32):
        return np.zeros((_ROWS, *shape), dtype)

    links = Links(blank(_DEGREE, width), blank(_DEGREE, width))
    by_slot = [blank(width, dtype=dtype) for dtype in (*[np.int32] * 3, float, bool, bool)]
    return Rows(blank(), blank(), blank(), links, links, links, *by_slot, blank(tiles))


def _padded(array, shape, fill=0):
    extra = [(0, size - own) for size, own in zip(shape, array.shape, strict=True)]
    return np.pad(array, extra, constant_values=fill)


def _entries(theta):
    return _padded(extend(theta)[None], [1, 256])

"""The modes of the collapsed posterior, by L-BFGS from several starts, and their curvature."""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import log_softmax, softmax

from qjax.errors import InputError
from qjax.lattice.bridges import IMPOSSIBLE_RATES
from qjax.model.network import Network
from qjax.samplers.exact.target import Target

_STARTS, _MOST_STEPS, _MOST_MODES = 8, 300, 24
_LONGEST_STEP = 1.5  # in a log rate or a logit
_TOLERANCE = 0.003  # the gradient at rest, in units of a coordinate's complete information
_ROUGH = 0.03  # the same in a rough search
_LEAPS = 2  # steps like those of expectation-maximization, with which a rough search sets out
_NEGLIGIBLE = 15.0  # how far the log mass of a mode lies below the best
_WIDEST = 2.5  # the standard deviation given to a direction with no curvature
_SHARP = 0.5  # A mode with a wider standard deviation may be a plateau, with a peak beside it.
_PLAIN = 0.25  # the standard deviation of a log rate or logit, under which its tails are short
_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_blank_memory = jax.jit(jax.vmap(_LBFGS.init))


class Mode(NamedTuple):
    """A local maximum, with the normal (Laplace) approximation around it."""

    point: np.ndarray
    covariance: np.ndarray
    log_mass: float
    at_peak: bool  # whether the search came to rest, at a peak

    def distance(self, points: np.ndarray) -> np.ndarray:
        """In standard deviations."""
        apart = np.atleast_2d(points) - self.point
        return np.sqrt((apart * np.linalg.solve(self.covariance, apart.T).T).sum(1))


def find_modes(target: Target, rng: np.random.Generator) -> list[Mode]:
    """The modes that hold any mass, the heaviest first.

    One of a batch first searches roughly. That may rest at a saddle, so only a plain peak stands.
    """
    starts = target.starts(_STARTS, rng)
    modes = _search(target, starts, rough=target.problem.one_of_many)
    if not target.problem.one_of_many or is_plain(modes) or target.hurried:
        return modes
    closer = _search(target, starts, rough=False)
    return modes if target.hurried else closer


def is_plain(modes: list[Mode]) -> bool:
    """Whether there is a lone peak, so sharp that its tails are short."""
    return len(modes) == 1 and modes[0].at_peak and modes[0].covariance.max() < _PLAIN**2


def _search(target: Target, starts: np.ndarray, *, rough: bool) -> list[Mode]:
    problem, modes = target.problem, list[Mode]()
    peak = -np.inf
    while len(starts) and len(modes) < _MOST_MODES and not target.hurried:
        points, heights, information, rested = _climb(target, starts, modes, rough)
        if not np.isfinite(peak := max(peak, heights.max())):
            raise InputError(f"{problem.log.source}: {IMPOSSIBLE_RATES}")
        known = len(modes)
        for at in np.argsort(-heights, kind="stable"):
            if target.hurried and modes and not rested[at]:  # It is only on its way to one.
                continue
            if heights[at] > peak - 2 * _NEGLIGIBLE and _is_new(points[at], modes, 1.0):
                modes.append(
                    _describe(target, points[at], heights[at], information[at], rested[at])
                )
        target.allow(np.array([mode.point for mode in modes]))
        starts = _swaps(problem.network, target, modes, known, peak)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def shares(modes: list[Mode]) -> np.ndarray:
    """[mode] its share of the posterior, by the Laplace approximation."""
    return np.asarray(softmax([mode.log_mass for mode in modes]))


def draw_laplace(modes: list[Mode], count: int, rng: np.random.Generator) -> np.ndarray:
    """[count, coordinate] from the mixture of the modes' normal approximations."""
    which = rng.choice(len(modes), count, p=shares(modes))
    points = rng.standard_normal((count, len(modes[0].point)))
    for index, mode in enumerate(modes):
        factor = np.linalg.cholesky(mode.covariance)
        points[which == index] = mode.point + points[which == index] @ factor.T
    return points


def hop(
    target: Target, modes: list[Mode], points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A Metropolis step from each point to the like point of another mode.

    The mode to leave is drawn by its nearness, and the one to join uniformly from the others. The
    map between their normal approximations is linear, and the reverse step is its inverse.
    """
    spectra = [np.linalg.eigh(mode.covariance) for mode in modes]
    roots = np.array([(axes * np.sqrt(variance)) @ axes.T for variance, axes in spectra])
    volumes, centres = np.linalg.slogdet(roots)[1], np.array([mode.point for mode in modes])

    def nearness(points: np.ndarray) -> np.ndarray:
        squares = np.column_stack([mode.distance(points) ** 2 for mode in modes])
        return np.asarray(log_softmax(-squares / 2 - volumes, axis=1))

    rows, near = np.arange(len(points)), nearness(points)
    left = (near + rng.gumbel(size=near.shape)).argmax(1)
    joined = (left + rng.integers(1, len(modes), len(points))) % len(modes)
    standard = np.linalg.solve(roots[left], (points - centres[left])[..., None])
    trial = centres[joined] + (roots[joined] @ standard)[..., 0]
    old, new = np.split(target(np.vstack([points, trial])), 2)
    gain = new - old + volumes[joined] - volumes[left]
    gain += nearness(trial)[rows, joined] - near[rows, left]
    return np.where((gain + rng.exponential(size=len(points)) > 0)[:, None], trial, points)


def mode_warnings(network: Network, target: Target, modes: list[Mode]) -> list[str]:
    """A sentence on the second mode, if it holds a hundredth of the mass and stands apart."""
    if target.hurried:
        return [
            "The time limit cut the search for the posterior's modes short, so the log may have an "
            "explanation that this fit missed. Raise --time-limit."
        ]
    weights = shares(modes)
    rivals = [
        at
        for at in range(1, len(modes))
        if weights[at] > 0.01
        and min(modes[0].distance(modes[at].point), modes[at].distance(modes[0].point)) > 2
    ]
    if not rivals:
        return []
    first, second = modes[0], modes[rivals[0]]
    theta = target.space.unfold(np.array([first.point, second.point]))[0]
    index = np.abs(np.diff(np.log(theta[:, network.unknown]), axis=0)).argmax()
    one, other = theta[:, network.unknown[index]]
    return [
        f"The posterior has {1 + len(rivals)} modes, so the log has more than one explanation. "
        f"{network.parameters[network.unknown[index]].label} is about {one:.3g} in one, with about "
        f"{weights[0]:.0%} of the probability, and {other:.3g} in a second mode, with "
        f"{weights[rivals[0]]:.0%}. Means and intervals mix them. If you know which is right, "
        "say so with rate_order, rate_bounds or rate_prior."
    ]


def _is_new(point: np.ndarray, modes: list[Mode], distance: float) -> bool:
    return all(mode.distance(point)[0] > distance for mode in modes)


@jax.jit
@jax.vmap
def _direction(state: Any, place: Array, slope: Array, moved: Array) -> tuple[Any, Array]:
    """The next direction of ascent, from a memory that takes in a point only if it is new."""
    direction, learnt = _LBFGS.update(-slope, state, place)
    uphill = direction @ slope < 0
    learnt = jax.tree.map(lambda a, b: jnp.where(uphill, a, b), learnt, _LBFGS.init(place))
    state = jax.tree.map(lambda a, b: jnp.where(moved, a, b), learnt, state)
    return state, jnp.where(uphill, -direction, slope)


def _climb(
    target: Target, points: np.ndarray, known: list[Mode], rough: bool
) -> tuple[np.ndarray, ...]:
    """Where each start leads, its log density and information there, and whether it came to rest.

    Every start takes one trial step for each batch of gradients, and backs off if it fails. It
    stops on coming within a standard deviation of a sharp peak that is `known`.
    """
    sharp = [mode for mode in known if mode.at_peak and mode.covariance.max() < _SHARP**2]
    points = points[np.arange(_STARTS) % len(points)]
    height, slope, information = target.gradient(points)

    def move(trial: np.ndarray, bar: np.ndarray) -> np.ndarray:
        found = target.gradient(trial)
        moved: np.ndarray = found[0] > bar
        for old, new in zip((points, height, slope, information), (trial, *found), strict=True):
            old[moved] = new[moved]
        target.runner.bar.advance()
        return moved

    for _ in range(_LEAPS * rough):  # A rate goes to its count over its exposure, or up fivefold.
        move(points - np.log1p(-(slope / information).clip(max=0.8)), height)
    scale = np.sqrt(information)
    state = _blank_memory(points)
    direction, step = np.zeros_like(points), np.ones(len(points))
    moved = np.ones(len(points), bool)
    for _ in range(_MOST_STEPS):
        rested = np.abs(slope / np.sqrt(information)).max(1) < (_ROUGH if rough else _TOLERANCE)
        going = ~rested & (step > 1e-6) & [_is_new(point, sharp, 1.0) for point in points]
        target.hurried = bool(going.any()) and not target.runner.has_time(0.4)
        if target.hurried or not going.any():
            break
        state, fresh = _direction(state, points * scale, slope / scale, moved)
        direction[moved] = (np.asarray(fresh) / scale)[moved]
        longest = np.abs(direction).max(1).clip(1e-12)
        step[moved] = np.minimum(1.0, _LONGEST_STEP / longest)[moved]
        bar = np.where(going, height + 1e-4 * step * (direction * slope).sum(1), np.inf)
        moved = move(points + (step * going)[:, None] * direction, bar)
        step[~moved] *= 0.3
    rested = np.abs(slope / np.sqrt(information)).max(1) < 30 * _TOLERANCE
    return points, height, information, rested


def _describe(
    target: Target, point: np.ndarray, height: float, information: np.ndarray, rested: bool
) -> Mode:
    """The curvature, by differences of the gradient."""
    step = 1e-3 / np.sqrt(information)
    slopes = target.gradient(np.vstack([point, point + np.diag(step)]))[1]
    change = (slopes[1:] - slopes[0]) / step[:, None]
    curvature, axes = np.linalg.eigh(-(change + change.T) / 2)
    # Short of a peak the curvature means little, and wild proposals are slow to weigh.
    widest = _SHARP if target.hurried and not rested else _WIDEST
    variance = 1 / np.maximum(np.abs(curvature), widest**-2)
    log_mass = height + np.log(variance).sum() / 2
    return Mode(point, (axes * variance) @ axes.T, log_mass, bool(rested and curvature.min() > 0))


def _swaps(
    network: Network, target: Target, modes: list[Mode], known: int, peak: float
) -> np.ndarray:
    """Starts at which two stations have traded their rates, if the log hardly minds.

    Such trades are where a queueing network's further modes lie.
    """
    rates: dict[str, dict[str, int]] = {}
    for index in target.space.rates:
        parameter = network.parameters[index]
        if parameter.kind == "service_rate":
            rates.setdefault(parameter.station, {})[parameter.task_class] = index
    trades = []
    for mode in modes[known:]:
        theta = target.space.unfold(mode.point[None])[0][0]
        for one, other in combinations(rates.values(), 2):
            if shared := [name for name in one if name in other]:
                first, second = [one[name] for name in shared], [other[name] for name in shared]
                trades.append(theta.copy())
                trades[-1][first + second] = theta[second + first]
    points = target.space.fold(np.reshape(trades[:512], (-1, len(network.parameters))))
    heights = target(points)
    order = np.argsort(-heights, kind="stable")
    order = order[heights[order] > peak - 3 * _NEGLIGIBLE]
    return points[[at for at in order if _is_new(points[at], modes, 2.0)][:_STARTS]]

"""The network, drawn in layers with its rates and routing.

Boxes take the even layers. A route has a slot of its own in every layer that it crosses, and its
label sits in one of them, so that no line runs through a box and no label lies on another.
"""

from collections import defaultdict
from collections.abc import Hashable
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from qjax.analyses.overview import Estimates, Usage
from qjax.model.spec import ENTRY, EXIT, Address
from qjax.report.style import ALERT, BLUE, INK, MUTED, WIDTH, Figure, new_figure, notice, plain
from qjax.report.words import describe_station, percent
from qjax.tables import number, width_of

Edge = tuple[str, str]
Neighbours = dict[Hashable, list[Hashable]]  # each slot's neighbours in the layers beside its own
_MOST_BOXES, _MOST_ROUTES = 40, 120
# In inches:
_LINE, _LETTER, _LABEL, _SPACE, _GAP = 0.175, 0.066, np.array([0.4, 0.2]), 0.2, 0.24


class _Box(NamedTuple):
    lines: list[str]
    colour: str

    @property
    def size(self) -> np.ndarray:
        widths = [1.35 * width_of(self.lines[0]), *map(width_of, self.lines[1:])]
        return np.array([_LETTER * max(widths) + 0.24, _LINE * len(self.lines) + 0.16])


def network(estimates: Estimates, usage: Usage) -> Figure:
    """Stations with their rates, and the share of the tasks leaving each that take each route."""
    boxes, shares = _boxes(estimates, usage), usage.shares
    if len(boxes) > _MOST_BOXES or len(shares) > _MOST_ROUTES:
        return notice(
            estimates, "This network is too large to draw. The tables give all its rates."
        )
    edges = [edge for edge in shares if edge[0] != edge[1]]
    layers, chains = _layers(list(boxes), edges)
    links: Neighbours = defaultdict(list)
    for one, other in (link for chain in chains.values() for link in pairwise(chain)):
        links[one].append(other)
        links[other].append(one)
    _untangle(layers, links)
    sizes: dict[Hashable, np.ndarray] = defaultdict(lambda: _LABEL)
    sizes |= {name: box.size for name, box in boxes.items()}  # type: ignore[assignment]
    centres, extent = _positions(layers, sizes, links, along=0)
    along = int(extent[0] > 1.1 * WIDTH)
    if along:
        centres, extent = _positions(layers, sizes, links, along)

    margin = 0.3 if estimates.posterior.method == "map" else 0.1
    figure = new_figure(estimates, extent[1] + 2 * margin, max(extent[0] + 0.2, WIDTH))
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1))
    width, height = figure.get_size_inches()
    axes.set(xlim=(-width / 2, width / 2), ylim=(height / 2, -height / 2))
    axes.set_axis_off()
    for name, box in boxes.items():
        _draw_box(axes, box, centres[name])
    ports = _ports(chains, centres, sizes, boxes, along)
    for edge, chain in chains.items():
        points = [ports[edge, chain[0]]]
        for slot in chain[1:-1]:  # Straight across a layer of boxes, and bending only between them.
            reach = np.eye(2)[along] * _depth(layers, sizes, slot, along) / 2
            points += [centres[slot] - reach, centres[slot] + reach]
        points.append(ports[edge, chain[-1]])
        _draw_route(axes, points if chain[0] == edge[0] else points[::-1], shares[edge], along)
        if shares[edge] < 1 - 1e-9:
            slot = chain[1] if chain[0] == edge[0] else chain[-2]
            backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
            _write(axes, centres[slot], percent(shares[edge]), size=8, bbox=backing)
    return figure


def _boxes(estimates: Estimates, usage: Usage) -> dict[str, _Box]:
    network, shares = estimates.network, usage.shares
    theta = estimates.posterior.theta.mean(axis=(0, 1))
    per = f"/{estimates.time_unit}" if estimates.time_unit else ""
    arriving = theta[[index for index in network.arrival if index >= 0]].sum()
    boxes = {ENTRY: _Box([ENTRY, f"rate {number(arriving)}{per}"], MUTED)}
    rates: dict[tuple[int, str], list[float]] = defaultdict(list)
    for place in network.places:
        rates[place.station, place.stage].append(theta[place.rate])
    for (station, stage), own in rates.items():
        name = Address(network.stations[station], stage, None).place
        span = " to ".join(dict.fromkeys([number(min(own)), number(max(own))]))
        lines = [plain(name, 24), describe_station(estimates, station), f"rate {span}{per}"]
        if np.isfinite(busy := usage.busy[:, station].mean()):
            lines.append(f"busy {percent(busy)}")
        if (name, name) in shares:
            lines.append(f"↻ {percent(shares[name, name])} rejoin")
        boxes[name] = _Box(lines, ALERT if station == usage.bottleneck else BLUE)
    return boxes | {EXIT: _Box([EXIT], MUTED)}


def _layers(
    names: list[str], edges: list[Edge]
) -> tuple[list[list[Hashable]], dict[Edge, list[Hashable]]]:
    """What each layer holds, and the slots of each route from its earlier end."""
    backward: set[Edge] = set()
    seen: set[str] = set()

    def explore(trail: list[str]) -> None:
        seen.add(trail[-1])
        for source, target in edges:
            if source == trail[-1] and target in trail:
                backward.add((source, target))
            elif source == trail[-1] and target not in seen:
                explore([*trail, target])

    explore([ENTRY])
    forward = {edge: edge[::-1] if edge in backward else edge for edge in edges}
    before = {name: [a for a, b in forward.values() if b == name] for name in names}
    before[EXIT] = [name for name in names if name != EXIT]
    depth: dict[str, int] = {}
    for name in TopologicalSorter(before).static_order():
        depth[name] = max((depth[earlier] + 2 for earlier in before[name]), default=0)
    layers: list[list[Hashable]] = [[] for _ in range(depth[EXIT] + 1)]
    for name in names:
        layers[depth[name]].append(name)
    chains: dict[Edge, list[Hashable]] = {}
    for edge, (first, last) in forward.items():
        chains[edge] = [first, *((edge, n) for n in range(depth[first] + 1, depth[last])), last]
        for layer, slot in enumerate(chains[edge][1:-1], depth[first] + 1):
            layers[layer].append(slot)
    return layers, chains


def _untangle(layers: list[list[Hashable]], links: Neighbours) -> None:
    """Sweep to and fro, putting each slot near the mean position of its neighbours."""
    for sweep in (layers, layers[::-1]) * 3 + (layers,):
        for fixed, moving in pairwise(sweep):
            rank = {slot: position for position, slot in enumerate(fixed)}
            pull = {
                slot: np.mean([rank[n] for n in links[slot] if n in rank] or [position])
                for position, slot in enumerate(moving)
            }
            moving.sort(key=pull.__getitem__)


def _depth(
    layers: list[list[Hashable]], sizes: dict[Hashable, np.ndarray], slot: Hashable, along: int
) -> float:
    return max(sizes[other][along] for layer in layers if slot in layer for other in layer)


def _positions(
    layers: list[list[Hashable]], sizes: dict[Hashable, np.ndarray], links: Neighbours, along: int
) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
    """Centres around (0, 0), and the whole extent, with layers following the axis `along`."""
    depths = np.array([max(sizes[slot][along] for slot in layer) for layer in layers])
    roomy = np.clip((WIDTH - 0.4 - depths.sum()) / len(layers), _GAP, 0.6)
    pitch = depths + (_GAP if along else roomy)
    middles = np.cumsum(pitch) - pitch / 2 - pitch.sum() / 2
    half = {slot: (sizes[slot][1 - along] + _SPACE) / 2 for layer in layers for slot in layer}
    offset = _straighten(layers, half, links)
    low = min(offset[slot] - half[slot] for slot in half)
    high = max(offset[slot] + half[slot] for slot in half)
    centres = {
        slot: np.roll([middle, offset[slot] - (low + high) / 2], along)
        for middle, layer in zip(middles, layers, strict=True)
        for slot in layer
    }
    return centres, np.roll([np.ptp(middles) + (depths[0] + depths[-1]) / 2, high - low], along)


def _straighten(
    layers: list[list[Hashable]], half: dict[Hashable, float], links: Neighbours
) -> dict[Hashable, float]:
    """Offsets across the layers: each slot as near its neighbours as its layer's order allows."""
    offset = dict.fromkeys(half, 0.0)
    for layer in (layers + layers[::-1]) * 8:
        room = np.array([half[slot] for slot in layer])
        packed = 2 * np.cumsum(room) - room
        wanted = np.array([np.mean([offset[n] for n in links[slot]]) for slot in layer])
        offset.update(zip(layer, packed + _rising(wanted - packed), strict=True))
    return offset


def _rising(values: np.ndarray) -> np.ndarray:
    """The nearest sequence that never falls. SciPy's takes longer to import than this to draw."""
    sums, (first, last) = np.append(0, np.cumsum(values)), np.indices((len(values),) * 2)
    means = (sums[last + 1] - sums[first]) / np.maximum(last + 1 - first, 1)
    least = np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.where(first <= last, least, -np.inf).max(axis=0))


def _ports(
    chains: dict[Edge, list[Hashable]],
    centres: dict[Hashable, np.ndarray],
    sizes: dict[Hashable, np.ndarray],
    boxes: dict[str, _Box],
    along: int,
) -> dict[tuple[Edge, Hashable], np.ndarray]:
    """Where each route meets each of its boxes, spread along the side so that arrows stay apart."""
    ports: dict[tuple[Edge, Hashable], np.ndarray] = {}
    for name in boxes:
        for side, end, next_to in ((1, 0, 1), (-1, -1, -2)):
            own = [edge for edge, chain in chains.items() if chain[end] == name]
            own.sort(key=lambda edge: centres[chains[edge][next_to]][1 - along])
            for edge, offset in zip(own, np.linspace(-0.5, 0.5, len(own) + 2)[1:-1], strict=True):
                ports[edge, name] = centres[name] + sizes[name] * np.roll([side / 2, offset], along)
    return ports


def _draw_box(axes: Axes, box: _Box, centre: np.ndarray) -> None:
    corner, (width, height) = centre - box.size / 2, box.size
    fill = {ALERT: "#fdf0ea", BLUE: "#eef5fb", MUTED: "#f4f5f7"}[box.colour]
    style = "round,pad=0,rounding_size=0.08"
    axes.add_patch(FancyBboxPatch(tuple(corner), width, height, style, fc=fill, ec=box.colour))
    for row, line in enumerate(box.lines):
        at = centre + np.array([0, _LINE * (row - (len(box.lines) - 1) / 2)])
        _write(axes, at, line, size=8 if row else 9, weight="normal" if row else "bold")


def _draw_route(axes: Axes, points: list[np.ndarray], share: float, along: int) -> None:
    vertices = [points[0]]
    for start, end in pairwise(points):
        half = np.eye(2)[along] * (end - start) / 2
        vertices += [start + half, end - half, end]
    # A straight tail gives the arrowhead its direction.
    tail = np.eye(2)[along] * np.sign(points[-1] - points[-2]) * 0.09
    vertices[-2:] = [vertices[-2] - tail / 2, vertices[-1] - tail, vertices[-1] - tail / 2]
    codes = [Path.MOVETO, *[Path.CURVE4] * (len(vertices) - 2), Path.CURVE3, Path.CURVE3]
    path = Path(np.array([*vertices, points[-1]]), codes)
    axes.add_patch(
        FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=9, color=MUTED, lw=0.6 + share)
    )


def _write(axes: Axes, at: np.ndarray, text: str, **style: Any) -> None:
    axes.text(at[0], at[1], text, ha="center", va="center", color=INK, **style)

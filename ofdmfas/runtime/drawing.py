"""A flowgraph as a picture: boxes in rows, streams solid, and control connections dashed.

Lengths are in cells of the grid on which the wires run, with y downwards.

A node of the search for a wire is a cell and an axis, so that bends and crossings can have a price.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, Polygon
from matplotlib.textpath import text_to_path
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.output.figures import BLUE, COLOURS, GREY, INK, Picture, printable, render
from ofdmfas.runtime.block import input_ports, output_ports
from ofdmfas.runtime.graph import Graph
from ofdmfas.runtime.ports import Port

Cell: TypeAlias = tuple[int, int]

CELL = 7.2  # points
TITLE, SMALL = 10.5, 8.5  # font sizes
COLUMNS = 5  # as many as stay legible at the width of a page
GAP_X, GAP_Y, MARGIN = 6, 8, 5

BEND, CROSSING, CROWDING, OVERLAP = 5.0, 6.0, 0.6, 500.0  # against 1 a cell
STUB = 2  # cells that a wire runs straight at a pin
DETOUR = 24  # rows beyond its pins that a wire may stray

MOST_BLOCKS = 256
MISSING = "#d61f1f"


def draw(graph: Graph) -> Figure:
    """Draw the graph as it stands, even if it is not yet fit to run."""
    if len(graph.blocks) > MOST_BLOCKS:
        raise InputError(
            f"{len(graph.blocks):,} blocks are over the limit of {MOST_BLOCKS} in a picture; "
            "draw a hierarchy's own flowgraph instead"
        )
    boxes = place(graph)
    streams: dict[Pin, list[Pin]] = defaultdict(list)
    for edge in graph.edges:
        end = boxes[edge.target].input(edge.input)
        streams[boxes[edge.source].output(edge.output)].append(end)
    controls = {name: _control_pins(name, boxes) for name in graph.controls}
    nets = [(start, *ends) for start, ends in streams.items()]
    nets += [tuple(pins.values()) for pins in controls.values()]
    board = _Board(list(boxes.values()), nets)
    routed = {net: board.connect(net) for net in sorted(nets, key=_precedence)}
    figure, ax = _sheet(boxes, [wire for wires in routed.values() for wire in wires])
    hues = {name: COLOURS[1 + index % (len(COLOURS) - 1)] for index, name in enumerate(controls)}
    groups = sorted({box.group.partition("/")[0] for box in boxes.values()} - {""})
    tints = {group: COLOURS[2 + index % (len(COLOURS) - 2)] for index, group in enumerate(groups)}
    for name, box in boxes.items():
        _box(ax, name, box, hues.get(name) or tints.get(box.group.partition("/")[0], BLUE))
        _loose_ends(ax, graph, name, box)
    for net in nets[: len(streams)]:
        _wires(ax, routed[net], INK, "solid")
    for name, pins in controls.items():
        _wires(ax, routed[tuple(pins.values())], hues[name], (0, (3.5, 2)))
        for other, pin in pins.items():
            _badge(ax, pin, boxes[other].badges[name], hues[name], filled=other == name)
    return figure


def svg(graph: Graph) -> str:
    """The same picture as SVG."""
    return render(draw(graph), "svg").decode()


class Pin(NamedTuple):
    """Where a wire meets a box, and the step that leads away from the box."""

    at: Cell
    outward: Cell

    @property
    def stub(self) -> Integers:
        """The cells over which its wire runs straight."""
        return np.asarray(self.at + np.outer(np.arange(STUB + 1), self.outward))


@attrs.define(eq=False)
class Box:
    """A block's place. The title is on row ``y``, and the named ports hang below it.

    inputs, outputs  each port's row, counted from the title's
    badges           by controller, the text at this block's end of its control connection
    flow             1 where streams run to the right, and -1 where they run to the left
    """

    group: str
    title: str
    inputs: Mapping[str, int]
    outputs: Mapping[str, int]
    badges: dict[str, str] = attrs.field(factory=dict)
    left: int = 0
    right: int = 0
    y: int = 0
    flow: int = 1

    @property
    def top(self) -> int:
        return self.y - 2 - bool(self.group)

    @property
    def bottom(self) -> int:
        return self.y + 2 + max([0, *self.inputs.values(), *self.outputs.values()])

    @property
    def least_width(self) -> int:
        named = ([port for port in side if side[port]] for side in (self.inputs, self.outputs))
        ports = sum(max((cells(printable(p), SMALL) for p in side), default=0) for side in named)
        badges = sum(cells(text, SMALL) + 2 for text in self.badges.values())
        widest = max(cells(self.title, TITLE), cells(self.group, SMALL), ports, badges - 1, 7)
        return 2 * math.ceil(widest / 2 + 1)

    def input(self, port: str) -> Pin:
        return self._pin(self.inputs[port], -self.flow)

    def output(self, port: str) -> Pin:
        return self._pin(self.outputs[port], self.flow)

    def badge(self, controller: str, *, above: bool) -> Pin:
        """Badges share the top or the bottom edge, side by side."""
        widths = [cells(text, SMALL) + 2 for text in self.badges.values()]
        index = list(self.badges).index(controller)
        x = round((self.left + self.right - sum(widths) + widths[index]) / 2 + sum(widths[:index]))
        return Pin((x, self.top - 1), (0, -1)) if above else Pin((x, self.bottom + 1), (0, 1))

    def _pin(self, row: int, side: int) -> Pin:
        return Pin((self.right if side > 0 else self.left, self.y + row), (side, 0))


def cells(text: str, size: float) -> float:
    """The width of a text."""
    font = FontProperties(size=size)
    return float(text_to_path.get_text_width_height_descent(text, font, False)[0] / CELL)


def place(graph: Graph) -> dict[str, Box]:
    """A box for each block, by name. No two overlap."""
    boxes = _boxes(graph)
    slots = _slots(graph)
    ranks = 1 + max((rank for rank, _ in slots.values()), default=0)
    columns = math.ceil(ranks / math.ceil(ranks / COLUMNS)) if ranks > COLUMNS + 1 else ranks
    by_row: dict[Cell, list[Box]] = defaultdict(list)
    by_column: dict[int, list[Box]] = defaultdict(list)
    for name, (rank, lane) in slots.items():
        band, step = divmod(rank, columns)
        boxes[name].flow = -1 if band % 2 else 1
        by_column[columns - 1 - step if band % 2 else step].append(boxes[name])
        # Side branches go on the inside of the bend, where a controller is near all it steers.
        by_row[band, -lane if band else lane].append(boxes[name])
    x = y = MARGIN
    for _, column in sorted(by_column.items()):
        width = max(box.least_width for box in column)
        for box in column:
            box.left, box.right = x, x + width
        x += width + GAP_X
    for _, row in sorted(by_row.items()):
        for box in row:
            box.y = y + 3
        y = max(box.bottom for box in row) + GAP_Y - 1
    return boxes


def _boxes(graph: Graph) -> dict[str, Box]:
    boxes = {}
    for name, block in graph.blocks.items():
        group, _, title = name.rpartition("/")
        rows = _rows(input_ports(block), "input"), _rows(output_ports(block), "output")
        boxes[name] = Box(printable(group), printable(title), *rows)
    for controller, control in graph.controls.items():
        taken: dict[str, list[str]] = defaultdict(list)
        taken[controller].append(f"latency {control.latency:,}")
        for field, targets in control.targets.items():
            for target in targets:
                taken[target].append(field)
        for target, fields in taken.items():
            boxes[target].badges[controller] = printable(", ".join(fields), 60)
    return boxes


def _rows(ports: Mapping[str, Port], plain: str) -> dict[str, int]:
    """A lone port, or the one plainly called input or output, needs no row of its own."""
    named = [port for port in ports if port != plain and len(ports) > 1]
    return {port: 2 * named.index(port) + 2 if port in named else 0 for port in ports}


def _slots(graph: Graph) -> dict[str, Cell]:
    """Each block's rank along the streams and its lane across them. The longest chain is lane 0."""
    feeders = {name: [e.source for e in graph.feeding(name).values()] for name in graph.blocks}
    rank = _ranks(feeders)
    ahead = dict.fromkeys(rank, 0)
    for name in reversed(rank):
        for feeder in feeders[name]:
            ahead[feeder] = max(ahead[feeder], ahead[name] + 1)
        if not feeders[name]:  # a source stands just before its first use
            uses = [rank[edge.target] for edge in graph.edges if edge.source == name]
            rank[name] = min(uses, default=1) - 1
    slots: dict[str, Cell] = {}
    for name in sorted(graph.blocks, key=lambda name: (rank[name], -ahead[name])):
        lane = min((slots[feeder][1] for feeder in feeders[name] if feeder in slots), default=0)
        while (rank[name], lane) in slots.values():
            lane += 1
        slots[name] = rank[name], lane
    return slots


def _ranks(feeders: Mapping[str, list[str]]) -> dict[str, int]:
    """The longest way from a source to each block. Unlike ``Graph.order``, it bears a loop."""
    rank: dict[str, int] = {}
    while waiting := [name for name in feeders if name not in rank]:
        ready = [name for name in waiting if all(feeder in rank for feeder in feeders[name])]
        for name in ready or waiting[:1]:
            rank[name] = 1 + max((rank.get(feeder, -1) for feeder in feeders[name]), default=-1)
    return rank


Net: TypeAlias = tuple[Pin, ...]  # one output or controller, and then all that it feeds


def _precedence(net: Net) -> tuple[bool, bool, int]:
    """Streams within one gap get the straight lines, then control connections, then the rest."""
    width, height = np.ptp([pin.at for pin in net], axis=0).tolist()
    return width > GAP_X, not net[0].outward[1], width + height


class _Board:
    """The price of each node, (axis, x, y). Axis 0 is for moving along x."""

    def __init__(self, boxes: Sequence[Box], nets: Sequence[Net]) -> None:
        width = max((box.right for box in boxes), default=0) + MARGIN + 1
        height = max((box.bottom for box in boxes), default=0) + MARGIN + 1
        self._price = np.ones((2, width, height))
        for box in boxes:
            self._price[:, box.left - 2 : box.right + 3, box.top - 3 : box.bottom + 4] += CROWDING
            self._price[:, box.left - 1 : box.right + 2, box.top - 1 : box.bottom + 2] = np.inf
        # Keep other nets off the way to each pin, and every wire off its arrowhead.
        for pin in itertools.chain(*nets):
            self.occupy([pin.stub])
            self._price[:, *pin.stub[:-1].T] = np.inf

    def occupy(self, wires: Iterable[Integers], sign: int = 1) -> None:
        """Make these wires' cells dear, or with a sign of -1 cheap again."""
        for wire in wires:
            axis = (np.diff(wire, axis=0)[:, 1] != 0).astype(int)
            for x, y in (wire[:-1].T, wire[1:].T):
                self._price[axis, x, y] += sign * OVERLAP
                self._price[1 - axis, x, y] += sign * CROSSING / 2
                for side in (-1, 1):
                    beside = np.array([x + side * axis, y + side * (1 - axis)]).T
                    at = np.clip(beside, 0, np.array(self._price.shape[1:]) - 1).T
                    self._price[axis, at[0], at[1]] += sign * CROWDING

    def connect(self, net: Net) -> list[Integers]:
        """One wire (cells, 2) to each end, the cheapest first. Each forks from an earlier one."""
        self.occupy([pin.stub for pin in net], -1)
        (start, *ends), rows = net, [pin.at[1] for pin in net]
        top = max(min(rows) - DETOUR, 0)
        price = self._price[:, :, top : max(rows) + DETOUR]
        links, origin = _links(price), np.array([0, top])

        def node(pin: Pin) -> int:
            at: Cell = tuple(pin.stub[-1] - origin)
            return int(np.ravel_multi_index((abs(pin.outward[1]), *at), price.shape))

        tree, wires = [node(start)], list[Integers]()
        while ends:
            cost, before, _ = dijkstra(links, indices=tree, min_only=True, return_predecessors=True)
            end = ends.pop(int(cost[[node(pin) for pin in ends]].argmin()))
            path = [node(end)]
            while before[path[-1]] >= 0:
                path.append(int(before[path[-1]]))
            tree += path
            middle = np.transpose(np.unravel_index(path[::-1], price.shape)[1:]) + origin
            wire = np.vstack([*([] if wires else [start.stub]), middle, end.stub[::-1]])
            wires.append(wire[np.r_[True, np.diff(wire, axis=0).any(axis=1)]])
        self.occupy(wires)
        return wires


def _links(price: Real) -> csr_array:
    """Steps to the next cell and bends within one, each at the price of the node that it enters."""
    index = np.arange(price.size, dtype=np.int32).reshape(price.shape)
    pairs = [
        (index[0, :-1], index[0, 1:], 0.0),
        (index[1, :, :-1], index[1, :, 1:], 0.0),
        (index[0], index[1], BEND),
    ]
    both_ways = [*pairs, *((b, a, extra) for a, b, extra in pairs)]
    start = np.concatenate([a.ravel() for a, _, _ in both_ways])
    end = np.concatenate([b.ravel() for _, b, _ in both_ways])
    cost = np.concatenate([price.take(b).ravel() + extra for _, b, extra in both_ways])
    free = np.isfinite(cost)
    return csr_array((cost[free], (start[free], end[free])), shape=(price.size, price.size))


def _control_pins(controller: str, boxes: Mapping[str, Box]) -> dict[str, Pin]:
    """By block, its own first, on the edges that face one line: the gap on its busier side."""
    ends = {name: boxes[name] for name in (controller, *boxes) if controller in boxes[name].badges}
    own = ends[controller].y
    line = own + (1 if sum(np.sign(box.y - own) for box in ends.values()) > 0 else -1)
    return {name: box.badge(controller, above=box.y > line) for name, box in ends.items()}


def _sheet(boxes: Mapping[str, Box], wires: Sequence[Integers]) -> tuple[Figure, Axes]:
    """A figure and axes that just hold everything, at one cell a unit."""
    corners = [[(b.left, b.top - 1), (b.right, b.bottom + 1)] for b in boxes.values()]
    points = np.vstack([*corners, *wires] or [[(0, 0), (24, 2)]])
    low, high = points.min(0) - 1.5, points.max(0) + 1.5
    width, height = (high - low) * CELL / 72
    figure = Picture(figsize=(width, height), facecolor="white")
    figure.set_layout_engine("none")
    ax = figure.add_axes((0, 0, 1, 1))
    ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]))
    ax.set_axis_off()
    if not boxes:
        _text(ax, 12, 1, "an empty flowgraph", TITLE, GREY)
    return figure, ax


def _text(
    ax: Axes, x: float, y: float, text: str, size: float, colour: str, ha: str = "center"
) -> None:
    drawn = ax.text(x, y + 0.3 * size / CELL, text, size=size, color=colour, ha=ha, zorder=6)
    drawn.set(parse_math=False, usetex=False)


def _rounded(ax: Axes, x: float, y: float, size: tuple[float, float], **style: Any) -> None:
    ax.add_artist(FancyBboxPatch((x, y), *size, "round,pad=0,rounding_size=0.8", **style))


def _box(ax: Axes, name: str, box: Box, colour: str) -> None:
    size, middle = (box.right - box.left, box.bottom - box.top), (box.left + box.right) / 2
    tint = tuple(0.9 + 0.1 * part for part in to_rgb(colour))
    _rounded(ax, box.left, box.top, size, fc=tint, ec=colour, lw=1.1, zorder=3, label=name)
    _text(ax, middle, box.y + 0.3 * bool(box.group), box.title, TITLE, INK)
    if box.group:
        _text(ax, middle, box.y - 1.4, box.group, SMALL, colour)
    for rows, pin_of in ((box.inputs, box.input), (box.outputs, box.output)):
        for port in (port for port, row in rows.items() if row):
            (x, y), side = pin_of(port).at, pin_of(port).outward[0]
            align = "right" if side > 0 else "left"
            _text(ax, x - 0.7 * side, y, printable(port), SMALL, GREY, ha=align)


def _loose_ends(ax: Axes, graph: Graph, name: str, box: Box) -> None:
    """A ring on each unconnected port, red where a run would need it connected."""
    fed, used = graph.feeding(name), {edge.output for edge in graph.edges if edge.source == name}
    ports = input_ports(graph.blocks[name])
    loose = [(box.input(p), GREY if ports[p].optional else MISSING) for p in ports if p not in fed]
    loose += [(box.output(port), GREY) for port in box.outputs if port not in used]
    for pin, colour in loose:
        ax.plot(*pin.at, "o", ms=4.5, mfc="white", mec=colour, mew=1.1, zorder=4)


def _wires(ax: Axes, wires: Sequence[Integers], colour: str, dashes: Any) -> None:
    for index, wire in enumerate(wires):
        steps = np.diff(wire, axis=0)
        corners = wire[np.r_[True, np.diff(steps, axis=0).any(axis=1), True]].astype(float)
        tip, along = wire[-1], steps[-1]
        corners[-1] = base = tip - along
        ax.plot(*corners.T, color=colour, ls=dashes, lw=1.2, solid_capstyle="butt", label="wire")
        head = [tip, base + 0.42 * along[::-1], base - 0.42 * along[::-1]]
        ax.add_artist(Polygon(head, fc=colour, ec="none", zorder=4))
        if index:
            ax.plot(*wire[0], "o", ms=4.5, mew=0, color=colour)


def _badge(ax: Axes, pin: Pin, text: str, colour: str, *, filled: bool) -> None:
    x, y, width = pin.at[0], pin.at[1] - 0.8 * pin.outward[1], cells(text, SMALL) + 1.4
    face, ink = (colour, "white") if filled else ("white", colour)
    _rounded(ax, x - width / 2, y - 0.85, (width, 1.7), fc=face, ec=colour, lw=0.9, zorder=5)
    _text(ax, x, y, text, SMALL, ink)

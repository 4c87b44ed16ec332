"""A flowgraph as a picture: streams solid, and control connections dashed and coloured."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Polygon

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Integers
from ofdmfas.output.figures import BLUE, COLOURS, GREY, INK, Picture, printable, render
from ofdmfas.runtime.block import input_ports
from ofdmfas.runtime.drawing.boxes import CELL, SMALL, TITLE, Box, Pin, cells, place
from ofdmfas.runtime.drawing.wires import Net, route
from ofdmfas.runtime.graph import Graph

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
    streams, controls = _streams(graph, boxes), _controls(graph, boxes)
    routed = route(boxes.values(), [*streams, *controls.values()])
    ax = _sheet(boxes, [wire for wires in routed for wire in wires])
    hues = {name: COLOURS[1 + index % (len(COLOURS) - 1)] for index, name in enumerate(controls)}
    groups = sorted({box.group.partition("/")[0] for box in boxes.values()} - {""})
    tints = {group: COLOURS[2 + index % (len(COLOURS) - 2)] for index, group in enumerate(groups)}
    for name, box in boxes.items():
        _box(ax, name, box, hues.get(name) or tints.get(box.group.partition("/")[0], BLUE))
        _loose_ends(ax, graph, name, box)
    for wires in routed[: len(streams)]:
        _wires(ax, wires, INK, "solid")
    for name, wires in zip(controls, routed[len(streams) :], strict=True):
        _wires(ax, wires, hues[name], (0, (3.5, 2)))
        for other, pin in _control_pins(name, boxes).items():
            _badge(ax, pin, boxes[other].badges[name], hues[name], filled=other == name)
    figure = ax.figure
    assert isinstance(figure, Figure)
    return figure


def svg(graph: Graph) -> str:
    """The same picture as SVG."""
    return render(draw(graph), "svg").decode()


def _streams(graph: Graph, boxes: Mapping[str, Box]) -> list[Net]:
    fed: dict[Pin, list[Pin]] = defaultdict(list)
    for edge in graph.edges:
        fed[boxes[edge.source].output(edge.output)].append(boxes[edge.target].input(edge.input))
    return [Net(start, ends) for start, ends in fed.items()]


def _controls(graph: Graph, boxes: Mapping[str, Box]) -> dict[str, Net]:
    pins = {name: _control_pins(name, boxes) for name in graph.controls}
    return {name: Net(ends.pop(name), list(ends.values())) for name, ends in pins.items()}


def _control_pins(controller: str, boxes: Mapping[str, Box]) -> dict[str, Pin]:
    """By block, on the edges that face one line: the gap on the controller's busier side."""
    ends = {name: box for name, box in boxes.items() if controller in box.badges}
    own = ends[controller].y
    line = own + (1 if sum(np.sign(box.y - own) for box in ends.values()) > 0 else -1)
    return {name: box.badge(controller, above=box.y > line) for name, box in ends.items()}


def _sheet(boxes: Mapping[str, Box], wires: Sequence[Integers]) -> Axes:
    """Axes that just hold everything, at one cell a unit."""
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
    return ax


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

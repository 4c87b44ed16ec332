"""Where a drawn flowgraph's blocks go: along rows that wind left and right, as on a whiteboard.

Lengths are in cells of the grid on which the wires run, with y downwards.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import attrs
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ofdmfas.compat import current_name
from ofdmfas.output.figures import printable
from ofdmfas.runtime.block import input_ports, output_ports
from ofdmfas.runtime.graph import Graph
from ofdmfas.runtime.ports import Port

Cell: TypeAlias = tuple[int, int]

CELL = 7.2  # points
TITLE, SMALL = 10.5, 8.5  # font sizes
COLUMNS = 5  # as many as stay legible at the width of a page
GAP_X, GAP_Y, MARGIN = 6, 8, 5


@attrs.frozen
class Pin:
    """Where a wire meets a box, and the step that leads away from the box."""

    at: Cell
    outward: Cell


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
        sides = [
            [cells(printable(port), SMALL) for port, row in side.items() if row]
            for side in (self.inputs, self.outputs)
        ]
        ports = sum(max(side, default=0) for side in sides)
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
                taken[target].append(current_name(field))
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

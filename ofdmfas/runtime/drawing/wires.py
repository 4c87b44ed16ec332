"""Right-angled wires around the boxes, as cheapest paths on a grid.

A node of the search is a cell and an axis, so that bends and crossings can have a price.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.runtime.drawing.boxes import GAP_X, MARGIN, Box, Cell, Pin

BEND, CROSSING, CROWDING, OVERLAP = 5.0, 6.0, 0.6, 500.0  # against 1 a cell
STUB = 2  # cells that a wire runs straight at a pin
DETOUR = 24  # rows beyond its pins that a wire may stray


class Net(NamedTuple):
    """One output or controller, and all that it feeds."""

    start: Pin
    ends: Sequence[Pin]


def route(boxes: Iterable[Box], nets: Sequence[Net]) -> list[list[Integers]]:
    """For each net, one wire (cells, 2) to each end. All but the first fork from an earlier one."""
    board = _Board(list(boxes))
    for net in nets:
        board.reserve([net.start, *net.ends])
    routed = {}
    for index in sorted(range(len(nets)), key=lambda index: _precedence(nets[index])):
        routed[index] = board.connect(nets[index])
    return [routed[index] for index in range(len(nets))]


def _stub(pin: Pin) -> Integers:
    return np.asarray(pin.at + np.outer(np.arange(STUB + 1), pin.outward))


def _precedence(net: Net) -> tuple[bool, bool, int]:
    """Streams within one gap get the straight lines, then control connections, then the rest."""
    width, height = np.ptp([pin.at for pin in (net.start, *net.ends)], axis=0).tolist()
    return width > GAP_X, not net.start.outward[1], width + height


class _Board:
    """The price of each node, (axis, x, y). Axis 0 is for moving along x."""

    def __init__(self, boxes: Sequence[Box]) -> None:
        width = max((box.right for box in boxes), default=0) + MARGIN + 1
        height = max((box.bottom for box in boxes), default=0) + MARGIN + 1
        self._price = np.ones((2, width, height))
        for box in boxes:
            self._price[:, box.left - 2 : box.right + 3, box.top - 3 : box.bottom + 4] += CROWDING
            self._price[:, box.left - 1 : box.right + 2, box.top - 1 : box.bottom + 2] = np.inf

    def reserve(self, pins: Sequence[Pin]) -> None:
        """Keep other nets off the way to these pins, and every wire off their arrowheads."""
        self.occupy(map(_stub, pins))
        for pin in pins:
            x, y = _stub(pin)[:-1].T
            self._price[:, x, y] = np.inf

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
        """Grow a tree from the start, always to the end that is cheapest to reach."""
        pins = [net.start, *net.ends]
        self.occupy(map(_stub, pins), -1)
        rows = [pin.at[1] for pin in pins]
        top = max(min(rows) - DETOUR, 0)
        price = self._price[:, :, top : max(rows) + DETOUR]
        links, origin = _links(price), np.array([0, top])

        def node(pin: Pin) -> int:
            at: Cell = tuple(_stub(pin)[-1] - origin)
            return int(np.ravel_multi_index((abs(pin.outward[1]), *at), price.shape))

        tree, wires, ends = [node(net.start)], list[Integers](), list(net.ends)
        while ends:
            cost, before, _ = dijkstra(links, indices=tree, min_only=True, return_predecessors=True)
            end = ends.pop(int(cost[[node(pin) for pin in ends]].argmin()))
            path = [node(end)]
            while before[path[-1]] >= 0:
                path.append(int(before[path[-1]]))
            tree += path
            middle = np.transpose(np.unravel_index(path[::-1], price.shape)[1:]) + origin
            wire = np.vstack([*([] if wires else [_stub(net.start)]), middle, _stub(end)[::-1]])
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

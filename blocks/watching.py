"""Looking into a run: a probe, and the live view."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import attrs
import numpy as np

from ofdmfas.blocks.formula import Formula
from ofdmfas.blocks.streams import scored_ticks
from ofdmfas.errors import WiringError
from ofdmfas.model import Numerology, Region
from ofdmfas.model.aperture import Aperture, an_aperture
from ofdmfas.model.layouts import frame_of
from ofdmfas.numerics.arrays import Array, Complex, Mask, Real
from ofdmfas.runtime import Block, Flowgraph, Run, Spec, frequency_domain, stream, time_domain
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, whole

DOING = {"moving": "moving", "pilot": "sounding", "data": "sending data"}
IDLE = 1.5  # times as long as a frame took, before the next is drawn


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Probe(Block):
    """Passes any stream on, and keeps its last ticks as ``data``, with their tags as ``marks``.

    Args:
        keep: The number of ticks to keep.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> _ = run_block(probe := blocks.Probe(2), [1.0, 2.0, 3.0])
        >>> probe.data.tolist()
        [2.0, 3.0]
    """

    keep: int = attrs.field(default=256, validator=whole(1))
    inputs = outputs = stream()

    def start(self) -> None:
        limits.check_elements(ticks=self.keep, values=int(np.prod(self.spec.shape)))
        self._ring = np.zeros((self.keep, *self.spec.shape), self.spec.dtype)
        self._marks: dict[str, Mask] = {}
        self._seen = 0

    def work(self, x: Array) -> Array:
        self._seen += len(x)
        slots = np.arange(self._seen - min(len(x), self.keep), self._seen) % self.keep
        self._ring[slots] = x[-self.keep :]
        tags = self.tags
        for name in {**self._marks, **tags.marks}:
            ring = self._marks.setdefault(name, np.zeros(self.keep, bool))
            ring[slots] = tags[name][-self.keep :]
        return x

    @property
    def spec(self) -> Spec:
        """The stream's spec."""
        return self.specs["input"]

    @property
    def first_tick(self) -> int:
        """The tick of ``data[0]``."""
        return max(self._seen - self.keep, 0)

    @property
    def data(self) -> Array:
        """The kept ticks, oldest first."""
        slots = np.arange(self.first_tick, self._seen) % self.keep
        return self._ring[slots]

    @property
    def marks(self) -> dict[str, Mask]:
        """Each tag on the kept ticks."""
        slots = np.arange(self.first_tick, self._seen) % self.keep
        return {name: ring[slots] for name, ring in self._marks.items()}


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class LiveView(Block):
    """Shows the spectrum, the estimate against the true sum, the MSE over time, and the antennas.

    Connect any of its inputs; ``estimate`` needs ``reference``. It drops frames to keep up, and
    changes no result. Closing its window stops the run; else it stays open for ``pyplot.show()``.
    After ``launch``, call ``watch(run)``.

    Args:
        region: The aperture to draw under the antennas.
        fps: The most frames a second.
        show: A function that is handed each frame's figure, in place of a window or a notebook.
        status: A function that gives lines of text for each frame.
        formula: The block whose analytical MSE is drawn with the measured one.

    Example:
        >>> from ofdmfas import blocks, flows
        >>> loop, frames = flows.build_loop({"control.scheme": "fpa"}), []
        >>> loop.flowgraph.connect(loop.received, blocks.LiveView(show=frames.append))
        >>> _ = loop.flowgraph.run(100)
        >>> len(frames) > 0
        True
    """

    region: Aperture | None = keyword(None, an_aperture)
    fps: float = attrs.field(default=15.0, validator=number(1e-3, 1e3))
    show: Callable[..., Any] | None = None
    status: Callable[[], str] | None = None
    formula: Formula | None = attrs.field(default=None, repr=False)
    inputs = {
        "samples": time_domain("* sample", optional=True),
        "estimate": frequency_domain("subcarrier", optional=True),
        "reference": frequency_domain("user subcarrier", optional=True),
        "positions": stream("antenna xy", optional=True),
    }

    def describe(self, specs: Mapping[str, Spec]) -> tuple[()]:
        if not specs or ("estimate" in specs) != ("reference" in specs):
            raise WiringError("connect its samples, its positions, or its estimate and reference")
        return ()

    def start(self) -> None:
        from ofdmfas.live import Board, DisplayBuffer, open_screen  # matplotlib is slow to import

        self._screen, self._buffer = open_screen(self.show), DisplayBuffer()
        region, positions = self.region, self.specs.get("positions")
        if not isinstance(region, Region | None):
            region = None if positions is None else frame_of(region, positions.shape[0])
        self._board = Board(self._screen.figure, self.specs, region)
        self._thread, self._due = threading.get_ident(), 0.0

    def work(
        self,
        samples: Complex | None,
        estimate: Complex | None,
        reference: Complex | None,
        positions: Real | None,
    ) -> None:
        if samples is not None:
            self._buffer.hear(samples)
        if estimate is not None and reference is not None:
            grid = self.specs["estimate"].numerology
            used = grid.active if isinstance(grid, Numerology) else np.s_[:]
            truth = reference.sum(1)[:, used]
            self._buffer.score(self.tick, estimate[:, used], truth, scored_ticks(self, 0))
        if positions is not None:
            self._buffer.follow(positions)
        doing = next((words for tag, words in DOING.items() if self.tags[tag][-1]), "")
        self._buffer.tick, self._buffer.doing = self.tick + self.ticks, doing
        if threading.get_ident() == self._thread:
            self._draw()

    def draw(self) -> None:
        """Show a frame now, however recent the last."""
        self._due = 0.0
        self._draw()

    def watch(self, run: Run) -> None:
        """Keep drawing until a launched run is over. Call it on the thread that launched it."""
        with closing(self), closing(run):
            while not run.wait(0.01):
                self._draw()

    def close(self) -> None:
        if threading.get_ident() == self._thread:
            self.draw()

    def _draw(self) -> None:
        screen, began = self._screen, time.monotonic()
        if began < self._due or screen.closed:
            screen.attend()
        else:
            history = self.formula.prediction.history if self.formula else None
            self._board.show(self._buffer, self.status() if self.status else "", history)
            screen.refresh()
            self._due = began + max(1 / self.fps, (1 + IDLE) * (time.monotonic() - began))
        if screen.closed and self._context.open:
            self.end_run()


def probe_on(flowgraph: Flowgraph, block: Block, values: int) -> Probe:
    """A new ``Probe`` on a block's output, that keeps about so many values."""
    probe = Probe(max(values // math.prod(flowgraph.spec(block).shape), 2))
    flowgraph.connect(block, probe)
    return probe

"""Watching a run."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from ofdmfas.blocks.streams import scored_ticks
from ofdmfas.errors import WiringError
from ofdmfas.live.display_buffer import DisplayBuffer
from ofdmfas.model import Numerology, Region
from ofdmfas.model.aperture import Aperture, an_aperture
from ofdmfas.model.layouts import frame_of
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.runtime import Block, Run, Spec, frequency_domain, stream, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation.checks import number

DOING = {"moving": "moving", "pilot": "sounding", "data": "sending data"}
IDLE = 1.5  # times as long as a frame took, before the next is drawn


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class LiveView(Block):
    """Shows the spectrum, the estimate against the true sum, the MSE over time, and the antennas.

    Connect any of its inputs; ``estimate`` needs ``reference``. It drops frames to keep up, and
    changes no result. Closing its window stops the run. After ``launch``, call ``watch(run)``.

    region  to draw under the antennas
    fps     the most frames a second
    show    a function that is handed each frame's figure, in place of a window or a notebook
    status  a function that gives a line of text for each frame
    """

    region: Aperture | None = attrs.field(default=None, validator=optional(an_aperture))
    fps: float = attrs.field(default=15.0, validator=number(1e-3, 1e3))
    show: Callable[..., Any] | None = None
    status: Callable[[], str] | None = None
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
        from ofdmfas.live.board import Board  # matplotlib is slow to import
        from ofdmfas.live.screens import open_screen

        rate = self.specs["samples"].sample_rate if "samples" in self.specs else None
        self._screen, self._buffer = open_screen(self.show), DisplayBuffer()
        region = self.region
        if not isinstance(region, Region | None):
            region = (
                frame_of(region, self.specs["positions"].shape[0])
                if "positions" in self.specs
                else None
            )
        self._board = Board(self._screen.figure, self.specs, rate, region)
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
        self._buffer.reach(self.tick + self.ticks, doing)
        if threading.get_ident() == self._thread:
            self._draw()

    def draw(self) -> None:
        """Show a frame now, however recent the last."""
        self._due = 0.0
        self._draw()

    def watch(self, run: Run) -> None:
        """Keep drawing until a launched run is over. Call it on the thread that launched it."""
        try:
            while not run.wait(0.01):
                self._draw()
        finally:
            try:
                run.close()
            finally:
                self.close()

    def close(self) -> None:
        if threading.get_ident() == self._thread:
            self.draw()
            self._screen.close()

    def _draw(self) -> None:
        screen, began = self._screen, time.monotonic()
        if began < self._due or screen.closed:
            screen.attend()
        else:
            self._board.show(self._buffer.frame(), self.status() if self.status else "")
            screen.refresh()
            self._due = began + max(1 / self.fps, (1 + IDLE) * (time.monotonic() - began))
        if screen.closed and self._context.open:
            self.end_run()

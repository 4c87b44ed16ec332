"""Sending a burst at a stated time, far enough ahead, and again if it is lost."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.radio import BurstRadio
from ofdmfas.numerics.arrays import Complex
from ofdmfas.radio.carrier import as_samples
from ofdmfas.radio.health import Health

ATTEMPTS = 14


class TimedSender:
    """``lead`` is the samples by which a burst is scheduled ahead. It grows if most come too late.

    earliest  no burst starts before this sample
    """

    def __init__(self, radio: BurstRadio, health: Health, antennas: int, lead: int) -> None:
        self._radio, self._health, self._antennas, self._lead = radio, health, antennas, lead
        self._gaps: deque[int] = deque(maxlen=32)
        self._late = 0.5  # the recent share of bursts that needed more lead
        self._end: int | None = None
        self.earliest = 0

    @property
    def turnaround(self) -> float:
        """The samples between two bursts, when nothing else is done."""
        return float(np.quantile(self._gaps, 0.25)) if self._gaps else self._lead

    def next(self) -> int:
        """When a burst would start."""
        return max(int(self._radio.now()) + self._lead, self.earliest)

    def send(self, build: Callable[[int], Complex]) -> tuple[Complex, int]:
        """What was heard (M, n) of the burst (K, n) that is built for a start, and that start."""
        for attempt in range(ATTEMPTS):
            lead = self._lead * 2 ** max(attempt - 1, 0)
            at = self.next() + lead - self._lead
            x = self._health.levelled(build(at))
            if (returned := self._radio.burst(x, at)) is not None:
                break
            self.earliest = at
            self._health.note("lost burst", "it came too late or lost samples, and was sent again")
        else:
            raise TimeoutError(
                f"{ATTEMPTS} bursts in a row were lost, the last with a lead of {lead:,} samples; "
                "lower the sample rate, or radio.burst_ticks"
            )
        y = as_samples(returned, self._antennas)
        if y.shape[1] != x.shape[1]:
            raise InputError(f"burst must return {x.shape[1]:,} samples, got {y.shape[1]:,}")
        self._late += ((lead > self._lead) - self._late) / 4
        if self._late > 0.5:
            self._lead, self._late = lead, 0.25
        if self._end is not None:
            self._gaps.append(at - self._end)
        self._end = self.earliest = at + x.shape[1]
        self._health.heard(y)
        return y, at

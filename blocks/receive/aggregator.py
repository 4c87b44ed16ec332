"""The measured MSE."""

import copy
from collections import Counter

import attrs
import numpy as np

from ofdmfas.blocks.streams import numerology_of, scored_ticks
from ofdmfas.metrics.measured import ErrorMeter, Measurement
from ofdmfas.numerics.arrays import Complex
from ofdmfas.runtime import Block, frequency_domain
from ofdmfas.runtime.fields import LIVE, fixed_in_a_run
from ofdmfas.validation.checks import whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Aggregator(Block):
    """Scores the estimate s[n] against sum_k c[k, n], and passes it on.

    Only data ticks with the antennas at rest count. Read ``measurement`` during or after a run,
    and ``tag_counts`` for how many ticks bore each tag. A tick tagged "slipped" takes back the data
    since the last preamble.

    warmup  ticks at the start that are not scored
    """

    warmup: int = attrs.field(default=0, validator=whole(0), kw_only=True, on_setattr=LIVE)
    inputs = {
        "input": frequency_domain("subcarrier"),
        "reference": frequency_domain("user subcarrier"),
    }
    outputs = frequency_domain("subcarrier")

    def start(self) -> None:
        self._meter = ErrorMeter(numerology_of(self.specs["input"]).active)
        self.tag_counts: Counter[str] = Counter()
        self._vouched = copy.deepcopy(self._meter), 0

    def work(self, s: Complex, c: Complex) -> Complex:
        tags, scored = self.tags, scored_ticks(self, self.warmup)
        for name, marks in tags.marks.items():
            self.tag_counts[name] += int(np.count_nonzero(marks))
        first = 0
        for index in np.flatnonzero(tags["preamble"] | tags["slipped"]).tolist():
            self._meter.add(self.tick + first, s[first:index], c[first:index], scored[first:index])
            first, later = index, int(tags["data"][index:].sum())
            if tags["slipped"][index]:
                self._meter = self._vouched[0]
                self.tag_counts["data"] = self._vouched[1] + later
            self._vouched = copy.deepcopy(self._meter), self.tag_counts["data"] - later
        self._meter.add(self.tick + first, s[first:], c[first:], scored[first:])
        return s

    @property
    def measurement(self) -> Measurement:
        """The MSE so far with its standard error: overall, by subcarrier and over time."""
        self._require_run()
        return self._meter.measurement()

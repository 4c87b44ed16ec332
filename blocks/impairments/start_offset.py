"""A receiver that starts before the users do."""

import attrs

from ofdmfas.blocks.filters import Delay
from ofdmfas.blocks.impairments.stage import Impairment, LinearEffect, StageContext
from ofdmfas.runtime import Block
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number
from ofdmfas.validation.settings import setting


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class StartOffset(Delay):
    """y[i] = x[i - samples]: the receiver samples that long before the first symbol comes.

    ``samples`` are those of the stream, oversampling included. Tags stay where they were.
    """


@attrs.frozen(kw_only=True)
class StartOffsetStage(Impairment):
    start_offset: float = setting(
        0.0,
        number(0, limits.START_OFFSET),
        "Samples that the receiver takes in before the first symbol",
        label="Start offset",
        unit="samples",
    )
    place = "antenna"
    undone_by_perfect_csi = True

    def block(self, context: StageContext) -> Block:
        return StartOffset(self.effect(context).start)

    def effect(self, context: StageContext) -> LinearEffect:
        return LinearEffect(start=round(self.start_offset * context.numerology.oversampling))

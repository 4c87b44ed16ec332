"""What a scenario drew, for tests that hold the receiver's findings against it."""

from ofdmfas.blocks.impairments.stage import name_of


def drawn(truth, name):
    return next(values for stage, values in truth.drawn if name_of(stage) == name)

"""What a scenario drew, for tests that hold the receiver's findings against it."""

from ofdmfas import flows


def crystals_of(scenario):
    """In ppm."""
    return flows.build_loop(scenario).flowgraph.blocks["crystal"].ppm

"""The receiver is built from control keys and rated tolerances, whatever the truth is."""

import attrs
import pytest

from ofdmfas import BlockError, ModelWarning, blocks, flows

OURS = (
    blocks.FrameSearch,
    blocks.Demodulator,
    blocks.Estimator,
    blocks.Controller,
    blocks.Combiner,
)
RATINGS = [
    {"cfo": 0.05, "crystal_ppm": 0, "start_offset": 0, "rx_gain_db": 0},
    {"cfo": 0.2, "crystal_ppm": 20, "start_offset": 3000, "rx_gain_db": 60},
]
TRUTHS = [
    {"seed": 1, "channel.model": "cdl-c", "impairments.cfo": 0.079},
    {"impairments": {"cfo": 0.081, "rx_gain_db": -30, "start_offset": 7}},
    {"impairments": {"start_offset": 2900, "crystal_ppm": 11, "adc_bits": 5, "timing_offset": 2}},
]


def receiver(keys):
    """Its blocks with all their settings, and the corrections that it sends."""
    loop = flows.build_loop(keys)
    settings = {
        name: attrs.asdict(block, recurse=False)
        for name, block in loop.flowgraph.blocks.items()
        if isinstance(block, OURS)
    }
    with loop.start():
        return settings, loop.controller.controls


@pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
@pytest.mark.parametrize("rated", RATINGS, ids=["pilots alone", "synchronizing"])
def test_two_truths_get_the_same_receiver(rated):
    ideal = receiver({"rated": rated})
    assert ("frame_search" in ideal[0]) == (rated is RATINGS[1])
    assert [receiver({"rated": rated, **truth}) for truth in TRUTHS] == [ideal] * 3


def test_no_draw_picks_the_receiver_and_neither_does_a_negligible_gain():
    stated = {"impairments": {"cfo": 0.081, "crystal_ppm": 20}}
    assert receiver({**stated, "seed": 1}) == receiver({**stated, "seed": 2})
    assert receiver({"impairments.rx_gain_db": 1e-9}) == receiver({})


def test_a_rating_that_is_left_out_is_what_the_impairments_state():
    stated = {"cfo": 0.2, "crystal_ppm": 20, "start_offset": 3000, "rx_gain_db": -60}
    assert receiver({"impairments": stated}) == receiver({"rated": RATINGS[1]})


def test_a_receiver_fails_beyond_its_rating():
    quick = {"control.scheme": "fpa", "run.symbols": 400}
    with pytest.raises(BlockError, match="no preamble was found"):
        flows.run({**quick, "impairments.start_offset": 5000, "rated.start_offset": 100})
    with pytest.warns(ModelWarning, match="the pilots of 5 users cannot tell a carrier offset"):
        flows.build_loop({"impairments.cfo": 0.3, "rated.cfo": 0.01})

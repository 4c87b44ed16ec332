"""A flowgraph wired by hand, with no setting touched, is as good as its scenario."""

import json

import attrs
import numpy as np
import pytest
from benches import VirtualBench

from ofdmfas import (
    Flowgraph,
    InputError,
    Problem,
    Spec,
    WiringError,
    as_block,
    blocks,
    flows,
    frequency_domain,
    random_paths,
)
from ofdmfas.abc import Distortion, Impairment
from ofdmfas.optimize import solve

KEYS = {"channel.model": "cdl-c", "control.effort": 0.1, "run.symbols": 700, "run.baseline": False}
AT_THE_USERS = (
    blocks.RappAmplifier,
    blocks.TimingOffset,
    blocks.CarrierOffset,
    blocks.PhaseNoise,
    blocks.Crystal,
)
BEFORE_THE_NOISE = (blocks.Interferers, blocks.StartOffset)
AFTER_THE_NOISE = (blocks.DCOffset, blocks.Quantizer, blocks.ReceiverGain)


def closed(air, *, users=(), array=(), source=None, transmitter=None, receiver=None):
    """The README's graph, with more blocks on either side of ``air``."""
    fg, source = Flowgraph(), source or blocks.SymbolSource()
    transmitter, receiver = transmitter or blocks.Transmitter(10), receiver or quick_receiver()
    fg.connect(source, transmitter, *users, air, *array, receiver)
    fg.connect(source, receiver.reference)
    fg.control(receiver, transmitter, air)
    return fg


def quick_receiver(**options):
    return blocks.Receiver(effort=0.1, **options)


def channel(seed=7, **options):
    return blocks.FluidChannel(random_paths(seed), antennas=4, **options)


def copies(loop, kinds):
    """New blocks for the impairments that the keys stand for, without what the loop added."""
    found = loop.flowgraph.blocks.items()
    added = {"correction"} | (set() if loop.scenario.impairments.crystal_ppm else {"crystal"})
    return [attrs.evolve(b) for k in kinds for n, b in found if type(b) is k and n not in added]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"impairments": {"pa_backoff_db": 3, "adc_bits": 5}},
        {"impairments.dc_offset_db": -10},
        {"impairments.rx_gain_db": -26},
        {"interference.sources": 1},
        {"control.sync": True},
        {"impairments": {"cfo": 0.02, "timing_offset": 1, "phase_noise": 1e-5}},
        {"impairments": {"crystal_ppm": 20, "start_offset": 700, "cfo": 0.2}},
        {"impairments.antenna_speed": 0.2},
        {"channel.delay_spread_ns": 150},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
def test_a_graph_by_hand_matches_its_scenario(keys):
    loop = flows.build_loop(flows.Scenario(KEYS).replace(keys))
    array = [*copies(loop, BEFORE_THE_NOISE), blocks.Noise(), *copies(loop, AFTER_THE_NOISE)]
    air = blocks.FluidChannel(loop.problem.channel, antennas=4, speed=loop.channel.speed)
    search = [blocks.FrameSearch()] * ("control.sync" in keys)
    fg = closed(air, users=copies(loop, AT_THE_USERS), array=array + search)
    by_hand, by_keys = flows.run(fg, symbols=700), flows.run(loop)
    assert by_hand.mse == pytest.approx(by_keys.mse, rel=0.1)
    assert (by_hand.verdict, by_keys.verdict) == ("passed", "passed")
    assert by_hand.prediction.terms.keys() == by_keys.prediction.terms.keys()


def test_block_by_block_matches_its_scenario_and_its_formula_learns_the_terms():
    loop = flows.build_loop(KEYS | {"impairments": {"adc_bits": 4, "cfo": 0.01}})
    source, precoder, pilots = blocks.SymbolSource(), blocks.Precoder(), blocks.PilotInserter(10.0)
    air, demodulator = blocks.FluidChannel(loop.problem.channel, antennas=4), blocks.Demodulator()
    estimator, controller = blocks.Estimator(), blocks.Controller(effort=0.1)
    combiner, formula, aggregator = blocks.Combiner(), blocks.Formula(air), blocks.Aggregator()
    fg = Flowgraph()
    fg.connect(source, precoder, pilots, blocks.Modulator(), *copies(loop, AT_THE_USERS), air)
    fg.connect(air, blocks.Noise(), *copies(loop, AFTER_THE_NOISE), demodulator)
    fg.connect(demodulator, combiner, aggregator)
    fg.connect(demodulator, estimator, controller)
    fg.connect(source, aggregator.reference)
    fg.connect(air.positions, formula)
    fg.control(controller, precoder, pilots, air, estimator, combiner, latency=2)
    fg.run(700)
    assert aggregator.measurement.mse == pytest.approx(flows.run(loop).mse, rel=0.1)
    assert formula.prediction.terms["adc"] > 0.05 * formula.prediction.mse
    assert flows.check(aggregator.measurement, formula.prediction)


class Cables:
    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.mixing = self.rng.standard_normal((4, 5))

    def move(self, r):
        pass

    def exchange(self, x, tick):
        noise = self.rng.standard_normal((len(x), 4, x.shape[2], 2)) @ [1, 1j]
        return self.mixing @ x + 0.03 * noise


@pytest.mark.parametrize(
    ("radio", "link"),
    [(Cables, blocks.RadioLink), (VirtualBench, blocks.BurstLink)],
    ids=["stream", "bursts"],
)
@pytest.mark.filterwarnings("ignore:lost burst")
def test_a_radio_by_hand_matches_its_scenario(radio, link):
    by_keys = flows.run({"control.scheme": "fpa", "run.symbols": 600}, radio=radio())
    fg = closed(link(radio(), antennas=4), receiver=blocks.Receiver(scheme="fpa"))
    by_hand = flows.run(fg, symbols=600)
    assert by_hand.mse == pytest.approx(by_keys.mse, rel=0.1)
    assert by_hand.prediction.mse == pytest.approx(by_keys.prediction.mse, rel=0.1)
    assert by_hand.radio["locked"]
    assert "radio's channel is not known" in by_hand.caveats[0]


@pytest.mark.parametrize(("modem", "length"), [("analog", 128), ("energy", 32)])
def test_a_modem_by_hand_matches_its_aggregation(modem, length):
    values = np.random.default_rng(0).choice([-1.0, 1.0], (500, 5, length))
    keys = {"control.scheme": "fpa", "impairments.crystal_ppm": 10}
    by_keys = flows.aggregate(
        np.hstack(values),
        "sum",
        scenario=keys,
        paths=random_paths(7),
        modem=modem,
        value_range=(-1, 1),
        repeats=1,
    )
    source, encoder, sink = (
        blocks.VectorSource(values, Spec({"user": 5, "value": length}, dtype=float)),
        blocks.Encoder(modem),
        blocks.VectorSink(),
    )
    crystal = attrs.evolve(flows.build_loop(keys).flowgraph.blocks["crystal"])
    receiver = blocks.Receiver(scheme="fpa")
    fg = closed(
        channel(), users=[crystal], array=[blocks.Noise()], source=encoder, receiver=receiver
    )
    fg.connect(source, encoder)
    fg.connect(receiver, blocks.Decoder(encoder), sink)
    result, data = flows.run(fg), sink.marks["data"]
    assert result.symbols == 500
    assert ((sink.data - values.sum(1))[data] ** 2).mean() == pytest.approx(
        by_keys.mse_measured, rel=0.1
    )


class Hum(Impairment):
    """Adds noise of its own, and declares this share of it."""

    share = 1.0

    def work(self, y):
        return y + self.rng.standard_normal((*y.shape, 2)) @ [1, 1j]

    def distortion(self, signal):
        return Distortion(power=2 * self.share)


class Understated(Hum):
    share = 0.7


class Undeclared(Hum):
    distortion = Impairment.distortion


@pytest.mark.parametrize(
    ("own", "verdict"), [(Hum, "passed"), (Understated, "failed"), (Undeclared, "not enforced")]
)
def test_a_users_block_is_held_to_the_term_that_it_declares(own, verdict):
    array = [blocks.Noise(), blocks.ReceiverGain(6), own(), blocks.Gain(0.3)]
    fg = closed(channel(), array=array, receiver=blocks.Receiver(scheme="fpa"))
    assert flows.run(fg, symbols=300).verdict == verdict


@pytest.mark.filterwarnings("ignore:the MSE is")
def test_a_rated_block_is_designed_for():
    class Rated(Hum):
        rated = True

        def work(self, y):
            return y + 3 * self.rng.standard_normal((len(y), 1, y.shape[2], 2)) @ [1, 1j]

        def distortion(self, signal):
            return Distortion(covariance=np.full((4, 4, 1), 18.0))

    def mse(hardware):
        paths = random_paths(7)
        receiver = blocks.Receiver(scheme="fpa", paths=paths, hardware=hardware)
        fg = closed(channel(), array=[blocks.Noise(), Rated()], receiver=receiver)
        return flows.run(fg, symbols=100).mse

    assert mse("known") < 0.5 * mse("ignored")


def open_loop(users=(), array=()):
    paths, source, aggregator = random_paths(3), blocks.SymbolSource("16qam"), blocks.Aggregator()
    design, fg = solve(Problem(paths), "fpa").design, Flowgraph()
    air = blocks.FluidChannel(paths, design.positions)
    fg.connect(source, blocks.Precoder(design.b), blocks.Modulator(), *users, air, *array)
    fg.connect([air, *array][-1], blocks.Demodulator(), blocks.Combiner(design.w), aggregator)
    fg.connect(source, aggregator.reference)
    return fg, Problem(paths).mse(design)


@pytest.mark.parametrize(
    ("users", "array"),
    [
        ([], [blocks.Noise(0.25), blocks.Noise(0.5)]),
        ([blocks.Noise(0.1), blocks.Gain([1, 0.9, 1, 1.1j, 1])], [blocks.Noise()]),
        (
            [],
            [
                blocks.Gain(2.0),
                blocks.Noise(),
                blocks.Quantizer(4, 20),
                blocks.Gain(0.5),
                blocks.Noise(0.3),
            ],
        ),
        (
            [blocks.CarrierOffset(0.3), blocks.TimingOffset(0.25), blocks.CarrierOffset(-0.3)],
            [blocks.Noise(0.01)],
        ),
    ],
    ids=["two noises", "at the users", "between gains", "mixers around a filter"],
)
def test_the_formula_follows_blocks_in_any_order(users, array):
    assert flows.run(open_loop(users, array)[0], symbols=1000).verdict == "passed"


def test_a_graph_by_hand_gets_a_result_a_report_and_a_capture_and_stays_as_it_was(tmp_path):
    fg, expected = open_loop(array=[blocks.Noise()])
    names = list(fg.blocks)
    result = flows.run(fg, symbols=400, seed=3, out=tmp_path)
    assert result.prediction.mse == pytest.approx(expected)
    assert result.problem.mse(result.design) == pytest.approx(expected)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert (stored["verdict"], stored["usable"], stored["scenario"]) == ("passed", True, None)
    assert "<caption>symbol_source</caption>" in (tmp_path / "report.html").read_text()
    w = result.design.w
    assert flows.replay(tmp_path / "rx", combiner=w).mse == pytest.approx(result.mse, rel=1e-5)
    assert list(fg.blocks) == names
    assert flows.run(fg, symbols=400, seed=3).mse == result.mse != flows.run(fg, symbols=400).mse


def test_a_graph_with_no_channel_is_measured_and_says_why_it_is_not_checked(tmp_path):
    source, aggregator, fg = blocks.SymbolSource(), blocks.Aggregator(), Flowgraph()
    adder = as_block(lambda c: c.sum(1), outputs=frequency_domain("subcarrier"))
    fg.connect(source, adder, blocks.Noise(0.5), aggregator)
    fg.connect(source, aggregator.reference)
    result = flows.run(fg, symbols=200, out=tmp_path)
    assert result.mse == pytest.approx(0.5, rel=0.05)
    assert (result.verdict, result.design, result.data_share) == ("not enforced", None, 1)
    assert "the formula needs" in str(result)
    assert json.loads((tmp_path / "result.json").read_text())["mse_analytical"] is None
    with pytest.raises(WiringError, match="no Aggregator"):
        flows.run(blocks.Transmitter().flowgraph)


def test_composites_take_their_parts_and_pass_on_their_options():
    receiver = blocks.Receiver(hardware="ignored", warmup=9, coupling="dipole", estimator="dense")
    assert (receiver.controller.hardware, receiver.estimator.hardware) == ("ignored", "ignored")
    assert (receiver.aggregator.warmup, receiver.estimator.method) == (9, "dense")
    controller, pilots = blocks.Controller(scheme="fpa"), blocks.PilotInserter(10, plan="tdm")
    receiver = blocks.Receiver(controller=controller, estimator=blocks.Estimator(method="sparse"))
    ends = {"receiver": receiver, "transmitter": blocks.Transmitter(pilots=pilots)}
    result = flows.run(closed(channel(), array=[blocks.Noise()], **ends), symbols=200)
    assert (result.design, result.travel) == (controller.design, 0)
    with pytest.raises(InputError, match="did you mean 'scheme'"):
        blocks.Receiver(sheme="fpa")
    with pytest.raises(InputError, match="give effort to your own Controller"):
        blocks.Receiver(controller=blocks.Controller(), effort=2)


def test_a_frame_search_allows_for_a_delay_that_no_block_declares():
    array = [blocks.Delay(3000), blocks.Noise(), blocks.FrameSearch()]
    fg = closed(channel(), array=array, receiver=blocks.Receiver(scheme="fpa"))
    plain = closed(channel(), array=[blocks.Noise()], receiver=blocks.Receiver(scheme="fpa"))
    found, expected = (flows.run(one, symbols=400).mse for one in (fg, plain))
    assert found == pytest.approx(expected, rel=0.1)

"""Loops that a user wires, and the mistakes that come with that."""

import attrs
import numpy as np
import pytest

from ofdmfas import (
    Block,
    Flowgraph,
    Hierarchy,
    InputError,
    ModelWarning,
    Problem,
    Region,
    Spec,
    blocks,
    chain,
    flows,
    random_paths,
    run_block,
    stream,
    tunable,
)

QUICK = {"run.symbols": 200, "control.effort": 0.1, "run.baseline": False}


def hand_built(*, power=10.0, variance=1.0, users=3, antennas=2, cfo=0.0, speed=None):
    source, pilots = blocks.SymbolSource(users=users), blocks.PilotInserter(power)
    precoder, combiner, aggregator = blocks.Precoder(), blocks.Combiner(), blocks.Aggregator()
    correction, offset = blocks.CarrierOffset(), blocks.CarrierOffset(cfo)
    channel = blocks.FluidChannel(random_paths(1, users=users), antennas=antennas, speed=speed)
    demodulator, estimator = blocks.Demodulator(), blocks.Estimator()
    controller = blocks.Controller(effort=0.1)
    formula, fg = blocks.Formula(channel, noise_variance=variance), Flowgraph()
    fg.connect(source, precoder, pilots, blocks.Modulator(), correction, offset, channel)
    fg.connect(channel, blocks.Noise(variance), demodulator, combiner, aggregator)
    fg.connect(source, aggregator.reference)
    fg.connect(demodulator, estimator, controller)
    fg.connect(channel.positions, formula)
    fg.connect(correction.rotation, offset.earlier)
    fg.connect(offset.rotation, formula.rotation)
    fg.control(controller, latency=2, b=[precoder, formula], w=[combiner, formula], mode=pilots)
    fg.control(controller, r=[channel, estimator], sounding=estimator, cfo=correction)
    fg.run(600)
    assert flows.check(aggregator.measurement, formula.prediction)
    assert (abs(controller.design.b) ** 2).max() == pytest.approx(power)
    return aggregator.measurement.mse


@pytest.mark.slow
def test_only_the_ratio_of_power_to_noise_matters():
    assert hand_built(power=1.0, variance=1 / 64) == pytest.approx(hand_built(power=64.0), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [{"cfo": [0.01, -0.005, 0]}, {"speed": 0.2}], ids=str)
def test_offsets_and_slow_antennas_need_no_more_wiring(trouble):
    assert hand_built(**trouble) < 1.3 * hand_built()


def test_a_loop_runs_with_its_scenarios_seed(tmp_path):
    file = tmp_path / "s.toml"
    file.write_text("seed = 5\n[run]\nsymbols = 200\n[control]\neffort = 0.1")
    keys = {**QUICK, "seed": 5}
    assert flows.run(flows.build_loop(keys)).mse == flows.run(keys).mse == flows.run(file).mse


def test_an_offset_that_pilots_cannot_resolve_is_warned_of():
    with pytest.warns(ModelWarning, match="beyond 0.02 "):
        flows.build_loop({"channel.users": 20, "impairments.cfo": 0.03, "control.sync": False})


def test_an_unfinished_overwrite_keeps_the_two_runs_apart(tmp_path):
    class Stopper(Block):
        inputs = stream()

        def work(self, x):
            if self.tick > 50:
                raise KeyboardInterrupt

    (tmp_path / "result.json").write_text("{}")
    loop = flows.build_loop(QUICK)
    loop.flowgraph.connect(loop.aggregator, Stopper())
    with pytest.raises(KeyboardInterrupt):
        flows.run(loop, out=tmp_path, overwrite=True)
    assert {file.name for file in tmp_path.iterdir()} == {"result.json", "unfinished"}
    assert (tmp_path / "result.json").read_text() == "{}"
    assert flows.replay(tmp_path / "unfinished/rx").symbols > 0


def test_a_run_without_data_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="travel"):
        flows.run({**QUICK, "impairments.antenna_speed": 0.001}, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_hierarchy_alone_takes_its_inner_port():
    d, grid = np.ones((2, 1, 64)), flows.Scenario().ofdm
    both = chain(blocks.Modulator(), blocks.Demodulator())
    assert run_block(both, d, numerology=grid) == pytest.approx(d)


class Decider(Block):
    inputs = stream()

    def work(self, x):
        pass

    def decide(self):
        pass


class Undecorated(Decider):
    gain = tunable()
    decide = Block.decide


@attrs.define
class Uncalled(Decider):
    inputs = stream


def start_twice():
    loop = flows.build_loop(QUICK)
    with loop.start():
        loop.start()


@pytest.mark.parametrize(
    ("mistake", "mend"),
    [
        (lambda: run_block(Decider(), np.ones(3)), r"control\(\)"),
        (lambda: run_block(Undecorated(), np.ones(3)), "attrs.define"),
        (lambda: run_block(Uncalled(), np.ones(3)), r"stream\(\)"),
        (lambda: run_block(abs, np.ones(3)), "as_block"),
        (lambda: run_block(blocks.Noise, np.ones(3)), "call it"),
        (lambda: Flowgraph().connect("noise"), "fg.blocks"),
        (lambda: Spec((3,)), "dict of sizes"),
        (lambda: Hierarchy(Flowgraph(), inputs=blocks.Noise()), "dict of inner"),
        (lambda: Problem("paths.csv"), "read_paths"),
        (lambda: Problem(random_paths(0), region=3), r"Region\(3\)"),
        (lambda: Problem(random_paths(0), region=Region(3)).mse(0.1), "solution.design"),
        (lambda: blocks.Controller(region=3), r"Region\(3\)"),
        (lambda: blocks.FluidChannel("paths.csv"), "read_paths"),
        (lambda: blocks.SymbolSource(numerology=128), "subcarriers=128"),
        (lambda: flows.Scenario("s.toml"), "load_scenario"),
        (lambda: flows.check(blocks.Aggregator(), None), "aggregator.measurement"),
        (lambda: flows.build_loop({"ofdm.cp": 20}, source=blocks.SymbolSource()), "scenario.ofdm"),
        (start_twice, "still open"),
    ],
)
def test_mistakes_name_their_mend(mistake, mend):
    with pytest.raises(InputError, match=mend):
        mistake()

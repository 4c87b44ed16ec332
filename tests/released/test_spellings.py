"""Each released spelling does what today's does, without a warning."""

import attrs
import numpy as np
import pytest

import ofdmfas
from ofdmfas import Block, Flowgraph, Spec, blocks, flows, stream, tunable
from ofdmfas.estimate import ChannelEstimator, pilot_plan
from ofdmfas.optimize import constrain_positions

pytestmark = pytest.mark.filterwarnings("error")
QUICK = {"control.scheme": "fpa", "run.symbols": 200}


def test_names_and_modules():
    import ofdmfas.figures
    from ofdmfas.flows.settings import parse_settings

    from ofdmfas.estimate import Learner
    from ofdmfas.model import random_paths
    from ofdmfas.optimize import stands_on

    assert (Learner, stands_on) == (ChannelEstimator, constrain_positions)
    assert random_paths is ofdmfas.random_paths
    assert ofdmfas.figures.save_figure is flows.plots.save_figure
    assert parse_settings(["control.anchor=false"]) == {"control.anchor": False}


def test_keys_and_values_give_one_scenario_that_is_stored_as_it_always_was(tmp_path):
    old = flows.Scenario(QUICK, control={"anchor": False, "pilots": "turns"})
    new = flows.Scenario(QUICK, control={"reference_antenna": False, "pilots": "tdm"})
    assert old == new
    assert (new.control.anchor, old.control.reference_antenna) == (False, False)
    assert new.as_dict()["control"]["anchor"] is False
    assert new.replace({"control.anchor": True}).control.reference_antenna
    assert attrs.evolve(new.control, anchor=True).reference_antenna
    computed = [
        flows.sweep(flows.Study(keys, methods="waveform", trials=1), out=tmp_path, jobs=1).computed
        for keys in (old, new)
    ]
    assert computed == [1, 0]
    assert pilot_plan("tdm", [1, 1]).name == pilot_plan("turns", [1, 1]).name == "turns"


def test_keywords_and_attributes_also_of_a_users_subclass():
    @attrs.define(eq=False)
    class Mine(blocks.Estimator):
        extra: int = 0

    for kind in (blocks.Estimator, Mine):
        estimator = kind(learner="dense")
        assert estimator.method == estimator.learner == "dense"
        estimator.learner = "auto"
        assert estimator.method == "auto"
    receiver = blocks.Receiver(learner="sparse", anchor=True)
    assert (receiver.estimator.method, receiver.controller.reference_antenna) == ("sparse", True)
    assert blocks.Crystal().lateness.port == "timing_error"
    spec = Spec({}, facts={"a": 1}).declare(b=2)
    assert spec.facts == spec.metadata == {"a": 1, "b": 2}
    assert spec.replace(facts={}).metadata == {}
    limit = ofdmfas.Problem(ofdmfas.random_paths(0)).limit
    assert (
        limit.precoders(np.array([[2.0]]), blur=4.0)
        == limit.precoders(np.array([[2.0]]), 4.0)
        == 0.25
    )


@pytest.mark.parametrize("wired", ["trim", "clock_correction"])
@pytest.mark.parametrize("declared", ["trim", "clock_correction"])
def test_a_pushed_value_reaches_a_users_block_under_either_name(wired, declared):
    seen = []

    def on_update(self, update):
        if declared in update.values:
            seen.append((update.values[wired], getattr(self, declared)))

    body = {"inputs": stream(), "work": lambda self, x: None, "on_update": on_update}
    mine = attrs.make_class("Mine", {declared: tunable()}, (Block,), body, eq=False)()
    loop = flows.build_loop({**QUICK, "control.sync": True})
    loop.flowgraph.connect(loop.source, mine)
    loop.flowgraph.control(loop.controller, **{wired: mine})
    flows.run(loop)
    assert len(seen) > 1
    assert all(np.array_equal(pushed, held) for pushed, held in seen)
    assert loop.controller.foretell()[2] == pytest.approx(loop.controller.predict()[2])


def test_a_users_controller_pushes_the_released_name():
    class Steering(Block):
        inputs = stream()

        def start(self):
            self.push(trim=[[0, 0, 1.5]])

        def work(self, x):
            pass

    fg, crystal, sink = Flowgraph(), blocks.Crystal(), blocks.VectorSink()
    fg.connect(source := blocks.SymbolSource(users=1), blocks.Modulator(), crystal)
    fg.connect(crystal.lateness, sink)
    fg.connect(source, steering := Steering())
    fg.control(steering, trim=crystal)
    fg.run(3)
    assert sink.data.ravel() == pytest.approx([-1.5] * 3)

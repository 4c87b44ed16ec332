"""The loop knows only what it hears, stands only where it can, and compares like with like."""

import functools

import numpy as np
import pytest

from ofdmfas import Flowgraph, InputError, Region, Sites, blocks, flows
from ofdmfas.optimize import constrain_positions, design_at, fpa, solve
from ofdmfas.optimize.schemes.heuristics import candidates

QUICK = flows.Scenario({"run.symbols": 300, "control.effort": 0.1})
CORNERS = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])


class Listener(blocks.VectorSink):
    def start(self):
        super().start()
        self.updates = []

    def on_update(self, update):
        self.updates.append(update)


def listened(scenario):
    loop, listener = flows.build_loop(scenario), Listener()
    loop.flowgraph.connect(loop.received, listener)
    return loop, listener, flows.run(loop)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"impairments.cfo": 0.01}, {"channel.model": "cdl-c"}], ids=str
)
def test_recorded_samples_alone_give_the_same_updates(changes):
    loop, live, _ = listened(QUICK.replace(changes))
    spec = live.specs["input"]
    public = {name: spec.metadata[name] for name in ("power", "noise_variance", "pilot_plan")}
    recorded = blocks.VectorSource(live.data, spec.replace(metadata=public), marks=live.marks)
    estimator, controller = (
        blocks.Estimator(method="auto"),
        blocks.Controller(effort=0.1, symbols=300),
    )
    # Made anew and fed from an array, they have no way to the channel. These take their orders.
    takers = {
        "b": blocks.Precoder(np.zeros((5, 64))),
        "mode": blocks.PilotInserter(10),
        "cfo": blocks.CarrierOffset(),
    }
    fg, again, demodulator, combiner = (
        Flowgraph(),
        Listener(),
        blocks.Demodulator(),
        blocks.Combiner(),
    )
    fg.connect(recorded, demodulator, estimator, controller)
    fg.connect(demodulator, combiner)
    fg.connect(
        blocks.SymbolSource(), takers["b"], takers["mode"], blocks.Modulator(), takers["cfo"]
    )
    fg.connect(recorded, again)
    fg.control(controller, latency=2, w=combiner, r=estimator, sounding=estimator, **takers)
    fg.run()
    assert [u.tick for u in again.updates] == [u.tick for u in live.updates]
    for ours, theirs in zip(again.updates, live.updates, strict=True):
        assert ours.values.keys() == theirs.values.keys()
        assert all(
            np.array_equal(value, theirs.values[name]) for name, value in ours.values.items()
        )
    assert loop.channel.travel > 0


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
def test_the_baseline_is_the_same_run_with_fixed_antennas(csi):
    scenario = QUICK.replace({"control.csi": csi, "snr_db": 13})
    result, fixed = flows.run(scenario), flows.run(scenario.replace({"control.scheme": "fpa"}))
    assert result.baseline.mse_fixed == fixed.mse
    assert (abs(fixed.design.b) ** 2).max() == pytest.approx(10**1.3)
    assert fixed.mse == pytest.approx(solve(result.problem, "fpa").mse, rel=0.06)
    assert result.baseline.gain_db == pytest.approx(10 * np.log10(fixed.mse / result.mse))


@constrain_positions(Sites(CORNERS))
def square(problem, *, start, effort, rng):
    return design_at(problem, CORNERS)


@functools.wraps(fpa)
def wrapped(problem, **options):
    return fpa(problem, **options)


@pytest.mark.parametrize("scheme", ["fpa", functools.partial(fpa), wrapped, square])
def test_a_fixed_array_never_moves(scheme):
    result = flows.run(QUICK.replace({"control.scheme": scheme, "run.baseline": False}))
    assert (result.travel, result.verdict) == (0, "passed")


def test_selection_sounds_each_of_its_sites_and_nowhere_else():
    _, listener, result = listened(QUICK.replace({"control.scheme": "eas"}))
    layouts = np.array([u.values["r"] for u in listener.updates if "r" in u.values])
    assert {*map(tuple, layouts.reshape(-1, 2))} == {*map(tuple, candidates(Region(), 4))}
    assert result.travel == pytest.approx(np.linalg.norm(np.diff(layouts, axis=0), axis=2).sum())


def test_a_scheme_is_held_to_its_aperture():
    strays = constrain_positions(Sites(CORNERS / 2))(functools.partial(square))
    with pytest.raises(InputError, match="leave the aperture"):
        solve(flows.problem(), strays)

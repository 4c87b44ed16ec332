"""The pilots as the manual states them, and the users told apart again."""

import cmath
import math

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import Flowgraph, Numerology, blocks, flows, random_paths, run_block
from ofdmfas.estimate import estimate_paths, pilot_plan
from ofdmfas.estimate.rounds import ReceivedPilot, frequencies, separate

GRID = Numerology()


@pytest.mark.parametrize("name", ["tdm", "coded"])
def test_what_is_sent_is_what_the_manual_says(name):
    grid, power, prime = Numerology(subcarriers=8, guard=1), [1, 4, 9], 11
    inserter = blocks.PilotInserter(power, plan=name, mode="pilot")
    sent = run_block(inserter, np.ones((7, 3, 8)), numerology=grid, chunk=2)
    for t, k, n in np.ndindex(sent.shape):
        i = oracles.signed(n, 8) + 4
        pairs = sum(f"{i:b}"[at : at + 2] == "11" for at in range(4))
        coded = cmath.exp(2j * math.pi * (k * i * i / prime - k * t / 3))
        factor = coded if name == "coded" else t % 3 == k
        assert sent[t, k, n] == pytest.approx(
            math.sqrt(power[k]) * (-1) ** pairs * factor * (0 < i < 7)
        )


def heard(plan, h, ticks, frequency):
    turns = np.exp(2j * np.pi * np.outer(GRID.centre(ticks), frequency))
    y = np.einsum("kmn,tkn,tk->tmn", h, plan.sent(ticks), turns)
    return [
        ReceivedPilot(row, np.zeros((h.shape[1], 2)), tick)
        for row, tick in zip(y, ticks, strict=True)
    ]


@given(st.integers(2, 9), st.integers(0, 1000))
def test_coded_users_are_told_apart_under_offsets_found_from_a_repeated_round(users, first):
    rng = np.random.default_rng(first)
    plan = pilot_plan("coded", rng.uniform(1, 9, users))
    h = oracles.gaussian(rng, users, 2, 64) * rng.uniform(0.1, 1, (users, 1, 1))
    cfo = rng.uniform(-0.25, 0.25, users) / users
    rounds = [heard(plan, h, first + start + np.arange(users), cfo) for start in (0, users)]
    found = frequencies(rounds, plan, np.zeros(users))
    assert found == pytest.approx(cfo, abs=1e-5)
    for k, pilot in separate(rounds[0], plan, found).items():
        turned = h[k] * np.exp(2j * np.pi * cfo[k] * GRID.centre(pilot.tick))
        assert pilot.h == pytest.approx(turned, abs=1e-3)


@pytest.mark.parametrize(("name", "expected"), [("tdm", 1 / 10), ("coded", 1 / 50)])
def test_the_stated_variance_is_the_noise_that_is_left(name, expected):
    plan, noise = pilot_plan(name, [10] * 5), oracles.gaussian(np.random.default_rng(0), 5, 50, 64)
    ticks = [
        ReceivedPilot(row, np.zeros((50, 2)), tick) for tick, row in enumerate(noise[: plan.period])
    ]
    pilot = separate(ticks, plan, np.zeros(5))[0]
    assert pilot.variance == pytest.approx(expected)
    assert pilot.h.var() == pytest.approx(expected, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tdm", "coded"])
def test_a_capture_is_estimated_without_being_told_its_plan(tmp_path, name):
    paths = random_paths(0)
    loop = flows.build_loop({"control.pilots": name, "control.effort": 0.01}, paths=paths)
    taps = [blocks.VectorSink(), blocks.VectorSink()]
    loop.flowgraph.connect(loop.received, blocks.SigMFSink(tmp_path / "rx"))
    loop.flowgraph.connect(loop.flowgraph.blocks["demodulator"], taps[0])
    loop.flowgraph.connect(loop.channel.positions, taps[1])
    loop.flowgraph.run(25)
    source, estimator, fg = (
        blocks.SigMFSource(tmp_path / "rx"),
        blocks.Estimator(power=[10] * 5),
        Flowgraph(),
    )
    fg.connect(source, blocks.Demodulator(), estimator)
    fg.control(source, r=estimator, sounding=estimator)
    fg.run()
    pilots = [tap.data[taps[0].marks["pilot"]] for tap in taps]
    from_arrays = estimate_paths(*pilots, users=5, power=10, numerology=GRID)
    h = oracles.response(paths, r := np.array([[0.3, -1.1], [1.4, 0.2]]), 64)
    for estimate in (estimator.estimate, from_arrays):
        assert (abs(estimate.response(r, 25) - h) ** 2).sum() < 5e-3 * (abs(h) ** 2).sum()

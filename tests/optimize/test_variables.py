"""Variables that a channel declares beside the positions."""

import re
import runpy
import sys

import attrs
import numpy as np
import oracles
import pytest

from ofdmfas import Channel, Flowgraph, InputError, Numerology, Problem, Sites, blocks, random_paths
from ofdmfas.channel import Coupled
from ofdmfas.optimize import batch_mse, design_at, lower_bound, mse_gradient, solve

FLAT, R = Numerology(subcarriers=1), np.array([[-1.0, 0.2], [0.7, -0.4]])
ELEMENTS = oracles.gaussian(np.random.default_rng(0), 12) / 12


class Surface(Channel):
    """One user, whose power is greatest where all 12 reflections are in phase with a direct 0.3."""

    delay = np.zeros((1, 1))
    variables = {"phases": (np.zeros(12), np.full(12, 2 * np.pi))}

    def gains(self, positions, time=0.0, *, phases):
        return np.full((len(positions), 1, 1), 0.3 + ELEMENTS @ np.exp(1j * phases))


class Turned(Channel):
    """Each of two antennas has an angle, so ``gains`` takes no other number of them."""

    paths = random_paths(0, users=3)
    delay = paths.delay

    def __init__(self, **variables):
        self.variables = variables or {"angle": ([-1, -1], [1, 2]), "level": (0, 1)}

    def gains(self, positions, time=0.0, *, angle, level):
        pattern = 1 + np.cos(angle[:, None, None] - 3 * self.paths.direction[..., 0])
        return np.einsum("mkl,mkl->mkl", self.paths.gains(positions), pattern) * np.sqrt(level)


def turned(channel=None):
    return Problem(channel or Turned(), antennas=2, numerology=Numerology(subcarriers=4))


@pytest.mark.parametrize(("scheme", "effort", "slack"), [("joint", 0.05, 1e-3), ("pso", 0.3, 0.15)])
def test_the_phases_of_a_surface_reach_the_closed_form(scheme, effort, slack):
    problem = Problem(Surface(), antennas=1, numerology=FLAT, region=Sites([[0, 0]]))
    best = 1 / (1 + 10 * (0.3 + abs(ELEMENTS).sum()) ** 2)
    assert solve(problem, scheme, effort=effort).mse == pytest.approx(best, rel=slack)


@pytest.mark.parametrize("scheme", ["fpa", "ula", "eas", "random", "zf", "tci"])
def test_the_baselines_hold_them_in_the_middle(scheme):
    start = design_at(turned(), R, variables={"level": 1})
    found = solve(turned(), scheme, start=start, effort=0)
    assert {k: v.tolist() for k, v in found.design.variables.items()} == {
        "angle": [0, 0.5],
        "level": 0.5,
    }


@pytest.mark.parametrize("channel", [Turned(), Coupled(Turned())], ids=["alone", "coupled"])
def test_the_gradient_covers_them_up_to_their_bounds(channel):
    problem = turned(channel)
    design = design_at(problem, R, variables={"angle": [0.3, 2], "level": 0.4}, restarts=0)
    slope = mse_gradient(problem, design).variables
    for name, step in (("angle", [1e-7, -2e-7]), ("level", 1e-7)):
        other = attrs.evolve(
            design, variables=design.variables | {name: design.variables[name] + step}
        )
        assert np.vdot(slope[name], step) == pytest.approx(
            problem.mse(other) - problem.mse(design), rel=1e-3
        )
    batch = batch_mse(
        problem, R, design.b, design.w, variables={"angle": [0.3, 2], "level": [0, 0.4]}
    )
    assert batch.gradient.variables["angle"][1] == pytest.approx(slope["angle"])
    assert np.isfinite(batch.gradient.variables["level"]).all()


def test_joint_searches_those_of_each_antenna_under_a_penalty():
    free = solve(turned(), effort=0.03)
    assert free.design.variables["level"] == pytest.approx(1)
    h = Turned().gains(free.design.positions, **free.design.variables).sum(2)
    assert turned().channel.response(free.design.positions, FLAT, **free.design.variables)[
        0
    ] == pytest.approx(h)
    priced = attrs.evolve(turned(), penalty=lambda design: design.variables["level"])
    assert 0.05 < solve(priced, effort=0.03).design.variables["level"] < 0.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: turned(Turned(angle=([0, 1], [1, 0]), level=(0, 1))), "bounds of angle cross"),
        (lambda: turned(Turned(angle=([0, 0], [1, np.inf]), level=(0, 1))), "must be finite"),
        (lambda: turned(Turned(angle=([0, 0], [1, 1, 1]), level=(0, 1))), "two arrays"),
        (lambda: turned(Turned(tilt=(0, 1))), "gains must take"),
        (lambda: turned(Turned(time=(0, 1))), "cannot be named 'time'"),
        (lambda: Problem(Turned(), antennas=3), "for 2 antennas, not 3"),
        (lambda: design_at(turned(), R, variables={"angle": 0}), "no variable angle of shape"),
        (lambda: turned().check(design_at(turned(), R, variables={"level": 2})), "level is out of"),
        (lambda: solve(turned(), "mm"), "variables .angle, level."),
        (lambda: lower_bound(turned(), R), "variables .angle, level."),
    ],
)
def test_what_is_wrong_with_them_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["moving_users.py", "rotating_antennas.py", "reflecting_surface.py"]
)
def test_each_example_gains_by_its_variables(name, capsys):
    runpy.run_path(str(oracles.ROOT / "examples" / name), run_name="__main__")
    held, searched = map(float, re.findall(r"MSE (\S+)", capsys.readouterr().out))
    assert searched < 0.9 * held


@pytest.mark.slow
def test_the_network_learns_through_the_gradient(monkeypatch):
    torch = pytest.importorskip("torch", reason="examples/learning_layouts.py needs PyTorch")
    monkeypatch.setattr(sys, "argv", ["learning_layouts.py", "20"])
    made = runpy.run_path(str(oracles.ROOT / "examples" / "learning_layouts.py"))
    layouts, channels = torch.tensor(R[None], requires_grad=True), made["draw"](1)
    assert torch.autograd.gradcheck(
        lambda r: made["MSE"].apply(r, channels), layouts, eps=1e-3, rtol=0.02
    )


@pytest.mark.parametrize("advance", [0, 3])
def test_a_channel_by_hand_takes_them_on_the_tick_of_the_update(advance):
    def received(chunk, *levels):
        channel = blocks.FluidChannel(Turned(), R, advance=advance, variables={"level": levels[0]})
        fg, sink = Flowgraph(), blocks.VectorSink()
        source, b = blocks.SymbolSource(users=3), np.ones((3, 64))
        fg.connect(
            source, blocks.Precoder(b), blocks.Modulator(), channel, blocks.Demodulator(), sink
        )
        with fg.start(chunk=chunk) as run:
            for level in levels:
                channel.variables = {"level": level}
                run.advance(4)
        return sink.data

    full, dimmed = received(4, 1, 1), received(1, 1, 0.25)
    assert dimmed == pytest.approx(received(3, 1, 0.25), abs=1e-5)
    ratios = (abs(dimmed).sum((1, 2)) / abs(full).sum((1, 2))).round(3).tolist()
    assert ratios[bool(advance) :][:7] == [1, 1, 1, 1, 0.5, 0.5, 0.5]  # an advance lags by a tick

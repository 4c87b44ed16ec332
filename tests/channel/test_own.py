"""A user's own channel reaches the waveform, the formula and the optimizer alike, or is refused."""

import numpy as np
import oracles
import pytest

from ofdmfas import Channel, InputError, Numerology, Paths, Problem, blocks, flows, random_paths
from ofdmfas.optimize import solve

QUICK = flows.Scenario(
    {"run.symbols": 700, "control.effort": 0.1, "channel.users": 2, "run.baseline": False}
)
SPOT = np.array([0.9, -0.6])


class Beam(Channel):
    """No sum of plane waves: strong only around one spot, and pulsing if asked to."""

    def __init__(self, users=2, pulse=0.0):
        self.delay = np.add.outer(np.arange(users), [0.3, 2.5])
        self.max_doppler = pulse

    def gains(self, positions, time=0.0):
        strength = 0.3 + 2 * np.exp(-((positions - SPOT) ** 2).sum(1))
        phase = np.exp(1j * np.multiply.outer(positions.sum(1), self.delay))
        return (
            strength[:, None, None]
            * phase
            * (1 + 0.3 * np.cos(2 * np.pi * self.max_doppler * time))
        )


class Shadowed(Paths):
    """Plane waves, of which each antenna loses more the nearer the others are."""

    def gains(self, positions, time=0.0):
        crowd = np.exp(-np.linalg.norm(positions[:, None] - positions, axis=2)).sum(1)
        return super().gains(positions, time) / crowd[:, None, None]


def like_random(kind):
    paths = random_paths(0, users=2)
    return kind(gain=paths.gain, delay=paths.delay, direction=paths.direction)


def literal_mse(channel, design, time=0.0):
    n = np.fft.fftfreq(64)[:, None, None, None]
    h = (channel.gains(design.positions, time) * np.exp(-2j * np.pi * n * channel.delay)).sum(3)
    e = np.einsum("nm,nmk,kn->nk", design.w.conj(), h, design.b)
    return ((abs(e - 1) ** 2).sum(1) + (abs(design.w) ** 2).sum(1)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("csi", ["perfect", "estimated"])
@pytest.mark.parametrize("channel", [Beam(), like_random(Shadowed)], ids=["beam", "shadowed"])
def test_it_runs_and_passes_against_its_literal_formula(channel, csi):
    result = flows.run(QUICK.replace(control={"csi": csi, "tracking": False}), paths=channel)
    assert result.verdict == "passed"
    assert result.prediction.mse == pytest.approx(literal_mse(channel, result.design))
    assert result.as_dict()["paths"] is None
    fixed = solve(result.problem, "fpa").mse
    if csi == "estimated" and isinstance(channel, Shadowed):
        # No built-in learner knows that antennas can shadow each other, so some runs lose.
        runs = [flows.run(result.scenario.replace(seed=seed), paths=channel) for seed in range(9)]
        assert np.median([run.mse for run in runs]) < fixed
    else:
        assert result.mse < 0.9 * fixed


@pytest.mark.parametrize("scheme", ["joint", "pso"])
def test_the_search_finds_the_spot(scheme):
    found = solve(Problem(Beam(1), antennas=1), scheme, effort=0.2).design.positions
    assert found[0] == pytest.approx(SPOT, abs=0.1)


def test_a_model_is_a_function_and_takes_offsets_and_losses():
    def beam(rng, *, users, numerology):
        return Beam(users)

    keys = {"channel.model": beam, "channel.path_loss_db": 6, "control.csi": "perfect"}
    result = flows.run(QUICK.replace(keys, impairments={"cfo": 0.002, "timing_offset": 0.5}))
    assert result.as_dict()["scenario"]["channel"]["model"] == "beam"
    assert abs(result.unexplained) < 4 * result.measurement.standard_error
    assert result.mse == pytest.approx(solve(Problem(Beam(), power=10**0.4)).mse, rel=0.1)


@pytest.mark.parametrize("pulse", [2e-4, 3e-3])
def test_waveform_and_formula_follow_it_in_time(pulse):
    channel = Beam(pulse=pulse)
    result = flows.run(QUICK.replace(control={"csi": "perfect", "tracking": False}), paths=channel)
    times = Numerology().centre(np.arange(700))
    expected = [literal_mse(channel, result.design, time) for time in times]
    assert result.prediction.mse_linear == pytest.approx(np.mean(expected), rel=1e-6)
    assert result.prediction.history.mse == pytest.approx(expected, rel=1e-6, abs=pulse**2)
    assert np.ptp(expected) > 0.01
    assert abs(result.unexplained) < 4 * result.measurement.standard_error


def test_a_study_notices_an_edited_model(tmp_path):
    def study(model):
        return flows.Study({"channel.model": model, "channel.users": 2}, schemes="fpa", trials=1)

    first = study(lambda rng, users, numerology: random_paths(1, users=users))
    edited = study(lambda rng, users, numerology: random_paths(2, users=users))
    results = [flows.sweep(s, out=tmp_path, jobs=1) for s in (first, edited, first)]
    assert [result.computed for result in results] == [1, 1, 0]
    assert (
        results[0].summary[0]["mse"] == results[2].summary[0]["mse"] != results[1].summary[0]["mse"]
    )


@pytest.mark.parametrize("scheme", ["mm", "sca"])
@pytest.mark.parametrize("channel", [Beam(), like_random(Shadowed)], ids=["beam", "shadowed"])
def test_a_scheme_that_needs_plane_waves_refuses_by_name(scheme, channel):
    with pytest.raises(
        InputError, match=f"scheme {scheme} needs plane waves: {type(channel).__name__}"
    ):
        solve(Problem(channel), scheme)


class OwnResponse(Paths):
    def response(self, positions, numerology):
        return 2 * oracles.response(self, positions, numerology.subcarriers)


class Restless(Beam):
    def gains(self, positions, time=0.0):
        return super().gains(positions) * np.exp(0.1j * time)


class Misshapen(Beam):
    def gains(self, positions, time=0.0):
        return super().gains(positions)[..., 0]


@pytest.mark.parametrize(
    "taker", [Problem, lambda c: blocks.FluidChannel(c, antennas=4), lambda c: flows.run(paths=c)]
)
@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        (like_random(OwnResponse), r"OwnResponse has its own response\(\)"),
        (Restless(), "faster than its max_doppler of 0 "),
        (Restless(pulse=1e-4), "faster than its max_doppler of 0.0001"),
        (Misshapen(), r"must be \(antennas, users, taps\)"),
    ],
)
def test_what_cannot_be_honoured_is_refused(taker, channel, cause):
    with pytest.raises(InputError, match=cause):
        taker(channel)

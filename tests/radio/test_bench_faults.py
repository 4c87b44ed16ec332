"""What a bench does to bursts is mended or named, and never as something else."""

import functools

import numpy as np
import pytest
from benches import BENCH, FAULTS, RATE, Bench

from ofdmfas import BlockError, Numerology, flows
from ofdmfas.flows.cli import main
from ofdmfas.radio.training import Reference

pytestmark = pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
KEYS = BENCH | {"run.symbols": 400}


def run(keys=None, **faults):
    return flows.run(KEYS | (keys or {}), radio=Bench(**faults))


@functools.cache
def clean():
    """The simulated loop on the same paths."""
    return flows.run(KEYS).mse


def test_a_fit_finds_each_antennas_gain_phase_and_delay_and_the_users_differences():
    rng, grid = np.random.default_rng(0), Numerology()
    channel, noise = rng.normal(size=(3, 4, 64, 2)) @ [1, 1j], np.ones(64)
    reference, first = Reference(grid, 3, 4), np.array([channel, channel])
    reference.learn(first, reference.fit(first, noise))
    gains, users = rng.uniform(0.5, 2, 4), rng.uniform(-0.4, 0.4, (2, 3, 1, 2))
    total = users + rng.uniform(-2.5, 2.5, (4, 2))

    def ramp(offsets):
        return np.exp(1j * offsets[..., 1:] - 1j * np.pi * np.fft.fftfreq(64) * offsets[..., :1])

    fit = reference.fit(gains[:, None] * channel * ramp(total), noise)
    assert fit.gains == pytest.approx(gains, rel=1e-3)
    assert ramp(fit.users[:, :, None] + fit.antennas) == pytest.approx(ramp(total), abs=0.02)
    assert fit.misses == pytest.approx(users[..., 0, 1].var(1, ddof=1), abs=2e-3)


def test_all_that_receivers_do_from_burst_to_burst_is_mended_at_once():
    result = run(box_phases=True, gain_db=4, jitter=1, spur_db=6)
    assert (result.mse, result.warnings) == (pytest.approx(clean(), rel=0.15), ())


@pytest.mark.slow
def test_the_lead_follows_a_slow_spell_and_shrinks_again():
    bench = Bench(**FAULTS["wander"])
    result = flows.run(KEYS | {"run.symbols": 1200}, radio=bench)
    times, leads, _ = np.transpose(bench.log)
    assert result.mse < clean() + 0.1
    assert (times.max() > 2.8, bench.late) == (True, 0)
    assert np.median(leads[times > 2.5]) < 3e-3 < 10e-3 < leads[times < 2.3].max()


def test_the_margin_grows_for_a_device_that_needs_it_and_shrinks_once_it_does_not():
    class Recovering(Bench):
        def burst(self, x, at):
            self.least_lead = 0.05 if len(self.log) < 30 else 5e-4
            return super().burst(x, at)

    bench = Recovering(users=1, antennas=1)
    flows.run(
        KEYS | {"channel.users": 1, "array.antennas": 1, "radio.burst_ticks": 16}, radio=bench
    )
    leads = np.transpose(bench.log)[1]
    assert leads[-8:].max() < 0.005 < 0.05 < leads.max()


def test_the_levels_and_the_share_of_the_devices_time_are_the_benchs_own():
    class Metered(Bench):
        def heard(self, x, at):
            self.longest = max(getattr(self, "longest", []), y := super().heard(x, at), key=np.size)
            return y * np.c_[[1, 0.1, 1, 1]]

    result = flows.run(KEYS | {"run.symbols": 500, "control.listen": False}, radio=(b := Metered()))
    began, lead, _ = b.log[0]
    share = result.ticks["data"] * 160 / RATE / (b.clock - began - lead)
    assert result.radio["data_time_share"] == pytest.approx(share, rel=0.01)
    levels = np.array(result.radio["antenna_dbfs"])
    assert levels[1] == pytest.approx(levels[[0, 2, 3]].mean() - 20, abs=3)
    assert result.radio["antenna_clipped"] == [0] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "said", "mended"),
    [
        ({"settle": 5e-4, "spur_db": -4, "gain_db": 3}, ["slow to settle"], True),
        ({"ppm": 20}, ["ppm), which the link undoes"], True),
        ({"wifi": 0.3}, ["interference"], True),
        ({"image_db": -17}, ["far over the predicted"], False),
        ({"full_scale": 0.06}, ["the ADC saturates at antenna 0, 1, 2, 3", "far over"], False),
    ],
    ids=str,
)
def test_a_fault_is_named_as_itself_alone(faults, said, mended):
    result = run(**faults)
    assert len(result.warnings) == len(said), result.warnings
    assert all(words in warning for words, warning in zip(said, result.warnings, strict=True))
    assert (result.mse < 1.15 * clean()) == mended


@pytest.mark.slow
def test_a_stated_guard_time_needs_no_warning():
    result = run({"radio.settle_s": 8e-4}, settle=5e-4)
    assert (result.mse, result.warnings) == (pytest.approx(clean(), rel=0.1), ())


class Jumping(Bench):
    def __init__(self):
        super().__init__(users=2, user_phases=True)


@pytest.mark.slow
def test_users_that_take_a_new_phase_at_each_burst_fail_the_run(capsys):
    keys = "ofdm.bandwidth_hz=1e6 ofdm.guard=5 ofdm.nulls=[0] control.scheme=fpa"
    keys = [f"--set={key}" for key in (*keys.split(), "channel.users=2", "run.symbols=150")]
    assert main(["run", "--radio", f"{__file__}:Jumping", *keys]) == 1
    assert "their oscillators jump" in capsys.readouterr().out


def test_swapped_i_and_q_are_named():
    with pytest.raises(BlockError, match="swaps I and Q"):
        run(swapped=True)

"""A channel's variables and a price on travel, in the running loop."""

import numpy as np
import oracles
import pytest

from ofdmfas import BlockError, Channel, InputError, Sites, flows, random_paths
from ofdmfas.io import Recording

KEYS = {"ofdm.subcarriers": 8, "control.effort": 0.02, "run.symbols": 300, "run.baseline": False}
ONE = KEYS | {"array.antennas": 1, "array.region": Sites([[0, 0]])}
PARTS = oracles.gaussian(np.random.default_rng(0), 1, 4) / 4


class Surface(Channel):
    """Flat, with the gain parts[k] . (1, exp(j phases)) wherever an antenna stands."""

    variables = {"phases": (np.zeros(3), np.full(3, 2 * np.pi))}

    def __init__(self, parts=PARTS):
        self.parts, self.delay = parts, np.zeros((len(parts), 1))

    def gains(self, positions, time=0.0, *, phases):
        return np.tile(self.parts @ np.exp(1j * np.r_[0, phases]), (len(positions), 1))[..., None]


class LeastSquares:
    def __init__(self, numerology):
        self.pilots = []

    def acquire(self, pilots):
        self.pilots += pilots
        turns = [np.exp(1j * np.r_[0, pilot.variables["phases"]]) for pilot in self.pilots]
        return Surface(np.linalg.lstsq(turns, [pilot.h.mean() for pilot in self.pilots])[0][None])

    def update(self, pilot):
        return self.acquire([pilot])


class Blind(LeastSquares):
    def acquire(self, pilots):
        return random_paths(0, users=1)


class Turning(Channel):
    """Each of two antennas has a bearing, while the paths turn."""

    paths = random_paths(0, users=2, doppler=1e-3)
    delay, max_doppler, variables = paths.delay, 1e-3, {"bearing": ([-2, -2], [2, 2])}

    def gains(self, positions, time=0.0, *, bearing):
        pattern = 1 + np.cos(bearing[:, None, None] - 3 * self.paths.direction[..., 0])
        return np.einsum("mkl,mkl->mkl", self.paths.gains(positions, time), pattern)


BEST = 1 / (1 + 10 * abs(PARTS).sum() ** 2)


def test_with_perfect_csi_they_reach_the_waveform_and_the_capture(tmp_path):
    result = flows.run(ONE | {"control.csi": "perfect"}, paths=Surface(), out=tmp_path)
    assert result.verdict == "passed"
    assert result.prediction.mse == pytest.approx(BEST, rel=0.01)
    updates = Recording(next(tmp_path.glob("*.sigmf-meta"))).updates()
    last = [update.values["variables"] for update in updates if "variables" in update.values][-1]
    assert last == {"phases": result.design.variables["phases"].tolist()}
    assert result.as_dict()["variables"] == last


def test_the_check_holds_on_a_changing_channel_with_hardware():
    keys = KEYS | {"control.csi": "perfect", "array.antennas": 2, "ofdm.subcarriers": 16}
    keys |= {"impairments.adc_bits": 6, "impairments.timing_offset": 1, "run.symbols": 150}
    moved, held = (
        flows.run(keys | {"control.scheme": s}, paths=Turning()) for s in ("joint", "fpa")
    )
    assert (moved.verdict, held.verdict) == ("passed", "passed")
    assert moved.design.variables["bearing"].all()
    assert moved.mse < 0.8 * held.mse


def test_an_estimator_that_models_them_learns_them_from_the_sounding():
    result = flows.run(
        ONE | {"control.estimator": LeastSquares, "control.layouts": 16}, paths=Surface()
    )
    assert result.verdict == "passed"
    assert result.prediction.mse == pytest.approx(BEST, rel=0.1)


@pytest.mark.parametrize("estimator", ["auto", Blind])
def test_any_other_estimator_is_refused_by_their_name(estimator):
    with pytest.raises((InputError, BlockError), match=r"variables.*phases"):
        flows.run(ONE | {"control.estimator": estimator}, paths=Surface())


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
def test_dear_travel_keeps_the_antennas_where_fixed_ones_stand(csi):
    keys = KEYS | {"control.csi": csi, "run.symbols": 150}
    free, cheap, dear = (
        flows.run(keys | {"control.travel_price": price}) for price in (0, 1e-5, 1)
    )
    fixed = flows.run(keys | {"control.scheme": "fpa"})
    assert dear.design.positions == pytest.approx(fixed.design.positions, abs=0.01)
    assert dear.travel < 0.01
    assert max(free.mse, cheap.mse) < 0.9 * dear.mse


def test_dear_travel_stops_the_moves_that_follow_a_changing_channel():
    keys = KEYS | {"control.csi": "perfect", "impairments.doppler": 1e-3, "run.symbols": 600}
    free, dear = (flows.run(keys | {"control.travel_price": price}).travel for price in (0, 0.1))
    assert dear < 0.1 * free


@pytest.mark.parametrize("scheme", ["zf", "tci"])
def test_a_scheme_with_its_own_b_and_w_gets_all_that_the_pilots_show(scheme):
    keys = KEYS | {"channel.model": "jakes", "control.scheme": scheme, "ofdm.subcarriers": 64}
    assert flows.run(keys | {"run.symbols": 100}).mse < 1.2 * flows.optimize(keys).mse

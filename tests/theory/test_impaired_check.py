"""The check under impairments: it is enforced, it holds, and it can still fail."""

import attrs
import numpy as np
import pytest

from ofdmfas import BlockError, blocks, flows
from ofdmfas.abc import Distortion, Stage

pytestmark = pytest.mark.filterwarnings(
    "ignore::ofdmfas.ModelWarning", "ignore::ofdmfas.ResultWarning"
)
FIXED = {"control.scheme": "fpa", "snr_db": 20, "run.symbols": 400, "control.hardware": "ignored"}
TOGETHER = FIXED | {
    "impairments": {"pa_backoff_db": 6, "adc_bits": 6, "dc_offset_db": -35, "cfo": 0.01}
}
DATA = np.random.default_rng(0).standard_normal((5, 30000))
both = pytest.mark.parametrize(
    "job", [flows.run, lambda s: flows.aggregate(DATA, scenario=s)], ids=["run", "aggregate"]
)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"impairments.pa_backoff_db": 3}, "amplifier"),
        ({"impairments.pa_backoff_db": 3, "run.source": "qpsk"}, "amplifier"),
        ({"impairments.adc_bits": 4}, "adc"),
        ({"impairments.adc_bits": 10, "impairments.adc_headroom_db": -3}, "adc"),
        ({"impairments.dc_offset_db": -20, "impairments.rx_gain_db": -30}, "dc_offset"),
        (
            {"impairments.cfo": 0.4, "control.tracking": False, "control.sync": False},
            "carrier_offset",
        ),
        ({"impairments.doppler": 0.05, "control.csi": "perfect"}, "doppler"),
        ({"ofdm.cp": 4}, "prefix"),
        ({"impairments.timing_offset": 20}, "prefix"),
        ({"ofdm.oversampling": 1, "ofdm.cp": 32, "control.csi": "perfect"}, "oversampling"),
    ],
    ids=str,
)
def test_each_cause_has_its_term(keys, cause):
    result = flows.run(FIXED | keys)
    stored = result.as_dict()
    assert result.verdict == "passed"
    assert stored["mse_analytical"] == pytest.approx(sum(stored["terms"].values()))
    assert stored["terms"][cause] > 4 * stored["standard_error"] + stored["allowance"]
    assert stored["mse_linear"] == stored["misalignment"] + stored["noise"]


def test_the_noise_term_follows_every_refresh_of_the_combiners():
    """A term that lags them by 0.3% fails the check on a wide band."""
    keys = {"impairments.doppler": 1e-3, "control.csi": "perfect", "run.baseline": False}
    predicted = flows.run(FIXED | keys).prediction
    assert predicted.terms["doppler"] > 0
    assert predicted.terms["noise"] == pytest.approx(predicted.noise, rel=1e-9)


@both
def test_impairments_together_pass(job):
    assert job(TOGETHER).verdict == "passed"


def wrong_gain(monkeypatch):
    work = blocks.Combiner.work
    monkeypatch.setattr(blocks.Combiner, "work", lambda self, y: 0.97 * work(self, y))


def extra_noise(monkeypatch):
    work = blocks.Noise.work
    monkeypatch.setattr(blocks.Noise, "work", lambda self, y: work(self, work(self, y)))


def wrong_smoothness(monkeypatch):
    work = blocks.RappAmplifier.work
    monkeypatch.setattr(
        blocks.RappAmplifier, "work", lambda self, x: work(attrs.evolve(self, smoothness=3), x)
    )


@both
@pytest.mark.parametrize("fault", [wrong_gain, extra_noise, wrong_smoothness])
def test_a_fault_in_an_impaired_run_fails(job, fault, monkeypatch):
    fault(monkeypatch)
    assert job(TOGETHER).verdict == "failed"


@both
def test_a_term_that_is_not_known_well_enough_is_named(job):
    result = job(FIXED | {"impairments.adc_bits": 1, "control.csi": "perfect"})
    assert result.verdict == "not enforced"
    assert "the term adc" in result.caveats[0]


def test_a_coarse_filter_is_no_impairment():
    result = flows.run(TOGETHER | {"channel.taps": 1, "control.csi": "perfect"})
    assert result.verdict == "not enforced"
    assert "channel.taps" in result.caveats[0]


def test_chunks_change_no_term():
    keys = TOGETHER | {"impairments.crystal_ppm": 5, "impairments.doppler": 1e-3, "ofdm.cp": 12}
    one, other = (flows.run(keys | {"run.symbols": 200, "run.chunk": size}) for size in (7, 64))
    assert one.prediction.terms == pytest.approx(other.prediction.terms, rel=1e-3)


class Hiss(Stage):
    def block(self, context):
        return blocks.Noise(name="hiss")


def declaring(distortion):
    return {"impairments.stages": type("Hiss", (Hiss,), {"distortion": lambda *_: distortion})}


@both
@pytest.mark.parametrize(("power", "verdict"), [(1, "passed"), (0.7, "failed")])
def test_a_users_stage_is_held_to_its_term(job, power, verdict):
    assert job(FIXED | declaring(Distortion(power=power))).verdict == verdict


@both
def test_a_users_stage_without_one_is_named(job):
    result = job(FIXED | {"impairments.stages": Hiss})
    assert result.verdict == "not enforced"
    assert "Hiss" in result.caveats[0]


@pytest.mark.parametrize(
    ("distortion", "message"),
    [
        (0.1, "ofdmfas.abc.Distortion"),
        (Distortion(power=-1), "cannot be negative"),
        (Distortion(gain=np.nan), "gain of Hiss.distortion"),
        (Distortion(power=np.ones(3)), r"must broadcast to \(4, 128\)"),
    ],
)
def test_a_wrong_declaration_is_explained(distortion, message):
    with pytest.raises(BlockError, match=message):
        flows.run(FIXED | declaring(distortion))


def test_a_useless_run_names_its_largest_term():
    result = flows.run(TOGETHER | {"impairments.dc_offset_db": 10, "control.csi": "perfect"})
    assert result.warnings[0].endswith("the largest term of the MSE is dc_offset")


def test_a_large_offset_that_is_corrected_still_drives_the_adc_and_the_prefix():
    impairments = {"cfo": 0.4, "adc_bits": 8, "adc_headroom_db": -3}
    keys = FIXED | {"impairments": impairments, "ofdm.cp": 6, "control.csi": "perfect"}
    assert flows.run(keys).verdict == "passed"

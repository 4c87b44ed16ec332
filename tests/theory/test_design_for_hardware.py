"""``control.hardware=known``, in the loop and by formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import ModelWarning, flows

pytestmark = pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
FIXED = {"control.scheme": "fpa", "snr_db": 20}


def known_and_ignored(job, keys):
    return (job(FIXED | keys | {"control.hardware": kind}) for kind in ("known", "ignored"))


@pytest.mark.parametrize(
    ("impairments", "most"),
    [({"pa_backoff_db": 3}, 0.4), ({"dc_offset_db": -20}, 0.3), ({"adc_bits": 2}, 0.9)],
    ids=str,
)
def test_the_loop_gains_on_estimated_csi(impairments, most):
    known, ignored = known_and_ignored(flows.run, {"impairments": impairments, "run.symbols": 400})
    assert known.mse < most * ignored.mse
    assert known.verdict == "passed"


def test_without_such_hardware_the_design_is_the_same():
    known, ignored = known_and_ignored(flows.run, {"impairments.cfo": 0.01, "run.symbols": 200})
    assert known.mse == ignored.mse


@pytest.mark.slow
@given(
    st.integers(0, 999),
    st.sampled_from([0, 15, 30]),
    st.sampled_from([None, -3, 3, 12]),
    st.sampled_from([None, 2, 5]),
    st.sampled_from([None, -15]),
    st.sampled_from(["subcarrier", "total"]),
)
def test_it_is_never_worse_and_keeps_the_power_limit(seed, snr_db, backoff, bits, dc, limit):
    keys = {
        "seed": seed,
        "snr_db": snr_db,
        "ofdm": {"subcarriers": 16, "guard": 1, "cp": 24},
        "control.power": limit,
        "impairments": {"pa_backoff_db": backoff, "adc_bits": bits, "dc_offset_db": dc},
    }
    known, ignored = known_and_ignored(flows.optimize, keys)
    assert known.mse <= ignored.mse * (1 + 1e-9)
    used = abs(known.design.b[:, flows.problem(keys).numerology.active]) ** 2
    assert np.max(used.mean(1) if limit == "total" else used) <= 10 ** (snr_db / 10) * (1 + 1e-6)


@pytest.mark.parametrize("hardware", ["known", "ignored"])
@pytest.mark.parametrize(
    "keys",
    [{"impairments": {"pa_backoff_db": 3, "adc_bits": 5, "dc_offset_db": -30}}, {"ofdm.cp": 4}],
    ids=["hardware", "prefix"],
)
def test_the_formula_is_the_line_through_the_waveforms_markers(keys, hardware):
    keys = FIXED | keys | {"control.csi": "perfect", "control.hardware": hardware}
    solution = flows.optimize(keys)
    assert solution.mse == pytest.approx(flows.run(keys | {"run.symbols": 600}).mse, rel=0.04)
    assert solution.mse == pytest.approx(sum(solution.terms.values()))
    assert solution.mse_linear == pytest.approx(flows.problem(keys).mse(solution.design))


def test_a_channel_too_long_to_filter_is_still_optimized():
    keys = FIXED | {"channel.max_delay": 60000, "ofdm.subcarriers": 1024, "array.antennas": 1}
    with pytest.warns(ModelWarning, match="leaves out the hardware and the prefix"):
        solution = flows.optimize(keys)
    assert solution.mse == pytest.approx(flows.problem(keys).mse(solution.design))


def test_pilots_that_the_adcs_clip_are_restored():
    keys = {"snr_db": 30, "channel": {"model": "cdl-a", "users": 3}, "run.symbols": 300}
    keys |= {"control.scheme": "fpa", "impairments": {"adc_bits": 8, "adc_headroom_db": 4}}
    estimated, perfect = flows.run(keys), flows.run(keys | {"control.csi": "perfect"})
    assert estimated.mse < 1.3 * perfect.mse

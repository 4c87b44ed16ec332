"""The rule of the check, in run and aggregate alike, and the warnings of a useless result."""

import numpy as np
import pytest

from ofdmfas import ModelWarning, ResultWarning, blocks
from ofdmfas.flows import Scenario, aggregate, check, run
from ofdmfas.optimize import design_at
from ofdmfas.theory.check import Comparison

CHEAP = Scenario({"control.scheme": "fpa", "control.csi": "perfect", "run.symbols": 300})
DATA = np.random.default_rng(0).standard_normal((5, 8000))
both = pytest.mark.parametrize(
    "job", [run, lambda s: aggregate(DATA, scenario=s)], ids=["run", "aggregate"]
)


@pytest.mark.parametrize(
    ("measured", "bias", "error", "expected"),
    [
        (1.0039, 0, 0.001, "passed"),
        (1.0041, 0, 0.001, "failed"),
        (1 + 0.9e-6, 0, 0.0, "passed"),  # rounding
        (1 + 1.1e-6, 0, 0.0, "failed"),
        (1.009, 0.009, 0.001, "passed"),
        (0.991, 0.009, 0.001, "failed"),  # the bias has a sign
        (1.0, 0.009, 0.001, "failed"),
        (1.011, 0.011, 0.001, "not enforced"),
        (0.989, -0.011, 0.001, "not enforced"),
        (1.04, 0.04, 0.05, "passed"),  # over 1%, but within the standard error
    ],
)
def test_the_rule(measured, bias, error, expected):
    found = Comparison(measured=measured, analytical=1, filter_bias=bias, standard_error=error)
    assert ("not enforced" if found.caveats else "passed" if found.agrees else "failed") == expected


@both
def test_a_crude_filter_is_not_forgiven(job):
    result = job(CHEAP.replace({"channel.taps": 1}))
    assert result.verdict == "not enforced"
    assert "channel.taps" in result.caveats[0]


def test_the_plain_check_fails_on_a_crude_filter():
    result = run(CHEAP.replace({"channel.taps": 1}))
    assert result.mse > 4 * result.prediction.mse
    assert not check(result.measurement, result.prediction)


@both
def test_a_fault_in_the_waveform_fails(job, monkeypatch):
    work = blocks.Combiner.work
    monkeypatch.setattr(blocks.Combiner, "work", lambda self, y: 1.1 * work(self, y))
    assert job(CHEAP).verdict == "failed"


@both
@pytest.mark.parametrize(("snr_db", "caveat"), [(80, False), (110, True)])
def test_rounding_is_judged_alike(job, snr_db, caveat):
    caveats = job(CHEAP.replace({"snr_db": snr_db, "channel.taps": 32, "ofdm.cp": 24})).caveats
    assert any("rounding of complex64" in text for text in caveats) == caveat


@both
def test_an_mse_near_that_of_sending_nothing_is_warned_of(job):
    with pytest.warns(ResultWarning, match="sending nothing: 5 of 5 users .* raise snr_db"):
        result = job(CHEAP.replace(snr_db=-30))
    assert result.verdict == "passed"
    assert list(result.as_dict()["warnings"]) == list(result.warnings) != []
    assert job(CHEAP).warnings == ()


def test_a_warning_points_at_the_users_own_line():
    with pytest.warns(ModelWarning, match="takes no notice") as caught:
        run(CHEAP.replace({"control.travel_price": 0.1}))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_move_that_lost_is_warned_of():
    def huddle(problem, *, start, effort, rng):
        return design_at(problem, [[0, 0], [0.01, 0], [0, 0.01], [0.01, 0.01]])

    scenario = CHEAP.replace({"array.min_spacing": 0, "control.effort": 0.1})
    with pytest.warns(ResultWarning, match=r"lost \d+\.\d+ dB against the fixed antennas"):
        assert run(scenario.replace({"control.scheme": huddle})).verdict == "passed"
    assert run(scenario.replace({"control.scheme": "joint"})).warnings == ()

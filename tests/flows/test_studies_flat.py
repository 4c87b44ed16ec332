"""Trials on one subcarrier go in blocks, and are still the trials that they would be alone."""

import json

import numpy as np
import pytest
from scipy.special import exp1

from ofdmfas import InputError, flows
from ofdmfas.flows import Study, plots, sweep
from ofdmfas.flows.studies.plan import make_plan
from ofdmfas.optimize import solve

FLAT = {"ofdm.subcarriers": 1}
ALONE = FLAT | {"channel.users": 1, "array.antennas": 1}
PORTS = ALONE | {"array.region": [2, 0], "array.ports": 30, "channel.model": "jakes"}
UNEQUAL = {"snr_db": [0, 10, 20], "weights": [1, -2, 0.5], "channel.path_loss_db": [9, 0, 3]}
CASES = {
    "fpa": (FLAT, "fpa"),
    "unequal users": (FLAT | UNEQUAL | {"channel.users": 3, "seed": 5}, "corners"),
    "rayleigh": (FLAT | {"channel.model": "rayleigh", "ofdm.cp": 0, "array.antennas": 8}, "ula"),
    "ports": (PORTS, "joint"),
    "ports for three": (PORTS | UNEQUAL | {"channel.users": 3, "channel.model": "random"}, "joint"),
    "independent ports": (ALONE | {"channel.model": "rayleigh"}, "joint"),
}


def case_of(keys, scheme):
    [case] = make_plan(Study(keys, schemes=scheme)).cases
    return case


@pytest.mark.parametrize(("keys", "scheme"), CASES.values(), ids=CASES)
def test_a_trial_in_a_block_is_the_one_that_optimize_gives(keys, scheme):
    seen = []
    assert case_of(keys, scheme).flat
    sweep(Study(keys, schemes=scheme, metrics=lambda t: seen.append(t), trials=12), jobs=1)
    for number, trial in enumerate(seen):
        alone = flows.optimize(keys | {"control.scheme": scheme, "trial": number})
        assert trial.mse == pytest.approx(alone.mse, rel=1e-5)
        assert alone.problem.mse(trial.design) == pytest.approx(trial.mse, rel=1e-9)
        assert trial.problem.mse(alone.design) == alone.mse
        assert np.array_equal(trial.design.positions, alone.design.positions)
    assert trial.solution.lower_bound <= trial.solution.mse == trial.mse
    assert trial.travel == (np.hypot(*trial.design.positions[0]) if scheme == "joint" else 0)


@pytest.mark.parametrize(("keys", "scheme"), CASES.values(), ids=CASES)
def test_the_other_trials_of_its_block_change_no_bit_of_it(keys, scheme):
    case, rng = case_of(keys, scheme), np.random.default_rng(0)
    whole = [found.measures.mse for found in case.measure(range(450))]
    for size in (1, 2, 7, 33):
        some = rng.choice(450, size, replace=False).tolist()
        assert [found.measures.mse for found in case.measure(some)] == [whole[n] for n in some]


@pytest.mark.parametrize(
    "keys",
    [
        {"interference.sources": 1},
        {"impairments.adc_bits": 3},
        {"ofdm.cp": 2},
        {"control.angle_error": 0.1},
        {"channel.users": 20},
        {"channel.model": "cdl-c"},
    ],
)
def test_what_a_block_does_not_follow_goes_alone(keys):
    assert not case_of(FLAT | keys, "fpa").flat


def test_the_mean_on_rayleigh_fading_is_the_closed_form_and_no_deep_fade_fails():
    keys = ALONE | {"channel.paths": 1}
    [row] = sweep(Study(keys, schemes="fpa", trials=5000), jobs=1).summary
    assert row["mse_low"] < np.exp(0.1) * exp1(0.1) / 10 < row["mse_high"]
    trials = sweep(Study(keys, schemes="fpa", trials=5000), jobs=1).to_frame()
    deepest = keys | {"trial": int(trials.mse.idxmax()), "control.scheme": "fpa"}
    with pytest.warns(match="nothing"):
        assert flows.optimize(deepest).mse == pytest.approx(trials.mse.max(), rel=1e-9)
    assert trials.mse.max() > 1 / (1 + 10 * 1e-3)


def test_a_study_grows_to_the_same_bytes_and_a_failed_metric_fails_its_trial_alone(tmp_path):
    study = Study(
        PORTS, grid={"snr_db": [0, 5]}, metrics={"m": lambda t: 1 / (t.scenario.trial - 7)}
    )
    whole = sweep(study, out=tmp_path / "whole", trials=600, jobs=1)
    sweep(study, out=tmp_path / "grown", trials=77, jobs=1)
    assert sweep(study, out=tmp_path / "grown", trials=600, jobs=1).computed == 2 * (600 - 76)
    assert [failure["trial"] for failure in whole.failures] == [7, 7]
    for name in ("results.csv", "summary.csv"):
        assert (tmp_path / "whole" / name).read_bytes() == (tmp_path / "grown" / name).read_bytes()
    details = [json.loads(line) for line in (tmp_path / "grown/details.jsonl").open()]
    assert [one["trace"]["mse"][-1] for one in details] == whole.to_frame().mse.dropna().tolist()


def test_a_sweep_with_no_folder_writes_nothing_and_gives_the_table_of_one_with(
    tmp_path, monkeypatch
):
    import pandas

    study = Study(
        {"ofdm.subcarriers": 8, "run.symbols": 150, "channel.users": 2},
        each={"snr_db": [0, 10], "array.region": [[2, 1]]},
        schemes="fpa",
        methods=["formula", "waveform"],
        trials=2,
    )
    monkeypatch.chdir(tmp_path)
    result = sweep(study, jobs=1)
    assert plots.study(result).axes
    assert not [*tmp_path.iterdir()]
    with pytest.raises(InputError, match="no out kept no travel"):
        plots.study(result, metric="travel")
    sweep(study, out="kept", jobs=1)
    stored = pandas.read_csv("kept/results.csv")
    frame = result.to_frame().astype({"value": str})
    pandas.testing.assert_frame_equal(frame, stored, rtol=1e-12)


@pytest.mark.parametrize("trial", range(3))
def test_joint_on_one_subcarrier_finds_the_best_of_all_layouts_of_ports(trial):
    problem = flows.problem(FLAT | {"array.ports": 6, "array.antennas": 3, "trial": trial})
    every = solve(problem, "joint", effort=3)  # which rates all 7,140
    assert solve(problem, "joint").mse <= 1.01 * every.mse

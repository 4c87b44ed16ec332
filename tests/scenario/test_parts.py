"""A stranger's part of each kind, through every entry point."""

import json

import numpy as np
import oracles
import parts
import pytest

from ofdmfas import (
    InputError,
    ModelWarning,
    Numerology,
    Problem,
    Region,
    ResultWarning,
    Sites,
    blocks,
    flows,
    random_paths,
)
from ofdmfas.abc import Stage
from ofdmfas.flows.cli import main
from ofdmfas.model.travel import shortest_trip
from ofdmfas.optimize import design_at, solve

SMALL = flows.Scenario(
    {
        "channel": {"users": 3, "max_delay": 3},
        "array.antennas": 3,
        "ofdm": {"subcarriers": 32, "guard": 1},
    },
    snr_db=20,
    control={"effort": 0.05},
    run={"symbols": 200, "baseline": False},
)
GRID, DATA = SMALL.ofdm, np.random.default_rng(0).standard_normal((3, 4000))
quietly = pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")


def on_the_ring(design):
    return np.allclose(np.hypot(*design.positions.T), 1.2)


def under_the_mask(design, grid=GRID):
    usage = abs(design.b.T) / 10 / parts.mask_of(grid.indices)
    return usage.max() < 1 + 1e-6 and usage[grid.indices >= 3].max() > 0.99


def in_order(design):
    return np.allclose(design.positions[:, 1], [-1, 0, 1])


KINDS = {
    "aperture": ({"array.region": parts.Ring()}, on_the_ring),
    "ordered aperture": ({"array.region": parts.Rails}, in_order),
    "power limit": ({"control.power": parts.Mask()}, under_the_mask),
    "stage": ({"impairments.stages": parts.IQImbalance}, None),
    "channel": ({"channel.model": parts.nearby}, None),
    "estimator": ({"control.estimator": parts.Memory}, None),
    "scheme": ({"control.scheme": parts.anywhere}, None),
}
KINDS["all"] = (
    {
        key: part
        for name, (keys, _) in KINDS.items()
        if name != "ordered aperture"
        for key, part in keys.items()
    },
    lambda design: on_the_ring(design) and under_the_mask(design),
)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("kind", KINDS)
def test_a_part_is_heeded_by_optimize_run_aggregate_and_a_study(kind, tmp_path, request):
    if kind != "all":  # once is enough
        request.getfixturevalue("no_overview")
    keys, holds = KINDS[kind]
    scenario, in_the_loop_alone = SMALL.replace(keys), kind in ("stage", "estimator")
    solution, result = flows.optimize(scenario), flows.run(scenario)
    assert (solution.mse == flows.optimize(SMALL).mse) == in_the_loop_alone
    assert result.mse != flows.run(SMALL).mse
    assert result.verdict == ("not enforced" if "impairments.stages" in keys else "passed")
    json.dumps(result.as_dict())
    with flows.Link(scenario) as link:
        mean = link(DATA)
    assert mean.verdict == result.verdict
    assert mean.rms_error < 0.4 * DATA.mean(0).std()
    designs = [solution.design, result.design, link.design]
    assert not holds or all(map(holds, designs))
    study = flows.Study(scenario, methods=["formula", "waveform"], trials=1)
    rows = flows.sweep(study, out=tmp_path, jobs=1).summary
    assert [row["mse"] for row in rows] == [solution.mse, result.mse]
    assert flows.sweep(study, out=tmp_path, jobs=1).computed == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_joint_on_a_ring_is_as_good_as_a_fine_grid_of_all_layouts(seed):
    paths, ring = random_paths(seed, users=3, max_delay=2), parts.Ring()
    problem = Problem(paths, antennas=2, region=ring, numerology=Numerology(subcarriers=4))
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    layouts = (ring.at([a, b]) for a in angles for b in angles[angles > a])
    best = min(problem.mse(design_at(problem, r, restarts=4)) for r in filter(ring.allows, layouts))
    assert problem.region is ring
    assert solve(problem, effort=0.1).mse < 1.001 * best


@pytest.mark.parametrize("scheme", ["fpa", "pso", "random", "tci", "joint"])
@pytest.mark.parametrize("region", [parts.Ring(), Sites(np.mgrid[:4, :2].reshape(2, -1).T)])
def test_schemes_keep_to_an_aperture_and_a_mask(scheme, region):
    keys = {"array.region": region, "control.power": parts.Mask, "control.scheme": scheme}
    design = flows.optimize(SMALL.replace(keys)).design
    assert region.allows(design.positions)
    assert (abs(design.b.T) / 10 / parts.mask_of(GRID.indices)).max() < 1 + 1e-9


def test_antennas_are_renumbered_for_a_short_trip_only_where_the_aperture_allows():
    start, goal = np.array([[-2.0, -1], [2, 0]]), np.array([[2.0, -1], [-2, 0]])
    assert shortest_trip(start, goal, Region(5)).tolist() == [1, 0]
    assert shortest_trip(start, goal, parts.Rails()).tolist() == [0, 1]


def test_a_subclass_of_region_that_allows_less_is_heeded():
    class Right(Region):
        def allows(self, positions):
            return super().allows(positions) and np.min(positions, 0)[0] >= 0

        def project(self, positions):
            return self.frame.project(np.maximum(positions, [0.6, -9]))

        def sample(self, antennas, rng):
            while not self.allows(r := self.frame.sample(antennas, rng)):
                pass
            return r

    design = solve(Problem(random_paths(0), antennas=2, region=Right()), effort=0.05).design
    assert design.positions[:, 0].min() >= 0


def test_a_mask_on_a_wide_band_sees_its_own_subcarriers_with_or_without_the_keyword():
    grid = Numerology(subcarriers=160, guard=7, nulls=[0])
    active = grid.indices[grid.active]

    class ByRow:
        def usage(self, b):
            return parts.Mask().usage(b, active)

        def precoders(self, gain, blur=0.0):
            return parts.Mask().precoders(gain, blur, active)

    paths = random_paths(0, users=2)
    for limit in (parts.Mask(), ByRow()):
        problem = Problem(paths, power=100, antennas=2, numerology=grid, limit=limit)
        found = solve(problem, effort=0.02)
        d = found.design
        assert under_the_mask(d, grid)
        assert found.mse == pytest.approx(oracles.mse(paths, d.positions, d.b, d.w, grid.active))
        assert found.mse < solve(problem, "orthogonal").mse


def test_an_iq_imbalance_adds_the_error_of_its_image():
    """With flat, real gains the image of a sum of K unit symbols has the power leak^2 K."""
    paths = random_paths(0, users=3, paths=1, max_delay=0)
    flat = type(paths)(gain=np.ones((3, 1)), delay=0, direction=0)
    keys = {"control": {"csi": "perfect", "scheme": "fpa"}, "snr_db": 50, "ofdm.guard": 0}
    for leak in (0.03, 0.1):
        scenario = SMALL.replace(
            keys, impairments={"stages": parts.IQImbalance}, stage={"leak": leak}
        )
        result = flows.run(scenario, paths=flat)
        assert result.unexplained == pytest.approx(3 * leak**2, rel=0.06)
    assert result.caveats == (
        "the stage IQImbalance declares no distortion, so the formula leaves it out",
    )


def test_a_stages_draw_follows_the_seed_and_each_served_user():
    seen = []

    class Gains(Stage):
        place = "transmitter"

        def draw(self, rng, size):
            return rng.uniform(0.8, 1, size)

        def block(self, context):
            seen.append(context.drawn.tolist())
            return blocks.Gain(context.drawn)

    scenario = SMALL.replace(impairments={"stages": [Gains, Gains]}, control={"scheme": "fpa"})
    with flows.Link(scenario) as link:
        link(DATA)
        link(DATA[:2], users=[2, 0])
    flows.build_loop(scenario.replace(trial=1))
    first, second, served, _, other_trial, _ = seen
    assert served == [first[2], first[0]]
    assert second != first != other_trial


@pytest.mark.slow
def test_a_schemes_own_b_and_w_are_used_or_said_to_be_refitted(tmp_path):
    scenario = SMALL.replace(control={"scheme": parts.timid})
    by_formula = flows.optimize(scenario).mse
    with pytest.warns(ResultWarning, match="the b and w of timid were refitted"):
        result = flows.run(scenario)
    assert result.as_dict()["refitted"]
    assert result.mse < by_formula / 10
    with pytest.warns(ResultWarning, match="refitted"):
        assert "refitted" in flows.aggregate(DATA, scenario=scenario).warnings[0]
    study = flows.Study(scenario, methods="waveform", trials=1)
    assert "timid are refitted" in str(flows.sweep(study, out=tmp_path, jobs=1))
    assert json.loads((tmp_path / "details.jsonl").read_text())["refitted"]
    own = flows.run(scenario.replace(control={"refit": False}))
    assert (own.refitted, own.warnings) == (False, ())
    assert own.mse == pytest.approx(by_formula, rel=0.1)
    converged = flows.run(SMALL.replace(control={"scheme": parts.anywhere}))
    assert (converged.refitted, converged.warnings) == (True, ())
    assert "b and w refitted" in str(converged)


@pytest.mark.slow
def test_the_command_line_sweeps_a_stages_field_and_reports_on_a_ring(tmp_path, capsys):
    file = oracles.ROOT / "tests" / "parts.py"
    keys = [f"impairments.stages={file}:IQImbalance", f"array.region={file}:Ring"]
    keys += [f"control.power={file}:Mask", "control.effort=0.02", "run.symbols=100"]
    flags = [f"--set={key}" for key in keys]
    assert main(["run", *flags, "--set=stage.leak=0.2", "--json", f"--out={tmp_path}/run"]) == 0
    stored = json.loads(capsys.readouterr().out)["scenario"]
    assert stored["impairments"]["stages"] == ["IQImbalance(leak=0.2)"]
    (study := tmp_path / "study.toml").write_text('trials = 1\nmethods = "waveform"\n')
    assert (
        main(["sweep", str(study), *flags, "--set=stage.leak=[0,0.2]", f"--out={tmp_path}/s"]) == 0
    )
    rows = np.genfromtxt(tmp_path / "s/results.csv", delimiter=",", names=True)
    assert rows["mse"][1] > 1.3 * rows["mse"][0]


class Nowhere(parts.Rails):
    def allows(self, positions):
        return False


class Misplaced(parts.IQImbalance):
    place = "rx"


class Miscounted(parts.IQImbalance):
    def draw(self, rng, size):
        return 1.0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"array.region": object()}, "allows, project, sample and can_move"),
        ({"array.region": Nowhere}, "Nowhere.sample must give 3 positions"),
        ({"array": {"region": parts.Ring, "ports": 4}}, "leave out array.ports"),
        (
            {"array.region": parts.Ring, "control.scheme": "mm"},
            "an aperture of your own; use joint",
        ),
        ({"array.region": parts.Ring, "control.scheme": "eas"}, "use joint"),
        ({"control.power": parts.Ring}, "usage"),
        ({"impairments.stages": blocks.Noise}, "subclasses of ofdmfas.abc.Stage"),
        ({"impairments.stages": Stage}, "needs a method block"),
        ({"impairments.stages": Misplaced}, "cannot be 'rx'"),
        ({"impairments.stages": Miscounted}, "draw must give 3 rows"),
        ({"impairments.stages": parts.IQImbalance, "stage.leek": 1}, "did you mean 'leak'"),
        ({"stage.leak": 1}, "give impairments.stages"),
    ],
)
def test_a_part_that_cannot_serve_is_refused_before_the_run(keys, cause):
    with pytest.raises(InputError, match=cause):
        flows.build_loop(SMALL.replace(keys)).start()


THROUGH = SMALL.replace({"channel.max_delay": 8.0, "control.scheme": "fpa", "run.symbols": 700})


@pytest.mark.slow
def test_a_link_stays_on_one_radio_through_redraws_and_subsets():
    radio = parts.Cables()
    with flows.Link(THROUGH, radio=radio) as link:
        results = [link(DATA), link(DATA + 1, "sum")]
        link.redraw()
        results.append(link(DATA))
        before = len(radio.sent)
        results.append(link(np.tile(DATA[:2], 6), users=[2, 0]))
    assert radio.events == ["start", "close"]
    assert not radio.sent[before].any()
    assert (np.sum(radio.sent[before + 1 :], axis=0) > 0).tolist() == [True, False, True]
    for result in results:
        assert result.rms_error < 0.15 * result.exact.std()
        assert result.mse_analytical == pytest.approx(result.mse_measured, rel=0.25)
        assert result.verdict == "not enforced"
    once = flows.aggregate(DATA, scenario=THROUGH, radio=parts.Cables())
    assert once.mse_measured == results[0].mse_measured


@pytest.mark.slow
def test_a_study_goes_through_one_radio_and_is_never_mixed_with_a_simulated_one(tmp_path):
    radio = parts.Cables()
    study = flows.Study(
        THROUGH, grid={"radio.level_dbfs": [-25, -15]}, methods="waveform", trials=2
    )
    low, high = flows.sweep(study, out=tmp_path, radio=radio).summary
    assert radio.events == ["start", "close"]
    assert (low["failed"], high["failed"]) == (0, 0)
    assert low["mse_analytical"] == pytest.approx(10 * high["mse_analytical"], rel=0.1)
    assert high["mse"] < low["mse"] < 1.2 * low["mse_analytical"]
    assert flows.sweep(study, out=tmp_path, radio=radio).computed == 0
    assert flows.sweep(study, out=tmp_path, jobs=1).computed == 4
    for wrong in ({"methods": "formula"}, {"grid": {"impairments.adc_bits": [4]}}):
        with pytest.raises(InputError, match="a radio"):
            flows.sweep(study.replace(**wrong), out=tmp_path, radio=radio)
    with pytest.warns(ModelWarning, match="takes the place of the stage IQImbalance"):
        flows.build_loop({"impairments.stages": parts.IQImbalance}, radio=radio)

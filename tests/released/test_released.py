"""What each release stored still opens whole, and the last one's programs still run."""

import ast
import json
import runpy
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest
from manual import PAGES, program_of
from truths import crystals_of

from ofdmfas import Flowgraph, Numerology, Paths, blocks, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import Recording
from ofdmfas.scenario.scenario import flatten

HERE = Path(__file__).parent
digests = runpy.run_path(str(HERE / "digests.py"))["digests"]
GRID = Numerology(subcarriers=16, cp=12, guard=1)


@pytest.fixture(params=sorted(HERE.glob("[0-9]*")), ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


def stored(release, name):
    return json.loads((release / name).read_text())


@pytest.mark.parametrize(("name", "rounding"), [("run/rx", 1e-5), ("archive.sigmf", 1e-3)])
def test_captures_open_whole_and_replay(release, name, rounding):
    recording, result = Recording(release / name), stored(release, "run/result.json")
    assert recording.notes == ()
    assert recording.spec.numerology == GRID
    assert recording.read().shape == (70 * 56, 2)
    assert recording.sums().shape == (70, 16)
    assert recording.tags()["pilot"].sum() == result["pilot_symbols"]
    last_w = [update.values["w"] for update in recording.updates() if "w" in update.values][-1]
    assert last_w == pytest.approx(np.array(result["w"]) @ [1, 1j])
    assert flows.replay(recording).mse == pytest.approx(result["mse_measured"], rel=rounding)


def test_a_capture_can_be_estimated(release):
    source, result = blocks.SigMFSource(release / "run/rx"), stored(release, "run/result.json")
    power = (abs(source.recording.pilots()) ** 2).max(1)
    assert power == pytest.approx([10**1.5, 100])
    estimator, fg = blocks.Estimator(power=power), Flowgraph()
    fg.connect(source, blocks.Demodulator(), estimator)
    fg.control(source, r=estimator, sounding=estimator, cfo=estimator)
    fg.run()
    paths = Paths(**result["paths"] | {"gain": np.array(result["paths"]["gain"]) @ [1, 1j]})
    r = np.array(result["positions"])
    h = paths.response(r, GRID)
    assert (abs(estimator.estimate.response(r, 70) - h) ** 2).sum() < 1e-2 * (abs(h) ** 2).sum()


def test_a_scenario_and_a_result_give_the_same_keys_and_channel(release):
    result = stored(release, "run/result.json")
    for scenario in (
        flows.load_scenario(release / "scenario.toml"),
        flows.Scenario(result["scenario"]),
    ):
        keys = flatten(json.loads(json.dumps(scenario.as_dict())))
        assert {key: keys[key] for key in flatten(result["scenario"])} == flatten(
            result["scenario"]
        )
        gain = flows.problem(scenario).paths.gain
        assert gain == pytest.approx(np.array(result["paths"]["gain"]) @ [1, 1j])
    assert result.keys() <= flows.run(scenario).as_dict().keys()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("study", ["study", "study-on-paths"])
def test_a_finished_study_opens_with_every_row_and_computes_nothing(release, study):
    files = [release / study / name for name in ("results.csv", "journal.jsonl")]
    before = [file.read_bytes() for file in files]
    assert flows.sweep(release / f"{study}.toml", out=release / study, jobs=1).computed == 0
    assert [file.read_bytes() for file in files] == before


def test_a_field_added_to_numerology_leaves_captures_readable(release, monkeypatch):
    @attrs.frozen(kw_only=True)
    class Later(Numerology):
        novelty: tuple = ()

    monkeypatch.setattr("ofdmfas.io.sigmf.extension.Numerology", Later)
    assert Recording(release / "run/rx").spec.numerology == Later(subcarriers=16, cp=12, guard=1)


def since(name):
    """That file of each release that recorded one."""
    return sorted(HERE.glob(f"[0-9]*/{name}"))


@pytest.mark.parametrize("file", since("hardware.toml"), ids=lambda file: file.parent.name)
def test_a_run_with_cdl_ports_and_crystals_opens_whole(file):
    result, recording = (
        stored(file.parent, "hardware/result.json"),
        Recording(file.parent / "hardware/rx"),
    )
    assert recording.notes == ()
    assert flows.info(recording)["ports"] == 12
    assert recording.spec.metadata["pilot_plan"] == "tdm"
    assert recording.tags()["call"].sum() == 2 * 3
    assert flows.replay(recording).mse == pytest.approx(result["mse_measured"], rel=1e-5)
    scenario = flows.load_scenario(file)
    assert scenario == flows.Scenario(result["scenario"])
    assert (
        flatten(result["scenario"]).items()
        <= {
            key: json.loads(json.dumps(value)) for key, value in flatten(scenario.as_dict()).items()
        }.items()
    )

    source, estimator, fg = (
        blocks.SigMFSource(recording),
        blocks.Estimator(),
        Flowgraph(),
    )
    fg.connect(source, blocks.Demodulator(), estimator)
    fg.control(source, r=estimator, sounding=estimator, cfo=estimator, clock_correction=estimator)
    fg.run()
    # The seed's crystals, found again from the pilots and the recorded corrections.
    assert estimator.estimate.clock_correction.clock_ppm == pytest.approx(
        -crystals_of(scenario), abs=2
    )


@pytest.mark.parametrize("file", since("aggregation.json"), ids=lambda file: file.parent.name)
def test_an_aggregation_keeps_its_keys_and_its_answer(file, capsys):
    flags = ["--set=control.scheme=fpa", "--set=snr_db=30", "--json"]
    main(["aggregate", str(file.with_name("data.csv")), *flags])
    old, new = json.loads(file.read_text()), json.loads(capsys.readouterr().out)
    assert old.keys() <= new.keys()
    assert new["exact"] == old["exact"]
    assert new["mse_analytical"] == pytest.approx(old["mse_analytical"], rel=0.05)
    assert abs(new["mse_measured"] - old["mse_analytical"]) < 4 * old["standard_error"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("file", since("own_parts.py"), ids=lambda file: file.parent.name)
def test_a_study_of_a_users_own_parts_computes_nothing(file, tmp_path):
    folder = shutil.copytree(file.with_name("study-of-own-parts"), tmp_path / "study")
    before = (folder / "results.csv").read_bytes()
    upgraded = tmp_path / file.name  # as the changelog says
    upgraded.write_text(file.read_text().replace("stands_on", "constrain_positions"))
    assert flows.sweep(runpy.run_path(str(upgraded))["study"], out=folder, jobs=1).computed == 0
    assert (folder / "results.csv").read_bytes() == before


@pytest.mark.parametrize("file", since("digests.json"), ids=lambda file: file.parent.name)
def test_a_journal_still_knows_every_public_name(file):
    old, new = json.loads(file.read_text()), digests()
    kept = old.keys() & new.keys()
    assert len(kept) > 150
    assert [name for name in kept if new[name] != old[name]] == []


RUNS = [json.loads(row) for file in since("results.jsonl") for row in file.read_text().splitlines()]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ofdmfas.ModelWarning")
@pytest.mark.parametrize("old", RUNS)
def test_a_scenario_gives_the_released_result(old):
    """On another processor, rounding may lead the search to another layout."""
    as_then = {} if "mse_linear" in old else {"control.hardware": "ignored"}
    new = flows.run(old["scenario"] | as_then).as_dict()
    assert new["verdict"] == "passed"
    assert bool(new["sync_symbols"]) == bool(old["sync_symbols"])
    now = new["mse_measured"], new["mse_linear"], new["data_share"]
    then = old["mse_measured"], old.get("mse_linear", old["mse_analytical"]), old["data_share"]
    # Among interferers the layout is the best of a dozen random ones, which are drawn otherwise.
    assert now == pytest.approx(then, rel=0.25 if new["interferers"] else 0.05)


# As the changelog gives them.
UPGRADE_STEPS = [
    ("< 0.5 * everyone.mse_measured", "< everyone.mse_measured"),
    ("self.mixing @ x + noise", "self.mixing @ x + 0.08 * noise"),
]


def bygone_programs():
    """Those that today's manual still shows are run with it."""
    shown = {program_of(page) for page in PAGES}
    return [file for file in since("programs/page-*.py") if file.read_text("utf-8") not in shown]


@pytest.mark.slow
@pytest.mark.parametrize("program", bygone_programs(), ids=lambda file: file.stem)
def test_a_released_manuals_program_runs(program, scratch):
    text = program.read_text("utf-8")
    for step in UPGRADE_STEPS:
        text = text.replace(*step)
    (upgraded := scratch / program.name).write_text(text, "utf-8")
    runpy.run_path(str(upgraded), run_name="__main__")


@pytest.mark.parametrize("program", since("programs/*.py"), ids=lambda file: file.stem)
def test_all_that_a_released_program_imports_is_there(program):
    for node in ast.walk(ast.parse(program.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ofdmfas"):
            exec(ast.unparse(node), {})

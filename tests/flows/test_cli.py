import json
import os
import re
import subprocess
import sys
import tracemalloc

import numpy as np
import oracles
import pytest
import sigmf

from ofdmfas import InputError, blocks
from ofdmfas.flows import Scenario, build_loop, load_scenario
from ofdmfas.flows.cli import main
from ofdmfas.io import read_paths
from ofdmfas.scenario.loading import parse_settings

QUICK = ["--set", "control.effort=0.1", "--set", "run.symbols=300"]
CANYON = oracles.CHANNELS / "street_canyon.csv"


def complex_array(pairs):
    return np.array(pairs) @ [1, 1j]


@pytest.mark.slow
def test_the_default_run_prints_its_verdict_and_writes_nothing(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run"]) == 0
    printed = capsys.readouterr()
    for words in ("measured MSE", "analytical MSE", "passed", "fixed antennas"):
        assert words in printed.out
    assert "warning" not in printed.err
    assert not list(tmp_path.iterdir())


def test_optimize_prints_a_design_with_its_true_mse(capsys):
    file = oracles.CHANNELS / "random_00.csv"
    assert main(["optimize", "--paths", str(file), "--set", "control.scheme=mm", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    b, w = complex_array(found["b"]), complex_array(found["w"])
    assert found["mse"] == pytest.approx(oracles.mse(read_paths(file), found["positions"], b, w))
    assert found["seconds"] > 0


@pytest.mark.slow
def test_the_ray_traced_run_leaves_a_valid_capture_of_the_very_samples(capsys, tmp_path):
    command = ["run", "--paths", str(CANYON), "--set", "snr_db=90", *QUICK, "--out", str(tmp_path)]
    assert main([*command, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((tmp_path / "result.json").read_text())
    assert sum(printed[f"{kind}_symbols"] for kind in ("pilot", "listening", "data")) == 300

    loop = build_loop(Scenario(printed["scenario"]), paths=CANYON)
    loop.flowgraph.connect(loop.received, sink := blocks.VectorSink())
    loop.flowgraph.run(300)
    capture = sigmf.fromfile(tmp_path / "rx.sigmf-meta")
    capture.validate()
    assert np.array_equal(capture.read_samples(), sink.data.swapaxes(1, 2).reshape(-1, 4))

    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert main(command) == 2
    assert "already exists" in capsys.readouterr().err
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_a_failed_check_exits_1(capsys, monkeypatch):
    work = blocks.Combiner.work
    monkeypatch.setattr(blocks.Combiner, "work", lambda self, y: 1.1 * work(self, y))
    assert main(["run", *QUICK]) == 1
    assert "failed" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "cause"), [("ofdm.cp=3", "is needed"), ("ofdm.oversampling=1", "oversampling 1")]
)
def test_a_short_prefix_and_oversampling_1_are_warned_of_once_and_pass(capsys, setting, cause):
    assert main(["run", *QUICK, "--set", setting]) == 0
    printed = capsys.readouterr()
    assert "passed" in printed.out
    assert printed.err.count(cause) == 1


@pytest.mark.parametrize("command", ["run", "optimize"])
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("array.antennas=100", "fit"),
        ("snr_db=nan", "snr_db must be a finite number"),
        ("snr_db=[1,2]", "each of 5 users"),
        ("channel.users=0", "channel.users must be"),
        ("channel.users=2.5", "whole number"),
        ("ofdm.cp=-1", "ofdm.cp must be"),
        ("ofdm.subcariers=32", "did you mean 'ofdm.subcarriers'"),
        ("users=3", "did you mean 'channel.users'"),
        ("ofdm=3", "section"),
        ("control.scheme=jiont", "did you mean 'joint'"),
        ("control.tracking=2", "true or false"),
        ("array.region=[1,2,3]", "array.region must be"),
        ("snr_db", "KEY=VALUE"),
        ("version=2", "version"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(capsys, command, setting, cause):
    assert main([command, "--set", setting, "--json"]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err
    assert not printed.out


def test_a_run_too_short_for_data_is_refused_and_leaves_nothing(capsys, tmp_path):
    assert main(["run", "--set", "run.symbols=20", "--out", str(tmp_path / "out")]) == 2
    assert "run.symbols" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.*"))


def test_values_need_no_quotes():
    texts = ["a=mm", "b = 1e6", "c=False", "d=[2, .5]", "e=-5", "F='x'", "g=1e-3"]
    expected = {"a": "mm", "b": 10**6, "c": False, "d": [2, 0.5], "e": -5, "f": "x", "g": 1e-3}
    assert parse_settings(texts) == expected


def test_scenario_files(tmp_path):
    file = tmp_path / "s.toml"
    file.write_text("snr_db = 7\r\n[array]\r\nregion = [4, 2]\r\n", encoding="utf-16")
    scenario = load_scenario(file, changes={"snr_db": 3})
    assert (scenario.snr_db, scenario.region.width, scenario.region.height) == (3, 4, 2)
    assert Scenario(json.loads(json.dumps(scenario.as_dict()))) == scenario
    file.write_text('[Control]\nScheme = "MM"\nlatency = "3"')
    assert load_scenario(file) == Scenario(control={"scheme": "mm", "latency": 3})
    file.write_text("[array]\nantenas = 2")
    with pytest.raises(InputError, match=r"s\.toml: unknown key 'array\.antenas'"):
        load_scenario(file)


@pytest.mark.slow
def test_freshly_compiled_code_is_announced_and_rounds_as_cached_code_does(tmp_path):
    command = [sys.executable, "-m", "ofdmfas", "optimize", "--set", "control.scheme=fpa", "--json"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (subprocess.run(command, env=environment, capture_output=True) for _ in "12")
    assert [run.stderr.count(b"ofdmfas: compiling") for run in (fresh, cached)] == [1, 0]
    assert any(tmp_path.rglob("*.1.nbc"))
    assert list(tmp_path.rglob("*.2.nbc")) == []  # a kernel compiled again, for other types
    assert json.loads(fresh.stdout)["w"] == json.loads(cached.stdout)["w"]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ofdmfas", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "optimize" in done.stdout
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numba", "scipy", "matplotlib", "sigmf"}


@pytest.mark.filterwarnings("default")
def test_optimize_says_what_it_ignores(capsys):
    keys = ["control.scheme=fpa", "control.csi=perfect"]
    assert main(["optimize", *(f"--set={key}" for key in keys)]) == 0
    assert not capsys.readouterr().err
    keys += ["impairments.cfo=0.1", "control.layouts=2"]
    assert main(["optimize", *(f"--set={key}" for key in keys)]) == 0
    assert "no notice of control.layouts, impairments.cfo" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["run", "optimize"])
def test_too_large_a_channel_is_refused_before_it_is_drawn(capsys, command):
    main([command, "--set", "channel.users=0"])  # so that imports are not counted
    tracemalloc.start()
    status = main([command, "--set", "channel.users=1024", "--set", "channel.paths=4096"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (status, peak < 30e6) == (2, True)
    assert "over the limit" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
@pytest.mark.parametrize(
    ("arguments", "room", "file"),
    [
        ("aggregate {root}/examples/sensors.csv --out {out}/mean.csv", 10, "mean.csv"),
        ("run --out {out} --set run.symbols=50", 100_000, "rx"),
        ("run --out {out} --set run.symbols=2", 33_000, ".png"),
        ("sweep region-size --trials 1 --jobs 1 --out {out}", 100, "journal.jsonl"),
    ],
)
def test_a_full_disk_names_the_file(tmp_path, arguments, room, file):
    import resource

    words = arguments.format(root=oracles.ROOT, out=tmp_path).split()
    command = [sys.executable, "-m", "ofdmfas", *words]
    done = subprocess.run(
        [*command, "--set", "control.scheme=fpa", "--set", "control.csi=perfect"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert done.returncode == 2
    assert re.search(f"while writing {re.escape(str(tmp_path))}/\\w*{file}", done.stderr), (
        done.stderr
    )

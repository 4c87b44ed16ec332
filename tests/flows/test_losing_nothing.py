"""A run that is refused, fails or is interrupted costs neither a result nor memory."""

import functools
import json
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import attrs
import numpy as np
import pytest

from ofdmfas import (
    Block,
    BlockError,
    Flowgraph,
    InputError,
    ResultWarning,
    blocks,
    flows,
    random_paths,
    stream,
)
from ofdmfas.flows.cli import main
from ofdmfas.scenario.wiring import draw_and_build

QUICK = {"control.scheme": "fpa", "run.symbols": 120}


def contents(folder):
    return {
        file.relative_to(folder): file.is_file() and file.read_bytes() for file in folder.rglob("*")
    }


@pytest.fixture
def earlier(tmp_path):
    for name in ("result.json", "report.html", "rx.sigmf-data", "rx.sigmf-meta", "rx.sums"):
        (tmp_path / name).write_text(f"the earlier {name}")
    return tmp_path


def late_refusal(problem, *, start, effort, rng):
    raise InputError("not for me")


def test_a_scheme_that_cannot_serve_is_refused_before_the_first_tick(earlier, capsys):
    before = contents(earlier)
    keys = ["--set=control.scheme=mm", "--set=array.coupling=dipole"]
    assert main(["run", f"--out={earlier}", "--overwrite", *keys]) == 2
    error = capsys.readouterr().err
    assert "needs plane waves" in error
    assert "tick" not in error
    assert contents(earlier) == before


def test_a_refusal_during_the_run_leaves_the_folder_as_it_was(earlier):
    before = contents(earlier)
    for folder in (earlier, earlier / "new"):
        with pytest.raises(BlockError, match="not for me"):
            flows.run({"control.scheme": late_refusal}, out=folder, overwrite=True)
        assert contents(earlier) == before


class CtrlC(Block):
    inputs = stream()
    presses, at = 1, 300

    def work(self, x):
        while self.presses and self.tick >= self.at:
            self.presses -= 1
            signal.raise_signal(signal.SIGINT)


@pytest.fixture
def pressing(monkeypatch):
    """Every loop gets a block that presses Ctrl-C, with the handler of an ordinary program."""

    def tapped(*arguments, **options):
        loop, truth = draw_and_build(*arguments, **options)
        loop.flowgraph.connect(loop.aggregator, CtrlC())
        return loop, truth

    monkeypatch.setattr("ofdmfas.flows.running.draw_and_build", tapped)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.usefixtures("pressing")
@pytest.mark.parametrize("more", ["control.effort=0.05", "impairments.crystal_ppm=5"])
def test_ctrl_c_gives_the_result_so_far(tmp_path, capsys, more):
    keys = ["--set=run.symbols=1e9", "--set=run.chunk=50", f"--set={more}"]
    assert main(["run", *keys, f"--out={tmp_path}", "--json"]) == 130
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert 300 <= (symbols := result["scenario"]["run"]["symbols"]) < 700
    assert f"the first {symbols} symbols" in printed.err
    assert flows.replay(tmp_path / "rx").mse == pytest.approx(result["mse_measured"], rel=1e-4)


@pytest.mark.usefixtures("pressing")
@pytest.mark.parametrize(
    ("presses", "at", "has_result"), [(1, 300, True), (2, 300, False), (1, 0, False)]
)
def test_a_program_is_interrupted_too(monkeypatch, presses, at, has_result):
    monkeypatch.setattr(CtrlC, "presses", presses)
    monkeypatch.setattr(CtrlC, "at", at)
    with pytest.raises(KeyboardInterrupt) as stop:
        flows.run({**QUICK, "run": {"symbols": 10**9, "chunk": 50}})
    assert hasattr(stop.value, "result") == has_result
    assert not has_result or stop.value.result.verdict == "passed"


BIG = {"channel.users": 256, "ofdm.subcarriers": 4096}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({**BIG, "channel.model": "cdl-c", "run.symbols": 1000}, "must be at least 1286"),
        ({**BIG, "channel.model": "cdl-c", "control.sync": True}, "must be at least"),
        ({**BIG, "channel.model": "cdl-c", "impairments.antenna_speed": 1e-3}, "must be at least"),
        ({**BIG, "channel.model": "cdl-c", "control.csi": "perfect"}, "over the limit"),
        ({**BIG, "channel.model": "isotropic"}, "over the limit"),
        (
            {"channel": {"users": 100, "max_delay": 60000}, "ofdm.subcarriers": 2048},
            "over the limit",
        ),
        ({"channel": {"users": 1024, "paths": 4096}, "ofdm.subcarriers": 16}, "over the limit"),
    ],
)
@pytest.mark.slow
def test_a_refusal_comes_before_the_large_arrays(keys, cause):
    """Each would take from 0.8 to 2 GB if its blocks started."""
    flows.build_loop(QUICK)  # for the imports
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            flows.run(keys)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


LAUNCHED = """
import sys, threading
from ofdmfas import Block, Flowgraph, Spec, stream

ended, log = threading.Event(), open("log", "w")

class Source(Block):
    outputs = stream()
    def describe(self, specs):
        return Spec({}, dtype=float)
    def work(self):
        return [] if sys.argv[1] == "ends" else 1 / 0
    def close(self):
        ended.set()

fg = Flowgraph()
fg.connect(Source())
run = fg.launch()
ended.wait()
if sys.argv[1] == "is waited for":
    try:
        run.wait()
    except RuntimeError:
        pass
log.write("never flushed by hand")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("fate", "status"), [("ends", 0), ("fails", 1), ("is waited for", 0)])
def test_a_launched_run_that_fails_unseen_fails_the_program(tmp_path, fate, status):
    command = [sys.executable, "-c", LAUNCHED, fate]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "ZeroDivisionError" in done.stderr) == (status, bool(status))
    assert (tmp_path / "log").read_text() == "never flushed by hand"


@pytest.mark.usefixtures("pressing")
def test_ctrl_c_never_replaces_a_finished_run(earlier):
    before = {file: file.read_bytes() for file in earlier.iterdir()}
    endless = QUICK | {"run.symbols": 10**9, "run.chunk": 50}
    with pytest.warns(ResultWarning, match="earlier run stays"), pytest.raises(KeyboardInterrupt):
        flows.run(endless, out=earlier, overwrite=True)
    assert {file: file.read_bytes() for file in before} == before
    assert 200 < json.loads((earlier / "unfinished/result.json").read_text())["data_symbols"] < 700


def recording(sink):
    fg = Flowgraph()
    fg.connect(blocks.SymbolSource(), blocks.Modulator(), sink)
    return fg


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_writer_is_refused_while_the_first_is_at_work(tmp_path, overwrite):
    def second(call):
        with pytest.raises(InputError, match="being written by another run"):
            call()
        refused.append(call)

    class Rival(blocks.Probe):
        def start(self):
            second(lambda: flows.run(QUICK, out=tmp_path / "run", overwrite=overwrite))
            raise KeyboardInterrupt

    def rival(values):
        if list(tmp_path.glob(".*o.npy")) and len(refused) < 2:
            second(lambda: flows.aggregate([[1, 2]], out=tmp_path / "o.npy", overwrite=overwrite))
        return values

    refused, loop = [], flows.build_loop(QUICK)
    loop.flowgraph.connect(loop.aggregator, Rival())
    with pytest.raises(KeyboardInterrupt):
        flows.run(loop, out=tmp_path / "run", overwrite=overwrite)
    function, keys = flows.Function(rival, lambda total: total), {"control.scheme": "fpa"}
    flows.aggregate([[1, 2], [3, 5]], function, scenario=keys, out=tmp_path / "o.npy")
    for sink in (blocks.SigMFSink, blocks.FileSink):
        with recording(sink(tmp_path / "x")).start():
            second(recording(sink(tmp_path / "x", overwrite=overwrite)).start)
    assert len(refused) == 4


@pytest.mark.parametrize("name", ["in.csv", "in.npy"])
def test_an_output_that_is_the_input_is_refused_under_any_name(tmp_path, name, capsys):
    file, link = tmp_path / name, tmp_path / f"link-{name}"
    np.save(file, np.eye(3)) if name.endswith("npy") else file.write_text("1,2,4\n3,4,9\n")
    link.symlink_to(file)
    before = file.read_bytes()
    assert main(["aggregate", str(link), "--out", str(file), "--overwrite"]) == 2
    assert "is an input" in capsys.readouterr().err
    with pytest.raises(InputError, match="is an input"):
        flows.aggregate(file, out=file, overwrite=True)
    assert file.read_bytes() == before


@pytest.mark.usefixtures("no_overview")
@pytest.mark.parametrize("remembers", [False, True])
def test_an_edit_to_a_file_that_a_model_reads_is_noticed(tmp_path, remembers):
    def swept(out="study"):
        read = functools.cache(Path.read_text) if remembers else Path.read_text

        def model(rng, *, users, numerology):
            paths = random_paths(rng, users=users)
            return attrs.evolve(paths, gain=paths.gain * float(read(Path(name))))

        study = flows.Study({"channel.model": model}, schemes=["fpa"], trials=2)
        result = flows.sweep(study, out=tmp_path / out, jobs=1)
        return result.computed, result.summary[0]["mse"]

    (file := Path(name := str(tmp_path / "gain.txt"))).write_text("1.0")
    first = swept()
    assert swept() == (0, first[1])
    file.write_text("0.1")
    assert swept() == swept("new")
    assert swept()[0] == 0
    file.write_text("1.0")
    assert swept() == (0, first[1])

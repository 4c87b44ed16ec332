"""A run that is refused, fails or is interrupted costs neither a result nor memory."""

import json
import signal
import subprocess
import sys
import tracemalloc

import pytest

from ofdmfas import Block, BlockError, InputError, flows, stream
from ofdmfas.flows.cli import main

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
        loop = flows.build_loop(*arguments, **options)
        loop.flowgraph.connect(loop.aggregator, CtrlC())
        return loop

    monkeypatch.setattr("ofdmfas.flows.running.build_loop", tapped)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.usefixtures("pressing")
@pytest.mark.parametrize("more", ["control.effort=0.05", "impairments.crystal_ppm=5"])
def test_ctrl_c_gives_the_result_so_far(earlier, capsys, more):
    keys = ["--set=run.symbols=1e9", "--set=run.chunk=50", f"--set={more}"]
    assert main(["run", *keys, f"--out={earlier}", "--overwrite", "--json"]) == 130
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert result == json.loads((earlier / "result.json").read_text())
    assert 300 <= (symbols := result["scenario"]["run"]["symbols"]) < 700
    assert f"the first {symbols} symbols" in printed.err
    assert flows.replay(earlier / "rx").mse == pytest.approx(result["mse_measured"], rel=1e-4)
    assert not (earlier / "unfinished").exists()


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
    flows.run(QUICK)  # for the imports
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

"""``ofdmfas grc``, compiled by grcc and run in GNU Radio's own Python."""

import os
import re
import runpy
import shutil
import subprocess

import pytest
from oracles import ROOT

from ofdmfas.flows.cli import main

needs_grcc = pytest.mark.skipif(not shutil.which("grcc"), reason="GNU Radio is not installed")


def compiled(folder, name, **changes):
    assert main(["grc", str(folder)]) == 0
    graph = folder / f"{name}.grc"
    for old, new in changes.items():
        graph.write_text(graph.read_text().replace(old, new))
    environment = os.environ | {"GRC_BLOCKS_PATH": str(folder), "HOME": str(folder)}
    subprocess.run(["grcc", "-o", folder / "out", graph], env=environment, check=True)
    python = runpy.run_path(str(ROOT / "examples/gnuradio_bridge.py"))["gnuradio_python"]()
    return [python, "-u", folder / "out" / f"{name}.py"]


def figure(name, summary):
    return float(re.search(rf"^{name} +(\S+)", summary, re.M)[1])


def test_edited_examples_are_not_lost(tmp_path, capsys):
    assert main(["grc", str(tmp_path)]) == 0
    (tmp_path / "loop.grc").write_text("mine")
    assert main(["grc", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "loop.grc").read_text() == "mine"


@pytest.mark.slow
@needs_grcc
def test_the_loop_closes_moves_its_antennas_and_ends(tmp_path):
    command = compiled(tmp_path / "my blocks", "loop")
    summary = subprocess.check_output(command, text=True, timeout=240)
    assert figure("measured MSE", summary) < 0.03  # sending nothing gives 3
    assert figure("measured MSE", summary) == pytest.approx(figure("analytical MSE", summary), 0.1)
    assert figure("travel", summary) > 1


@pytest.mark.slow
@needs_grcc
def test_the_graph_fails_when_the_loop_does(tmp_path):
    command = compiled(tmp_path, "loop", **{"run.symbols": "run.nonsense"})
    graph = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert "run.nonsense" in graph.stderr
    assert graph.returncode == 2


@pytest.mark.slow
@needs_grcc
def test_positions_come_as_messages_and_stopping_the_graph_prints_the_result(tmp_path):
    command = compiled(tmp_path, "loop_qt", **{"radio.paced=false": "control.scheme=fpa"})
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    with subprocess.Popen(command, env=environment, **options) as graph:
        try:
            before = ""
            while not re.search(r"\| [1-9][\d.]*k/10", before):  # the progress bar
                line = graph.stdout.readline()
                assert line, before
                before += line
            graph.terminate()  # as the Companion's button does
            after, _ = graph.communicate(timeout=60)
        finally:
            graph.kill()
    moved = re.search(r"\(positions \. #\[(.*)\]", before)[1]
    assert [*map(float, moved.split())] == [-1.5, 0, 1.5, 0]
    assert figure("measured MSE", after) < 0.5
    assert graph.returncode == 0

"""The live view: what it shows, that it changes nothing, and a real window."""

import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from ofdmfas import Flowgraph, Spec, blocks, flows
from ofdmfas.io import Recording

QUICK = {"control.effort": 0.1, "run.symbols": 600, "run.baseline": False}
HEADLESS = {k: v for k, v in os.environ.items() if not k.endswith(("DISPLAY", "MPLBACKEND"))}


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"impairments.crystal_ppm": 5}], ids=["plain", "lagging"])
def test_it_shows_the_run_and_changes_nothing(monkeypatch, keys):
    monkeypatch.setattr("ofdmfas.flows.running.SHORTEST", 0.4)
    figures = []
    watched, plain = flows.run(QUICK | keys, live=figures.append), flows.run(QUICK | keys)
    assert (watched.mse, watched.design.w.tolist()) == (plain.mse, plain.design.w.tolist())
    assert 2 < len(figures) < 600
    _, sums, mse, antennas = figures[-1].axes
    truth, estimate = sums.lines[-1].get_data()
    assert 2 * np.mean((estimate - truth) ** 2) == pytest.approx(plain.mse, rel=0.25)
    assert np.mean(10 ** (mse.lines[0].get_ydata() / 10)) == pytest.approx(plain.mse, rel=0.05)
    line = 10 ** (mse.lines[1].get_ydata() / 10)
    assert line.mean() == pytest.approx(plain.mse_analytical, rel=1e-3)
    shown = [line.get_xydata()[0] for line in antennas.lines[1::2]]
    assert np.array(shown) == pytest.approx(plain.design.positions)


def test_a_launched_tone_is_watched_at_its_frequency():
    tone = np.exp(2j * np.pi * np.arange(64) / 8).reshape(1, 1, 64)
    spec, figures = Spec({"antenna": 1, "sample": 64}, domain="time", sample_rate=8e6), []
    fg, view = Flowgraph(), blocks.LiveView(show=figures.append)
    fg.connect(blocks.VectorSource(tone, spec, repeat=True), view)
    view.watch(fg.launch(5000))
    [line] = figures[-1].axes[0].lines
    assert line.get_xdata()[line.get_ydata().argmax()] == 1


def command(*words):
    return [sys.executable, "-m", "ofdmfas", "run", "--live", "--set=control.effort=0.1", *words]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_with_no_display_it_says_so():
    done = subprocess.run(command(), env=HEADLESS, capture_output=True, text=True)
    assert (done.returncode, "there is no display" in done.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.skipif(
    not all(map(shutil.which, ("Xvfb", "xdotool"))), reason="needs Xvfb and xdotool"
)
def test_closing_a_real_window_stops_the_run_cleanly(tmp_path):
    pytest.importorskip("tkinter")
    words = ["--json", "--out", tmp_path, "--set=run.symbols=1e8", "--set=ofdm.subcarriers=16"]
    with subprocess.Popen(
        ["Xvfb", "-displayfd", "1", "-screen", "0", "1280x480x24"],
        stdout=subprocess.PIPE,
        text=True,
    ) as server:
        try:
            env = HEADLESS | {"DISPLAY": f":{server.stdout.readline().strip()}"}
            with subprocess.Popen(command(*words), env=env, stdout=subprocess.PIPE) as run:
                try:
                    data, deadline = tmp_path / "rx.sigmf-data", time.monotonic() + 120
                    while not (data.exists() and data.stat().st_size > 2e6):
                        assert run.poll() is None
                        assert time.monotonic() < deadline
                        time.sleep(0.05)
                    find = ["xdotool", "search", "--sync", "--name", "^ofdmfas$"]
                    press = ["mousemove", "--window", "%1", "200", "100", "windowfocus"]
                    press += ["keydown", "q"]  # a release might find the window gone
                    subprocess.run(find + press, env=env, check=True, timeout=30)
                    result = json.loads(run.communicate(timeout=60)[0])
                finally:
                    run.kill()
        finally:
            server.terminate()
    symbols, recording = result["scenario"]["run"]["symbols"], Recording(tmp_path / "rx")
    assert (run.returncode, result["verdict"], recording.notes) == (0, "passed", ())
    assert recording.samples == 64 * symbols < 64e8

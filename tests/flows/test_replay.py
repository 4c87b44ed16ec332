"""Replaying a run from its capture, and the commands ``replay`` and ``info``."""

import json
import shutil

import attrs
import numpy as np
import pytest

from ofdmfas import (
    Block,
    Flowgraph,
    Hierarchy,
    InputError,
    blocks,
    frequency_domain,
    run_block,
    tunable,
)
from ofdmfas.flows import Scenario, build_loop, info, replay, run
from ofdmfas.flows.cli import main
from ofdmfas.io import Recording
from ofdmfas.model.pilots import pilot_plan

QUICK = Scenario().replace(
    ofdm={"subcarriers": 16, "guard": 1},
    channel={"users": 3},
    control={"scheme": "fpa"},
    run={"symbols": 300, "baseline": False},
)


def record(path, scenario=QUICK, *, tap="received", reference=True, **options):
    loop = build_loop(scenario)
    pilots = pilot_plan("coded", loop.scenario.power, scenario.ofdm).sequences
    sink = blocks.SigMFSink(path, pilots=pilots, warmup=scenario.run.warmup, **options)
    loop.flowgraph.connect(getattr(loop, tap), sink)
    if reference:
        loop.flowgraph.connect(loop.source, sink.reference)
    with loop.start() as running:
        running.advance(scenario.run.symbols)
    return loop


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "rx"
    return path, record(path)


@pytest.mark.slow
def test_the_command_reproduces_a_run_from_its_rx_files_alone(tmp_path, capsys):
    result = run(QUICK, out=tmp_path / "run")
    for path in (tmp_path / "run").glob("rx.*"):
        shutil.copy(path, tmp_path)
    assert main(["replay", str(tmp_path / "rx.sigmf-meta"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["mse_measured"] == pytest.approx(result.measurement.mse, rel=1e-6)
    assert printed["data_symbols"] == result.measurement.symbols
    assert main(["replay", str(tmp_path / "run")]) == 0
    assert f"over {result.measurement.symbols} data symbols" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"control": {"csi": "perfect"}, "run": {"dtype": "complex128"}}, {"datatype": "cf64"}),
        ({"snr_db": 40}, {"layout": "collection", "archive": True}),
        ({"run": {"warmup": 100}}, {"datatype": "ci16"}),
        ({"control": {"tracking": True, "latency": 3}, "impairments": {"cfo": 0.002}}, {}),
        ({"impairments": {"antenna_speed": 0.5, "timing_offset": 0.5, "adc_bits": 8}}, {}),
    ],
)
def test_any_run_replays_at_any_chunk_size(tmp_path, changes, options):
    measured = record(tmp_path / "rx", QUICK.replace(**changes), **options).aggregator.measurement
    for chunk in (None, 7):
        again = replay(tmp_path / "rx", chunk=chunk)
        assert again.symbols == measured.symbols > 0
        assert again.mse == pytest.approx(measured.mse, rel=1e-4)


def test_the_same_seed_gives_the_same_files_at_any_chunk_size(tmp_path):
    scenario = QUICK.replace(control={"tracking": True})
    for chunk in (1, 7, 1000):
        record(tmp_path / str(chunk) / "rx", scenario.replace(run={"chunk": chunk}))
    for path in (tmp_path / "1").iterdir():
        for other in ("7", "1000"):
            assert (tmp_path / other / path.name).read_bytes() == path.read_bytes(), path.name


def test_a_run_that_has_not_closed_replays_as_far_as_it_got(tmp_path):
    loop, sink = build_loop(QUICK), blocks.SigMFSink(tmp_path / "rx")
    loop.flowgraph.connect(loop.received, sink)
    loop.flowgraph.connect(loop.source, sink.reference)
    with loop.start() as running:
        running.advance(200)
        with (tmp_path / "rx.updates").open("ab") as file:
            file.write(b"half a record")
        with pytest.warns(UserWarning, match="unfinished"):
            again = replay(tmp_path / "rx")
    assert again.mse == pytest.approx(loop.aggregator.measurement.mse, rel=1e-6)


def test_a_replay_reads_the_samples(captured, tmp_path):
    path, loop = captured
    data = shutil.copytree(path.parent, tmp_path / "copy") / "rx.sigmf-data"
    (-np.fromfile(data, "<c8")).tofile(data)
    with pytest.raises(InputError, match="wrong hash"):
        replay(data)
    assert replay(Recording(data, verify=False)).mse > 10 * loop.aggregator.measurement.mse


@attrs.define(eq=False)
class Listener(Block):
    """Estimates zero, and notes the positions."""

    r: object = tunable("antenna xy")
    w: object = tunable()
    inputs = frequency_domain("antenna subcarrier")
    outputs = frequency_domain("subcarrier")

    def work(self, y):
        self.seen = self.r, self.w
        return np.zeros_like(y[:, 0])


def test_a_users_own_combiner(tmp_path):
    loop = record(path := tmp_path / "rx", QUICK.replace(control={"csi": "perfect"}))
    design, measured = loop.controller.design, loop.aggregator.measurement
    assert replay(path, combiner=design.w).mse == pytest.approx(measured.mse, rel=1e-6)
    function = replay(path, combiner=lambda y: np.einsum("nm,tmn->tn", design.w.conj(), y))
    assert function.mse == pytest.approx(measured.mse, rel=1e-5)
    listener = Listener()
    assert replay(path, combiner=listener).mse == pytest.approx(3, rel=0.05)  # the sum's power
    np.testing.assert_equal(listener.seen, (design.positions, None))
    with pytest.raises(InputError, match=r"w must have shape \(subcarrier=16, antenna=4\)"):
        replay(path, combiner=design.w.T)


def test_an_estimator_finds_in_the_capture_what_it_found_in_the_run(captured):
    path, loop = captured
    inner, estimator, listener = Flowgraph(), blocks.Estimator(power=[10] * 3), Listener()
    ports = {"inputs": {"input": [estimator, listener]}, "outputs": {"output": listener}}
    replay(path, combiner=Hierarchy(inner, **ports))
    live = loop.flowgraph.blocks["estimator"].estimate
    np.testing.assert_allclose(estimator.estimate.paths.gain, live.paths.gain, rtol=1e-6)


def test_what_a_replay_lacks_is_named(captured, tmp_path):
    record(tmp_path / "bare", reference=False)
    record(tmp_path / "tx", tap="transmitted")
    record(tmp_path / "short", QUICK.replace(run={"symbols": 5}))
    (tmp_path / "raw").write_bytes(bytes(80))
    for capture, cause in [
        (tmp_path / "bare", "no sums.*reference"),
        (tmp_path / "tx", "not the antennas' samples"),
        (tmp_path / "short", "no data symbols"),
        (Recording(tmp_path / "raw", datatype="cf32"), "not from a SigMFSink"),
    ]:
        with pytest.raises(InputError, match=cause):
            replay(capture)
    source = blocks.SigMFSource(captured[0])
    specs = source.describe({})
    run_block(blocks.SigMFSink(tmp_path / "open"), *run_block(source), specs=specs)
    with pytest.raises(InputError, match=r"does not record the combiner.*combiner=w"):
        replay(tmp_path / "open")


def test_info_describes_a_capture(captured, capsys):
    path, _ = captured
    samples = np.fromfile(path.with_suffix(".sigmf-data"), "<c8")
    assert main(["info", str(path), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == info(path)
    assert printed["mean_power"] == pytest.approx(np.mean(abs(samples) ** 2))
    keys = ("datatype", "channels", "samples", "sample_rate", "ticks")
    assert [printed[key] for key in keys] == ["cf32_le", 4, 300 * 64, 40e6, 300]
    assert main(["info", str(path)]) == 0
    assert "sample rate     40,000,000\n" in capsys.readouterr().out


def test_info_on_raw_iq_and_on_metadata_alone(captured, tmp_path, capsys):
    (raw := tmp_path / "rtl.bin").write_bytes(bytes([192, 128] * 10))
    assert main(["info", str(raw)]) == 2
    assert "--datatype" in capsys.readouterr().err
    assert main(["info", str(raw), "--datatype", "cu8", "--channels", "2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["samples"], printed["mean_power"]) == (5, 0.25)
    assert main(["info", shutil.copy(captured[0].with_suffix(".sigmf-meta"), tmp_path)]) == 2
    assert "data file rx.sigmf-data is missing" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["updates", "tags", "sums"])
def test_a_cut_side_file_is_named_and_replayed_only_as_far_as_it_tells(tmp_path, capsys, kind):
    scenario = {"control.scheme": "fpa", "impairments.phase_noise": 1e-4}
    loop, sink = build_loop(scenario), blocks.SigMFSink(tmp_path / "rx")
    loop.flowgraph.connect(loop.received, sink)
    loop.flowgraph.connect(loop.source, sink.reference)
    loop.flowgraph.run(400)
    file = tmp_path / f"rx.{kind}"
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    with pytest.warns(UserWarning, match=f"rx.{kind} is truncated"):
        measured = replay(Recording(tmp_path / "rx", verify=False))
    whole = loop.aggregator.measurement.history.mse
    assert 100 < measured.symbols < 250
    assert measured.mse == pytest.approx(whole[~np.isnan(whole)][: measured.symbols].mean(), 1e-5)

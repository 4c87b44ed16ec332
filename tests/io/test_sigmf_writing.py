"""The SigMF sink, judged by the sigmf package and by reading its files back."""

import errno
import json
import signal
import subprocess
import sys
import tarfile
import tracemalloc

import attrs
import numpy as np
import pytest
import sigmf

from ofdmfas import (
    Block,
    BlockError,
    Flowgraph,
    InputError,
    Numerology,
    Spec,
    blocks,
    random_paths,
    run_block,
    stream,
    tunable,
)
from ofdmfas.blocks import SigMFSink, SigMFSource, VectorSink, VectorSource
from ofdmfas.flows.inspection import info
from ofdmfas.io import Recording
from ofdmfas.io.sigmf import writer as sigmf_writer

GRID = Numerology(subcarriers=np.int64(4), cp=1, carrier_hz=np.int64(3e9))
SPEC = Spec({"antenna": 3, "sample": 10}, domain="time", dtype="c16", numerology=GRID, delay=2)
RNG = np.random.default_rng(0)
X = 5 * RNG.normal(size=(40, 3, 20)).view(complex)
STEPS = X.swapaxes(1, 2).reshape(-1, 3)
SYMBOLS = RNG.normal(size=(40, 2, 8)).view(complex)
PILOTS = SYMBOLS[0]
TICKS = np.arange(40)
MARKS = {"pilot": TICKS % 20 < 4, "data": TICKS % 20 >= 6, "moving": (TICKS - 1) // 7 == 1}
R = RNG.normal(size=(2, 3, 2))
UPDATES = {
    0: {"r": R[0], "mode": "pilot", "gain": np.float32(0.5)},
    8: {"r": R[1], "gain": 1 - 2j},
    9: {"r": R[1], "mode": {"nested": [1, None]}},
    30: {"gain": np.arange(3, dtype="i2")},
}
FORMS = [
    {"datatype": datatype, "layout": layout, "archive": archive}
    for datatype in ("cf32", "cf64", "ci16")
    for layout in ("file", "collection")
    for archive in (False, True)
]


@attrs.define(eq=False)
class Script(Block):
    """Pushes planned updates to itself, and notes those that land."""

    plan: dict = attrs.field(factory=dict)
    r: object = tunable()
    mode: object = tunable()
    gain: object = tunable()
    inputs = stream()

    def start(self):
        self.heard = []
        for tick, values in self.plan.items():
            self.push(at=tick, **values)

    def on_update(self, update):
        self.heard.append((update.tick, update.values))

    def work(self, x):
        pass


def record(path, *, chunk=7, plan=UPDATES, data=X, **options):
    flowgraph, script = Flowgraph(), Script(plan)
    source, sink = VectorSource(data, SPEC, marks=MARKS), SigMFSink(path, pilots=PILOTS, **options)
    symbols = Spec({"user": 2, "subcarrier": 4}, domain="frequency", dtype="c16")
    flowgraph.connect(source, sink)
    flowgraph.connect(VectorSource(SYMBOLS, symbols), sink.reference)
    flowgraph.connect(source, script)
    flowgraph.control(script, r=script, mode=script, gain=script)
    flowgraph.run(chunk=chunk)
    return sink


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def check_with_library(path):
    """Validation, and what ``sigmf_validate`` lets pass: unknown keys and undeclared names."""
    opened = sigmf.fromfile(path)  # which checks the hash
    opened.validate()
    meta, schema = json.loads(path.read_text()), sigmf.schema.get_schema()
    declared = {extension["name"] for extension in meta["global"]["core:extensions"]}
    for section, items in meta.items():
        known = json.dumps(schema["properties"][section])
        for key in {key for item in ([items] if section == "global" else items) for key in item}:
            assert f'"{key}"' in known if key.startswith("core:") else key.split(":")[0] in declared
    return opened


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(map(str, form.values())))
def test_every_form_gives_all_back_and_the_same_bytes_at_any_chunk_size(
    tmp_path, monkeypatch, form
):
    monkeypatch.setattr(sigmf_writer, "SCALE_SAMPLES", 300)  # so that a chunk straddles its end
    for chunk in (1, 7, 1000):
        sink = record(tmp_path / str(chunk) / "cap_2.4GHz", chunk=chunk, **form)
    assert contents(tmp_path / "1") == contents(tmp_path / "7") == contents(tmp_path / "1000")
    assert {*(tmp_path / "1000").iterdir()} == {path for path in sink.files(3) if path.exists()}

    recording = Recording(tmp_path / "7" / "cap_2.4GHz")
    assert recording.notes == ()
    flowgraph, source, script = Flowgraph(), SigMFSource(recording), Script()
    samples, sums = VectorSink(), VectorSink()
    flowgraph.connect(source, samples)
    flowgraph.connect(source.reference, sums)
    flowgraph.connect(source, script)
    flowgraph.control(source, r=script, mode=script, gain=script)
    flowgraph.run(chunk=11)
    step = {"cf32": 2e-6, "cf64": 0, "ci16": recording.metadata.get("ofdmfas:scale", 0) / 2**15}
    np.testing.assert_allclose(samples.data, X, rtol=0, atol=step[form["datatype"]])
    assert source.specs["output"].replace(dtype="c16") == SPEC.replace(sample_rate=40e6)
    np.testing.assert_array_equal(sums.data[:, 0], SYMBOLS.sum(1))
    np.testing.assert_array_equal(recording.sums(5, 3), SYMBOLS.sum(1)[5:8])
    np.testing.assert_array_equal(recording.pilots(), PILOTS)
    np.testing.assert_equal(samples.marks, MARKS)
    np.testing.assert_equal(recording.tags(), MARKS)
    np.testing.assert_equal(script.heard, list(UPDATES.items()))


def test_the_library_reads_the_very_samples_and_the_metadata_tells_the_run(tmp_path):
    record(tmp_path / "rx", description='a "quoted" näme\n')
    opened = check_with_library(tmp_path / "rx.sigmf-meta")
    np.testing.assert_array_equal(opened.read_samples(), STEPS.astype("c8"))
    fields = opened.get_global_info()
    assert fields["core:description"] == 'a "quoted" näme\n'
    assert (fields["core:datatype"], fields["core:sample_rate"]) == ("cf32_le", 2 * 20e6)
    assert (fields["spatial:num_elements"], fields["spatial:channel_index"]) == (3, 0)
    assert [capture["core:sample_start"] for capture in opened.get_captures()] == [0, 80]
    for capture, r in zip(opened.get_captures(), R, strict=True):
        points = [element["point"] for element in capture["spatial:element_geometry"]]
        np.testing.assert_allclose(points, np.c_[np.zeros(3), r] * 0.0999308, rtol=1e-6)
        assert capture["core:frequency"] == 3e9
    keys = ("core:label", "core:sample_start", "core:sample_count")
    assert [tuple(map(annotation.get, keys)) for annotation in opened.get_annotations()] == [
        ("sounding", 0, 40),
        ("data", 60, 140),
        ("moving", 80, 70),
        ("sounding", 200, 40),
        ("data", 260, 140),
    ]
    for annotation in opened.get_annotations():
        band = annotation["core:freq_lower_edge"], annotation["core:freq_upper_edge"]
        assert band == (3e9 - 2.5 * 5e6, 3e9 + 1.5 * 5e6)  # subcarriers -2 to 1, each 5 MHz wide


def test_the_library_reads_a_collection_and_an_archive(tmp_path):
    record(tmp_path / "rx.sigmf-collection")
    assert len(sigmf.fromfile(tmp_path / "rx.sigmf-collection")) == 3
    for channel in range(3):
        opened = check_with_library(tmp_path / f"rx-{channel}.sigmf-meta")
        np.testing.assert_array_equal(opened.read_samples(), STEPS[:, channel].astype("c8"))
        assert opened.get_global_field("spatial:channel_index") == channel
    one, _ = run_block(SigMFSource(tmp_path / "rx-1"))
    np.testing.assert_array_equal(one, X[:, 1:2].astype("c8"))
    record(tmp_path / "packed.sigmf")
    opened = sigmf.fromfile(tmp_path / "packed.sigmf")
    np.testing.assert_array_equal(opened.read_samples(), STEPS.astype("c8"))


@pytest.mark.parametrize(
    "axes", [{"user": 3, "sample": 10}, {"sample": 30}, {"a": 3, "b": 2, "t": 5}]
)
def test_any_time_stream_can_be_tapped(tmp_path, axes):
    spec = Spec(axes, domain="time")
    data = X.astype("c8").reshape(40, *spec.shape)
    run_block(SigMFSink(tmp_path / "tx"), data, specs=spec)
    assert "spatial" not in json.dumps(
        check_with_library(tmp_path / "tx.sigmf-meta").get_global_info()
    )
    source = SigMFSource(tmp_path / "tx")
    np.testing.assert_array_equal(run_block(source), data)
    assert source.specs["output"] == spec


def test_stated_positions_hold_until_an_update(tmp_path):
    record(tmp_path / "rx", positions=R[0], plan={5: {"r": "not a layout"}, 8: {"r": R[1]}})
    captures = Recording(tmp_path / "rx").captures
    assert [capture["core:sample_start"] for capture in captures] == [0, 80]
    assert captures[0]["spatial:element_geometry"][2]["point"][1] == pytest.approx(
        R[0, 2, 0] * GRID.wavelength
    )


def test_clipping_is_counted_and_reported(tmp_path):
    over = np.count_nonzero(np.maximum(abs(X.real), abs(X.imag)) > 8)
    with pytest.warns(UserWarning, match=f"{over} samples were clipped at scale 8"):
        sink = record(tmp_path / "rx", datatype="ci16", scale=8)
    assert sink.clipped == over > 0
    assert f"{over} samples were clipped" in info(tmp_path / "rx")["notes"][0]
    library = check_with_library(tmp_path / "rx.sigmf-meta").read_samples()
    np.testing.assert_array_equal(8 * library, Recording(tmp_path / "rx").read())
    np.testing.assert_allclose(8 * library.real, STEPS.real.clip(-8, 8), atol=8 / 2**15)


@pytest.mark.parametrize("level", [0, 1e-9, 1e9])
def test_an_unstated_scale_suits_any_level(tmp_path, level):
    assert record(tmp_path / "rx", datatype="ci16", data=level * X).clipped == 0
    read = Recording(tmp_path / "rx").read()
    np.testing.assert_allclose(read, level * STEPS, atol=2e-4 * level * abs(X).max())


def test_an_update_that_cannot_be_stored_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="leaves out 'mode'"):
        record(tmp_path / "rx", plan={3: {"mode": object(), "gain": 2}})
    (update,) = Recording(tmp_path / "rx").updates()
    assert (update.tick, update.source, update.values) == (3, "script", {"gain": 2})


@pytest.mark.parametrize("form", FORMS[:4])
def test_nothing_is_replaced_unasked_or_by_a_run_that_cannot_start(tmp_path, form):
    record(tmp_path / "rx", **form)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already exists"):
        record(tmp_path / "rx", **form)
    with pytest.raises(BlockError, match="before tick 0"):
        record(tmp_path / "rx", plan={-1: {"gain": 1}}, overwrite=True, **form)
    assert contents(tmp_path) == before
    record(tmp_path / "rx", data=2 * X, overwrite=True, **form)
    np.testing.assert_array_equal(Recording(tmp_path / "rx").read(), 2 * STEPS.astype("c8"))


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("rx", {"datatype": "ci8"}, "datatype"),
        ("rx", {"layout": "colection"}, "did you mean 'collection'"),
        ("rx", {"scale": "top"}, "scale, unless it is"),
        ("rx", {"datatype": "ci16", "scale": float("nan")}, "scale"),
        ("rx", {"positions": R[0, :2]}, "2 positions"),
        ("rx", {"positions": R[0] * np.nan}, "finite"),
        ("rx.sigmf.gz", {}, "only read"),
        ("out/", {}, "names no capture"),
        ("file/rx", {}, "cannot write in the folder"),
    ],
)
def test_bad_options_are_refused(tmp_path, name, options, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        record(f"{tmp_path}/{name}", **options)
    assert list(contents(tmp_path)) == ["file"]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["file", "collection"])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_stop_inside_any_write_leaves_a_valid_capture(tmp_path, monkeypatch, layout, error):
    write, lengths = sigmf_writer.Appender.write, set()

    def failing(self, data):
        nonlocal calls
        write(self, data)
        calls -= 1
        if not calls:
            write(self, b"torn")
            raise error

    monkeypatch.setattr(sigmf_writer.Appender, "write", failing)
    for stop in range(11, 21):
        calls, path = stop, tmp_path / str(stop) / "rx"
        with pytest.raises((KeyboardInterrupt, BlockError)):
            record(path, layout=layout)
        recording = Recording(path)  # which checks lengths and hashes
        ticks = recording.samples // 10
        lengths.add(ticks)
        assert info(recording)["notes"] == []
        np.testing.assert_array_equal(recording.read(), STEPS[: 10 * ticks].astype("c8"))
        np.testing.assert_array_equal(recording.sums(), SYMBOLS.sum(1)[:ticks])
        assert [u.tick for u in recording.updates()] == [tick for tick in UPDATES if tick < ticks]
    check_with_library(min(path.parent.glob("*.sigmf-meta")))
    assert len(lengths) > 1


CHILD = """
import os, resource, signal, sys
import numpy as np
from ofdmfas import Flowgraph, Spec
from ofdmfas.blocks import SigMFSink, VectorSource
path, how = sys.argv[1:]
spec = Spec({"antenna": 2, "sample": 100}, domain="time")
source = VectorSource(np.arange(200_000).reshape(1000, 2, 100), spec, marks={"data": np.ones(1000)})
flowgraph = Flowgraph()
flowgraph.connect(source, SigMFSink(path))
if how == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_001, 100_001))
with flowgraph.start(chunk=10) as run:
    run.advance(70)
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
@pytest.mark.parametrize(("name", "how"), [("rx", "kill"), ("rx.sigmf", "kill"), ("rx", "full")])
def test_a_killed_run_and_a_real_write_error(tmp_path, name, how):
    command = [sys.executable, "-B", "-c", CHILD, tmp_path / name, how]
    child = subprocess.run(command, capture_output=True, text=True)
    recording, ticks = Recording(tmp_path / name), 70 if how == "kill" else 60
    if how == "kill":
        assert child.returncode == -signal.SIGKILL
        assert "unfinished" in recording.notes[0]
    else:
        assert "keeps its first 60 ticks" in child.stderr
        assert recording.notes == ()
        check_with_library(tmp_path / "rx.sigmf-meta")
    expected = np.arange(200 * ticks).reshape(ticks, 2, 100).swapaxes(1, 2).reshape(-1, 2)
    np.testing.assert_array_equal(recording.read(), expected)
    assert recording.tags()["data"].sum() == ticks
    assert not list(tmp_path.rglob(".*"))


def test_an_archive_that_cannot_be_packed_stays_readable(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tarfile.TarFile, "addfile", full)
    with pytest.raises(BlockError, match=r"No space left.*whole capture is in"):
        record(tmp_path / "rx.sigmf")
    assert (Recording(tmp_path / "rx.sigmf").samples, len(list(tmp_path.iterdir()))) == (400, 1)


def test_a_capture_cut_at_a_whole_sample_is_named_as_truncated(tmp_path):
    record(tmp_path / "rx")
    with (tmp_path / "rx.sigmf-data").open("r+b") as file:
        file.truncate(24 * 205)
    with pytest.raises(InputError, match="truncated: it holds 205 of 400 samples"):
        Recording(tmp_path / "rx")
    with pytest.warns(UserWarning, match="truncated|partial tick"):
        samples, sums = run_block(SigMFSource(Recording(tmp_path / "rx", verify=False)))
    assert len(samples) == len(sums) == 20


@pytest.mark.parametrize("kind", ["sums", "pilots", "tags", "updates"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[:-1], "is truncated"),
        (lambda data: data[:-1] + b"?", "has a wrong hash"),
        (
            lambda data: data.replace(b'"version": 1', b'"version": 2'),
            "has format version 2.*upgrade",
        ),
        (lambda data: bytes(len(data)), "is damaged"),
        (None, "is missing"),
    ],
)
def test_a_bad_side_file_is_named_and_keeps_nobody_from_the_samples(tmp_path, kind, change, cause):
    record(tmp_path / "rx", chunk=None)
    side = tmp_path / f"rx.{kind}"
    if change:
        side.write_bytes(change(side.read_bytes()))
    else:
        side.unlink()
    recording = Recording(tmp_path / "rx")
    with pytest.raises(InputError, match=rf"rx\.{kind} {cause}"):
        getattr(recording, kind)()
    facts = info(recording)
    assert (facts["samples"], len(facts["notes"])) == (400, 1)


@pytest.mark.parametrize("number", [float, str])
def test_metadata_saved_again_by_another_program(tmp_path, number):
    record(tmp_path / "rx")
    before, meta = info(tmp_path / "rx"), tmp_path / "rx.sigmf-meta"
    meta.write_text(json.dumps(json.loads(meta.read_text(), parse_int=number)))
    assert info(tmp_path / "rx") == before


def test_a_capture_can_be_renamed(tmp_path):
    record(tmp_path / "rx")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("other"))
    np.testing.assert_array_equal(Recording(tmp_path / "other").pilots(), PILOTS)


@attrs.define(eq=False)
class Chatter(Block):
    """Pushes 80 kB at every tick."""

    inputs = stream()

    def window(self):
        return range(self.stop - 1, self.stop)

    def start(self):
        self.stop = 1

    def decide(self):
        self.stop += 1
        self.push(gain=np.full(10_000, float(self.tick)))

    def work(self, x):
        pass


class Deaf(Script):
    def on_update(self, update):
        self.heard = update.values["gain"][0]


def test_samples_and_updates_are_streamed_both_ways(tmp_path):
    spec = Spec({"antenna": 4, "sample": 2500}, domain="time")  # 80 kB a tick
    source = VectorSource(np.ones((1, 4, 2500), "c8"), spec, repeat=True)

    def peak(flowgraph):
        with flowgraph.start(chunk=4) as run:
            tracemalloc.start()
            run.advance(200)
            bytes_taken = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return bytes_taken

    writing, chatter, deaf = Flowgraph(), Chatter(), Deaf()
    for block in (SigMFSink(tmp_path / "rx"), chatter, deaf):
        writing.connect(source, block)
    writing.control(chatter, gain=deaf)
    assert peak(writing) < 2e6
    reading, played, deaf = Flowgraph(), SigMFSource(tmp_path / "rx"), Deaf()
    reading.connect(played, deaf)
    reading.control(played, gain=deaf)
    assert peak(reading) < 2e6
    assert deaf.heard == 199


def test_spatial_is_declared_just_where_the_geometry_is_known(tmp_path):
    record(tmp_path / "unknown", plan={})
    assert "spatial" not in (tmp_path / "unknown.sigmf-meta").read_text()
    fg, r = Flowgraph(), [[0, 0], [1, 0.5]]
    air = blocks.FluidChannel(random_paths(0), r)
    fg.connect(blocks.SymbolSource(), blocks.Modulator(), air, SigMFSink(tmp_path / "rx"))
    fg.run(3)
    recording = Recording(tmp_path / "rx")
    point = recording.captures[0]["spatial:element_geometry"][1]["point"]
    assert point == pytest.approx([0, 0.1249, 0.06246], rel=1e-3)
    assert recording.metadata["spatial:num_elements"] == 2

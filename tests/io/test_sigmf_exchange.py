"""Captures on their way to and from other people."""

import json
import shutil
import tarfile

import numpy as np
import pytest
import sigmf
from oracles import ROOT, gaussian

from ofdmfas import InputError, Numerology, Spec, blocks, flows, run_block
from ofdmfas.flows.cli import main
from ofdmfas.io import Recording

INPUTS = ROOT / "tests" / "io" / "inputs" / "recordings"
GRID = Numerology(subcarriers=16, cp=4, guard=2)
SAMPLES = (300 * gaussian(np.random.default_rng(0), 6, 2, 40)).astype("c8")
STEPS = SAMPLES.swapaxes(1, 2).reshape(-1, 2)


def record(path, **options):
    spec = Spec({"user": 2, "sample": 40}, domain="time", numerology=GRID)
    sink = blocks.SigMFSink(path, **options)
    run_block(sink, SAMPLES, specs=spec, marks={"data": np.ones(6)}, seed=9)


def foreign(path, captures=(), **fields):
    fields = {f"core:{key}": value for key, value in {"datatype": "cf32_le", **fields}.items()}
    segments = [{f"core:{key}": value for key, value in c.items()} for c in captures]
    path.with_suffix(".sigmf-meta").write_text(json.dumps({"global": fields, "captures": segments}))
    np.ones(30, "c8").tofile(path.with_suffix(".sigmf-data"))
    return path


@pytest.mark.parametrize(
    ("later", "note"),
    [
        ({"global_index": 110, "frequency": 1e9}, ""),
        ({"global_index": 150}, "jumps by +40 at sample 10"),
        ({"frequency": 2e9}, "retuned to 2,000,000,000 Hz at sample 10"),
    ],
)
def test_a_gap_or_a_retune_gets_a_note(tmp_path, later, note):
    first = {"sample_start": 0, "global_index": 100, "frequency": 1e9}
    notes = Recording(foreign(tmp_path / "x", [first, {"sample_start": 10} | later])).notes
    assert [note in said for said in notes] == [True] * bool(note)


@pytest.mark.parametrize("key", ["frequency", "global_index", "datetime"])
def test_members_that_disagree_get_a_note(tmp_path, key):
    for name, value in (("a", 1), ("b", 2)):
        stated = f"2031-05-0{value}T00:00:00Z" if key == "datetime" else value
        foreign(tmp_path / name, [{"sample_start": 0, key: stated}])
    listing = {"collection": {"core:streams": [{"name": "a"}, {"name": "b"}]}}
    (tmp_path / "c.sigmf-collection").write_text(json.dumps(listing))
    assert "the recordings differ in" in Recording(tmp_path / "c").notes[0]


def test_a_named_dataset_must_be_there_unless_none_is_meant_to_be(tmp_path):
    with pytest.raises(InputError, match=r"other\.bin is missing"):
        Recording(foreign(tmp_path / "x", dataset="other.bin"))
    foreign(tmp_path / "y", metadata_only=True, sample_rate=5).with_suffix(".sigmf-data").unlink()
    facts = flows.info(tmp_path / "y")
    assert (facts["samples"], facts["sample_rate"]) == (0, 5)
    assert ["metadata only" in note for note in facts["notes"]] == [True]


def test_an_annotation_before_the_offset_and_a_wrong_datatype():
    early = Recording(INPUTS / "annotation_before_offset")
    assert [(a["core:sample_start"], a["core:sample_count"]) for a in early.annotations] == [(0, 4)]
    assert early.notes == ()
    assert any("looks wrong" in note for note in Recording(INPUTS / "mislabelled").notes)


def test_an_archived_collection_opens_once_unpacked(tmp_path):
    record(tmp_path / "tx.sigmf", layout="collection", description="A test")
    with tarfile.open(tmp_path / "tx.sigmf") as archive:
        archive.extractall(out := tmp_path / "out", filter="data")
    for name in ("tx", "tx.sigmf-collection", "tx/tx"):
        assert (Recording(out / name).read() == STEPS).all()
    member = sigmf.sigmffile.fromfile(str(out / "tx/tx.sigmf-collection")).get_SigMFFile("tx-1")
    assert (member.read_samples() == STEPS[:, 1]).all()
    assert member.get_global_field("ofdmfas:channel") == {"user": 1}
    assert member.get_global_field("core:description") == "A test; user 1"
    for file in (out / "tx").glob("tx-*"):  # as 0.1.0 packed it
        (out / file.stem).mkdir(exist_ok=True)
        shutil.move(file, out / file.stem)
    shutil.move(out / "tx/tx.sigmf-collection", out)
    unpacked = Recording(out / "tx.sigmf-collection")
    assert ((unpacked.read() == STEPS).all(), unpacked.notes) == (True, ())


@pytest.mark.parametrize("datatype", ["cf32", "ci16"])
def test_scaled_to_full_scale_for_others_and_as_it_was_for_us(tmp_path, datatype):
    record(tmp_path / "x", scale="peak", datatype=datatype)
    theirs = sigmf.sigmffile.fromfile(str(tmp_path / "x")).read_samples()
    assert 0.999 < abs(theirs).max() <= 1
    ours = Recording(tmp_path / "x")
    assert (ours.datatype, ours.notes) == (f"{datatype}_le", ())
    assert ours.read() == pytest.approx(STEPS, abs=0.03)


def test_provenance_and_the_occupied_band(tmp_path):
    own = {"lab:room": "B12", "gains": np.arange(2)}
    record(
        tmp_path / "x",
        author="A lab",
        hardware="None",
        start_time="2031-05-02T12:00+02:00",
        metadata=own,
    )
    handle = sigmf.sigmffile.fromfile(str(tmp_path / "x"))
    handle.validate()
    fields, [band] = handle.get_global_info(), handle.get_annotations()
    stated = {"core:author": "A lab", "core:hw": "None", "lab:room": "B12", "user:gains": [0, 1]}
    assert (stated | {"ofdmfas:seed": 9}).items() <= fields.items()
    assert {"lab", "user"} < {extension["name"] for extension in fields["core:extensions"]}
    assert handle.get_captures()[0]["core:datetime"] == "2031-05-02T10:00:00Z"
    edges = np.array([band["core:freq_lower_edge"], band["core:freq_upper_edge"]]) - 2.4e9
    assert edges / 1.25e6 == pytest.approx([-6.5, 5.5])
    for wrong in (
        {"metadata": {"core:datatype": "x"}},
        {"start_time": "noon"},
        {"metadata": {"a": np.nan}},
    ):
        with pytest.raises(InputError):
            blocks.SigMFSink(tmp_path / "y", **wrong)


@pytest.mark.slow
def test_a_runs_capture_has_what_an_estimator_needs(tmp_path):
    words = ["run", "--out", str(tmp_path), "--capture", "author=A lab", "--capture", "scale=peak"]
    assert main([*words, "--set=control.scheme=fpa", "--set=run.symbols=60", "--set=seed=4"]) == 0
    recording = Recording(tmp_path / "rx")
    stated = {"ofdmfas:noise_variance": 1, "ofdmfas:pilot_power": [10] * 5, "ofdmfas:seed": 4}
    assert (stated | {"core:author": "A lab"}).items() <= recording.metadata.items()
    assert recording.spec.metadata["power"].tolist() == [10] * 5
    measured = json.loads((tmp_path / "result.json").read_text())["mse_measured"]
    assert flows.replay(recording).mse == pytest.approx(measured, rel=1e-4)

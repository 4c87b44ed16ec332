"""Reading other tools' captures, made here byte by byte or by the sigmf package."""

import hashlib
import io
import json
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import InputError, Numerology, run_block
from ofdmfas.blocks import SigMFSource
from ofdmfas.flows.inspection import info
from ofdmfas.io import Recording

X = (np.arange(24) + 1j * np.arange(24, 48)).astype("<c8")
START = "core:sample_start"
DATATYPES = [
    f"{kind}{width}{order}"
    for kind in "cr"
    for width in ("f32", "f64", "i32", "i16", "u32", "u16", "i8", "u8")
    for order in ([""] if width[1] == "8" else ["_le", "_be"])
]


def document(captures=({START: 0},), annotations=(), **fields):
    core = {"datatype": "cf32_le", "version": "1.2.6", **fields}
    return {
        "global": {f"core:{key}": value for key, value in core.items()},
        "captures": list(captures),
        "annotations": list(annotations),
    }


def write(stem, data=X, meta=None, **fields):
    if data is not None:
        stem.with_name(f"{stem.name}.sigmf-data").write_bytes(bytes(data))
    path = stem.with_name(f"{stem.name}.sigmf-meta")
    path.write_bytes(
        meta if isinstance(meta, bytes) else json.dumps(meta or document(**fields)).encode()
    )
    return path


def archive(path, members, mode="w"):
    with tarfile.open(path, mode) as tar:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return path


def pair(name, data=X, **fields):
    meta = json.dumps(document(**fields)).encode()
    return {f"{name}.sigmf-meta": meta, f"{name}.sigmf-data": bytes(data)}


def sha512(data):
    return hashlib.sha512(data).hexdigest()


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_core_datatype_reads_alike_in_every_way(tmp_path, datatype):
    width, _, order = datatype[1:].partition("_")
    bits = int(width[1:])
    stored = np.dtype(f"{'>' if order == 'be' else '<'}{width[0]}{bits // 8}")
    if width[0] == "f":
        raw = np.random.default_rng(0).normal(size=48).astype(stored)
        values = raw.astype(float)
    else:
        ends = np.iinfo(stored)
        raw = np.linspace(ends.min, ends.max, 48).astype(stored)
        values = raw / 2 ** (bits - 1) - (width[0] == "u")
    expected = (values.view(complex) if datatype[0] == "c" else values).reshape(-1, 2)
    path = write(tmp_path / "x", raw, datatype=datatype, num_channels=2)
    packed = archive(tmp_path / "y.sigmf", pair("y/y", raw, datatype=datatype, num_channels=2))
    bare = Recording(tmp_path / "x.sigmf-data", datatype=datatype, channels=2)
    for recording in (Recording(path), Recording(packed), bare):
        np.testing.assert_array_equal(recording.read(), expected)
        np.testing.assert_array_equal(recording.read(3, 5), expected[3:8])
        np.testing.assert_array_equal(np.vstack(list(recording.blocks(5))), expected)
        played = run_block(SigMFSource(recording, tick_samples=4), chunk=2)
        np.testing.assert_array_equal(played, expected.reshape(-1, 4, 2).swapaxes(1, 2))
        assert info(recording)["mean_power"] == pytest.approx(np.mean(abs(expected) ** 2))
    np.testing.assert_allclose(sigmf.fromfile(path).read_samples(), expected, atol=1e-6)


@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 9)), min_size=1, max_size=4),
    st.sampled_from([0, 1000]),
    st.integers(0, 5),
)
def test_headers_offsets_and_trailers_never_shift_samples(tmp_path_factory, parts, offset, tail):
    steps = np.arange(2 * sum(count for count, _ in parts)).astype("<c8").reshape(-1, 2)
    data, captures, start = b"", [], 0
    for count, header in parts:
        captures.append({START: offset + start, "core:header_bytes": header})
        data += b"\xff" * header + steps[start : start + count].tobytes()
        start += count
    fields = {"num_channels": 2, "offset": offset, "trailing_bytes": tail}
    stem = tmp_path_factory.mktemp("headers") / "x"
    marks = [{START: offset + start // 2}]
    recording = Recording(
        write(stem, data + b"\xff" * tail, captures=captures, annotations=marks, **fields)
    )
    assert (recording.samples, recording.annotations) == (start, [{START: start // 2}])
    for first in range(start + 1):
        np.testing.assert_array_equal(recording.read(first, 7), steps[first : first + 7])


def test_samples_in_a_file_of_another_name(tmp_path):
    (tmp_path / "x.dat").write_bytes(b"HEAD" + bytes(X))
    write(tmp_path / "x", None, dataset="x.dat", captures=[{START: 0, "core:header_bytes": 4}])
    for name in ("x", "x.dat"):
        np.testing.assert_array_equal(Recording(tmp_path / name).read()[:, 0], X)


def test_a_dataset_is_sought_only_beside_its_metadata(tmp_path):
    (tmp_path / "x.dat").write_bytes(bytes(X))
    (tmp_path / "inner").mkdir()
    with pytest.raises(InputError, match=r"data file x\.dat is missing"):
        Recording(write(tmp_path / "inner" / "x", None, dataset="../x.dat"))


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_dots_in_a_name_survive(tmp_path, suffix):
    write(tmp_path / "cap_2.4GHz")
    write(tmp_path / "cap_2", 2 * X)
    np.testing.assert_array_equal(Recording(tmp_path / f"cap_2.4GHz{suffix}").read()[:, 0], X)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_metadata_in_any_encoding(tmp_path, encoding):
    text = json.dumps(document(description="Zürich"), ensure_ascii=False, indent=1)
    path = write(tmp_path / "x", meta=text.replace("\n", "\r\n").encode(encoding))
    assert info(path)["description"] == "Zürich"


@pytest.mark.parametrize(
    ("meta", "note"),
    [
        ({"global": {"core:datatype": "cf32_le"}}, None),
        (document(captures=[{"core:length": 24, "core:datetime": "yesterday"}]), None),
        (document(captures=[{START: 9}, {START: 0}]), None),
        (document() | {"captures": {START: 0}, "annotations": None}, None),
        (document(num_channels="1", sample_rate="1e6", offset=0.0), None),
        (document(sha512=sha512(X).upper()), None),
        (document(extensions=[{"name": "antenna", "version": "1.0.0", "optional": True}]), None),
        (document(extensions={"antenna": "optional"}, version="0.0.2"), None),
        (document(datatype="cf32"), "no byte order"),
        (document(offset=500), "before core:offset"),
        (document(num_chanels=2), "did you mean 'core:num_channels'"),
        (document(annotations=[{START: 20, "core:sample_count": 9}]), "may be truncated"),
    ],
)
def test_ordinary_faults_are_read(tmp_path, meta, note):
    recording = Recording(write(tmp_path / "x", meta=meta))
    np.testing.assert_array_equal(recording.read()[:, 0], X)
    assert recording.captures[0][START] == 0
    assert [note in text for text in recording.notes] == ([True] if note else [])


def test_half_floats_without_a_byte_order(tmp_path):
    path = write(tmp_path / "x", X.real.astype("<f2"), datatype="rf16")
    np.testing.assert_array_equal(Recording(path).read()[:, 0], X.real)


FAULTS = [
    (
        document(extensions=[{"name": "ntia", "version": "2", "optional": False}]),
        "extension 'ntia'",
    ),
    (document(extensions=[{"name": "ofdmfas", "version": "2.0.0", "optional": True}]), "upgrade"),
    (document(datatype="complex64"), "not a SigMF datatype.*cf32_le"),
    (document(num_channels=0), "core:num_channels"),
    (document(num_channels=10**12), "core:num_channels"),
    (document(sample_rate=float("nan")), "core:sample_rate"),
    (document(captures=[{START: -1}]), r"captures\[0\]"),
    (document(annotations=[3]), "list of objects"),
    ({"global": {"core:version": "1.2.6"}}, "no core:datatype"),
    ({"global": {"core:datatype": "cf32_le", "ofdmfas:axes": 4}}, "ofdmfas:axes"),
    (b"[1, 2]", "not SigMF"),
    (b'{"global": {"core:data', "is truncated"),
    (b"", "is truncated"),
    (b"{'global': 1}", "not valid JSON.*line 1"),
    (b'{"global": {"core:datatype": "cu8", "core:datatype": "ci8"}}', "both 'cu8' and 'ci8'"),
]


@pytest.mark.parametrize(("meta", "cause"), FAULTS)
def test_faults_are_named_and_missing_data_comes_first(tmp_path, meta, cause):
    with pytest.raises(InputError, match=r"data file x\.sigmf-data is missing"):
        Recording(write(tmp_path / "x", None, meta))
    with pytest.raises(InputError, match=rf"x\.sigmf-meta.*{cause}"):
        Recording(write(tmp_path / "x", X, meta))


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("name"), inner),
    max_leaves=3,
)
CORE = """datatype num_channels sample_rate offset trailing_bytes sha512 dataset extensions label
    collection description sample_start sample_count header_bytes frequency"""
OURS = "axes numerology delay scale samples side_files tags"
KEYS = [f"core:{key}" for key in CORE.split()] + [f"ofdmfas:{key}" for key in OURS.split()]


@given(ANY_JSON)
def test_no_value_in_any_field_gives_a_traceback(tmp_path_factory, value):
    stem, described = tmp_path_factory.mktemp("any") / "x", 0
    for key in KEYS:
        meta = document(annotations=[{START: 0, key: value}], captures=[{START: 0, key: value}])
        meta["global"] |= {"ofdmfas:axes": [{"name": "sample", "size": 4}], key: value}
        try:
            described += bool(json.dumps(info(write(stem, meta=meta)), allow_nan=False))
        except InputError as error:
            assert str(stem) in str(error)  # noqa: PT017
    assert described


def test_a_wrong_hash_is_named_and_can_be_skipped(tmp_path):
    path = write(tmp_path / "x", sha512=sha512(2 * X))
    with pytest.raises(InputError, match=r"x\.sigmf-data has a wrong hash"):
        Recording(path)
    assert Recording(path, verify=False).samples == 24


def test_a_truncated_file_is_named_and_can_be_read(tmp_path):
    path = write(tmp_path / "x", bytes(X)[:-3], sha512=sha512(X))
    with pytest.raises(InputError, match=r"truncated.* 23 samples"):
        Recording(path)
    np.testing.assert_array_equal(Recording(path, verify=False).read()[:, 0], X[:-1])
    marks = [{START: 0, "core:sample_count": 24}]
    with pytest.raises(InputError, match="looks truncated"):
        Recording(write(tmp_path / "y", X[:10], sha512=sha512(X), annotations=marks))


def test_empty_data_and_samples_that_are_not_finite(tmp_path):
    facts = info(write(tmp_path / "x", b""))
    assert (facts["samples"], facts["mean_power"], facts["sample_rate"]) == (0, None, None)
    facts = info(write(tmp_path / "y", X * np.float32("nan")))
    assert facts["mean_power"] is None
    assert "NaN" in facts["notes"][0]


@pytest.mark.parametrize("name", ["x.cf32", "x.sigmf-data"])
def test_raw_iq_is_never_guessed(tmp_path, name):
    (tmp_path / name).write_bytes(bytes(X))
    with pytest.raises(InputError, match="state its datatype"):
        Recording(tmp_path / name)
    assert info(Recording(tmp_path / name, datatype="cf32", sample_rate=12))["seconds"] == 2


def test_paths_that_name_no_one_recording(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        Recording(tmp_path / "x")
    with pytest.raises(InputError, match="holds no SigMF recording"):
        Recording(tmp_path)
    write(tmp_path / "x")
    assert Recording(tmp_path).samples == 24
    archive(tmp_path / "x.sigmf", pair("x/x"))
    with pytest.raises(InputError, match="may mean"):
        Recording(tmp_path / "x")


def test_an_archive_of_two_recordings_never_mixes_them(tmp_path):
    members = pair("a/x", X, sample_rate=1) | pair("b/x", 2 * X, sample_rate=2) | pair("c/y", 3 * X)
    del members["a/x.sigmf-data"]
    path = archive(tmp_path / "both.sigmf", members)
    with pytest.raises(InputError, match=r"several recordings.*a/x, b/x, c/y"):
        Recording(path)
    with pytest.raises(InputError, match="is missing"):
        Recording(path, name="a/x")
    second = Recording(path, name="b/x")
    assert (second.sample_rate, second.read(1, 1)) == (2, 2 * X[1])
    assert Recording(path, name="y").read(1, 1) == 3 * X[1]


def test_archives_from_the_library_and_compressed_ones(tmp_path):
    sigmf.fromfile(write(tmp_path / "x")).archive(str(tmp_path / "library.sigmf"))
    archive(tmp_path / "a.sigmf.gz", pair("./a/a"), "w:gz")
    archive(tmp_path / "b.sigmf.xz", pair("b"), "w:xz")
    with zipfile.ZipFile(tmp_path / "c.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        for name, data in pair("c/c").items():
            packed.writestr(name, data)
    for name in ("library", "a", "b", "c"):
        np.testing.assert_array_equal(Recording(tmp_path / name).read(5)[:, 0], X[5:])


def test_an_archive_is_never_extracted_and_its_links_are_not_followed(tmp_path, monkeypatch):
    (inner := tmp_path / "inner").mkdir()
    monkeypatch.chdir(inner)
    assert Recording(archive(inner / "a.sigmf", pair("../a"))).samples == 24
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.sigmf", "inner"]
    write(tmp_path / "outside")
    path = archive(inner / "b.sigmf", {"b.sigmf-meta": pair("b")["b.sigmf-meta"]})
    with tarfile.open(path, "a") as tar:
        link = tarfile.TarInfo("b.sigmf-data")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "outside.sigmf-data")
        tar.addfile(link)
    with pytest.raises(InputError, match="is missing"):
        Recording(path)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
@pytest.mark.parametrize("kept", [0, 20, 4000])
def test_a_truncated_archive_is_named(tmp_path, mode, kept):
    noise = np.random.default_rng(0).bytes(8000)
    path = archive(tmp_path / "x.sigmf", pair("x/x", noise), mode)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated"):
        Recording(path)


def test_a_collection_from_the_library(tmp_path):
    for name, data in (("b", X), ("a", 2 * X)):
        write(tmp_path / name, data)
    collection = sigmf.SigMFCollection(["b.sigmf-meta", "a.sigmf-meta"], base_path=tmp_path)
    collection.tofile(tmp_path / "both")
    np.testing.assert_array_equal(Recording(tmp_path).read(), np.stack([X, 2 * X], 1))
    write(tmp_path / "alone")
    with pytest.raises(InputError, match=r"several recordings.* from alone, both$"):
        Recording(tmp_path)
    write(tmp_path / "a", X, sample_rate=5)
    with pytest.raises(InputError, match=r"a\.sigmf-meta has a wrong hash"):
        Recording(tmp_path / "both")
    with pytest.raises(InputError, match="differ in sample rate"):
        Recording(tmp_path / "both", verify=False)
    (tmp_path / "b.sigmf-meta").unlink()
    with pytest.raises(InputError, match=r"b\.sigmf-meta is missing"):
        Recording(tmp_path / "both")


def test_an_older_collection_of_unequal_recordings(tmp_path):
    streams = [
        [name, sha512(write(tmp_path / name, X[:size]).read_bytes())]
        for name, size in (("a", 24), ("b", 20))
    ]
    (tmp_path / "c.sigmf-collection").write_text(
        json.dumps({"collection": {"core:streams": streams}})
    )
    recording = Recording(tmp_path / "c")
    assert recording.read().shape == (20, 2)
    assert "differ in length" in recording.notes[0]


def test_a_foreign_capture_needs_a_tick_and_reports_a_partial_one(tmp_path):
    path = write(tmp_path / "x", sample_rate=20e6)
    with pytest.raises(InputError, match="how long a tick is"):
        run_block(SigMFSource(path))
    with pytest.raises(InputError, match=r"2e\+07 samples a second.*4e\+07"):
        run_block(SigMFSource(path, numerology=Numerology()))
    source = SigMFSource(path, numerology=Numerology(subcarriers=4, cp=1, oversampling=1), skip=1)
    with pytest.warns(UserWarning, match="partial tick, 3 of 5"):
        np.testing.assert_array_equal(run_block(source).ravel(), X[1:21])
    assert source.leftover == 3


def test_reads_out_of_range_are_refused_before_allocating(tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(2**27)
    recording = Recording(tmp_path / "sparse", datatype="ri8")
    with pytest.raises(InputError, match=r"over the limit.*blocks\(\)"):
        recording.read()
    with pytest.raises(InputError, match="start"):
        recording.read(-1, 1)

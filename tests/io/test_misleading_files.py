"""Files that invite a wrong reading: each gives the right value, or advice that leads to it."""

import json
import os
import re
import shlex
import struct
import subprocess
import sys
import warnings

import numpy as np
import pytest
from oracles import ROOT

from ofdmfas import InputError, ModelWarning, Numerology, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import read_data, read_paths
from ofdmfas.io.zmq import StreamReceiver

INPUTS = ROOT / "tests" / "io" / "inputs" / "misleading"
QUICK = ["--set", "control.scheme=fpa", "--set", "snr_db=50"]
RIGHT_H = [1.5626e-5 + 1.47635e-4j, -6.9538e-6 + 7.1864e-6j]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def command(capsys):
    def run(*words):
        with warnings.catch_warnings(action="always"):
            status = main([*map(str, words), "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) if status < 2 else None, err

    return run


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "data.csv").write_text(text.replace("/", "\n") + "\n", "utf-8")
        return read_data(tmp_path / "data.csv", **options)

    return save_and_read


@pytest.mark.parametrize(
    ("name", "users", "means", "said"),
    [
        (
            "year_month_cities.csv",
            3,
            [61, 87, 65, 45],
            "3 users by 'city', at 4 times by 'year', 'm",
        ),
        ("year_month.csv", 3, [61, 87, 65, 45], "layout long"),
        ("rownames.csv", 3, [14, 18, 24, 13], "left out as an index: 'rownames'"),
        ("r_write_table.tsv", 4, [14, 21.5, 17], "3 values: 'morning', 'noon', 'evening'"),
        ("r_write_table.txt", 4, [14, 21.5, 17], "3 values: 'morning', 'noon', 'evening'"),
        ("numeric_sensor_ids.csv", 2, [61.5, 59, 53.5], "('718204', '716355'), at 3 times"),
        ("year_headings.csv", 3, [16, 20, 25], "--header"),
        ("chance_total.csv", 3, [14 / 3, 2], "--no-totals"),
        ("escaped_dash.csv", 3, [8, 14, 10], "--missing NaN"),
        ("unavailable.csv", 3, [13, 14, 17.5], "--missing unavailable --missing unknown"),
    ],
)
def test_a_table_is_right_at_once_or_by_its_advice(command, name, users, means, said):
    result, err = command("aggregate", INPUTS / name, *QUICK)
    flags = shlex.split(said) if result is None else []
    assert said in err
    assert bool(flags) == said.startswith("--")
    result, err = command("aggregate", INPUTS / name, *QUICK, *flags)
    assert (result["users"], result["exact"]) == (users, pytest.approx(means))
    described = command("info", INPUTS / name, *flags)[0]
    assert (described["users"], described["values"]) == (users, len(means))
    assert described["read"] == err.splitlines()[0].partition(f"{name}: ")[2]


@pytest.mark.parametrize("empty", [False, True])
def test_a_time_without_values_keeps_its_place(command, tmp_path, empty):
    text = (INPUTS / "outage.csv").read_text()
    (file := tmp_path / "t.csv").write_text(text.replace(",0,0,0", ",,,") if empty else text)
    out, means = tmp_path / "means.csv", [55, 53, None, None, 50, 58]
    result, err = command("aggregate", file, *QUICK, "--missing", 0, "--out", out)
    assert result["exact"] == pytest.approx(means)
    assert np.loadtxt(out, skiprows=1) == pytest.approx(np.array(means, float), 0.01, nan_ok=True)
    assert "at 2031-03-04 08:10, 2031-03-04 08:15" in err
    counts = flows.aggregate(read_data(file, missing=0), "histogram", scenario={"snr_db": 30})
    assert np.array_equal(counts.exact.sum(1), [3, 3, np.nan, np.nan, 3, 3], equal_nan=True)
    assert "nan" in str(flows.aggregate(read_data(file, missing=0), scenario={"snr_db": 30}))


@pytest.mark.parametrize(
    "text",
    [
        "city,month,year,x/b,1,2031,7/a,12,2030,1.5/a,1,2031,2.5/b,12,2030,5",
        "city,year,month,x/a,2030,May,2.5/a,2030,Apr,1.5/b,2030,May,7/b,2030,Apr,5",
        "date,hour,site,x/2031-01-02,23,a,1.5/2031-01-03,0,a,2.5/2031-01-02,23,b,5/2031-01-03,0,b,7",
        "year,month,north,south/2030,12,1.5,5/2031,1,2.5,7",
        "year,north,south/2005,1.5,5/2020,2.5,7",
        "...1,time,a,b/1,10:00,1.5,5/2,11:00,2.5,7",
        "time,718204,716355/0,1.5,5/60,2.5,7",
        'x y/"4" 1.5 2.5/"9" 5 7',
        "host,x,y/10.0.0.1,1.5,2.5/10.0.0.2,5,7",
        "room,at,x/a,Mar 1 2031,1.5/a,Mar 2 2031,2.5/b,Mar 1 2031,5/b,Mar 2 2031,7",
        "rownames,time,a,b,Remarks/1.0,10:00,1.5,5,/2.0,11:00,2.5,7,cloudy",
        "name,x,y/a,1.5,2.5/b,5,7/All rooms,6.5,9.5",
    ],
)
def test_their_kin(read, text):
    assert read(text).values.tolist() == [[1.5, 2.5], [5, 7]]


@pytest.mark.parametrize(
    ("text", "option", "with_it", "without"),
    [
        ("Country,2020,2015,2001/a,3,4,5", "header", (1, 3), (2, 3)),
        ("1990,2000,2019/3,4,5", "header", (1, 3), (2, 3)),
        ("773869,767541,767542/64.4,67,67.1", "header", (1, 3), (2, 3)),
        ("City,90210,10001/Rome,3,4", "header", (1, 2), (2, 2)),
        ("n,time,a,b/1,10:00,5,3/2,11:00,6,2/3,12:00,4,4", "names", (3, 2), (3, 3)),
    ],
)
def test_two_plausible_readings_are_a_question(read, text, option, with_it, without):
    with pytest.raises(InputError, match=f"{option}=True or False"):
        read(text)
    assert read(text, **{option: True}).values.shape == with_it
    assert read(text, **{option: False}).values.shape == without


def test_no_time_is_made_of_a_broken_cell(read):
    with pytest.raises(InputError, match="line 3 has no time"):
        read((INPUTS / "year_month.csv").read_text().replace("2030,12,80", "2030,?,80"))


def test_no_user_is_dropped_on_arithmetic_alone(read):
    text = "name,x,y/a,1.5,2.25/b,5,7/Building,6.5,9.25"
    with pytest.raises(InputError, match=r"line 4 is the total.*'always'.*totals=False"):
        read(text)
    assert [len(read(text, totals=totals).users) for totals in ("always", False)] == [2, 3]


@pytest.mark.parametrize("other", ["NORTH", "north.", "north"])
def test_names_that_may_be_one_are_remarked_on(read, other):
    data = read(f"place,x,y/north,1,2/south,7,2/{other},4,9/west,3,3")
    assert f"'north' and {other!r} are taken for two users" in data.notes[-1]


def test_so_they_are_in_a_path_file(tmp_path):
    text = (INPUTS / "right_channel.csv").read_text().replace("\n1,", "\ndoor,")
    (tmp_path / "p.csv").write_text(text.replace("\n2,", "\ndoor.,"))
    assert "'door' and 'door.'" in flows.info(tmp_path / "p.csv")["notes"][-1]


@pytest.mark.parametrize(
    ("name", "options", "note"),
    [
        ("deepmimo_elevations.npz", {}, "from the horizon"),
        ("deepmimo_zero_padded.npz", {}, "padding"),
        ("gain_db_zero_padded.npz", {}, "padding"),
        ("deepmimo_two_tx/params.json", {"node": 0}, ""),
        ("sionna_cir_no_time_axis.npz", {"baseband": True}, ""),
    ],
)
def test_a_path_file_gives_the_right_channel(name, options, note):
    h = read_paths(INPUTS / name, **options).response([[0.25, 0.25]], Numerology())[0, 0]
    assert h == pytest.approx(RIGHT_H, rel=1e-4)
    described = flows.info(INPUTS / name, scenario={"file": options})
    assert (described["paths"], note in str(described["notes"])) == ([2, 1], True)


def test_path_files_in_doubt(command):
    assert "file.baseband=true" in flows.info(INPUTS / "sionna_cir_no_time_axis.npz")["notes"][-1]
    with pytest.raises(InputError, match="over a turn in radians"):
        read_paths(INPUTS / "sionna_degrees.npz")
    for node in (1, 7):
        with pytest.raises(InputError, match=f"transmitter 0, and file.node says {node}"):
            read_paths(INPUTS / "deepmimo_two_tx" / "power_t001_tx000_r000.npz", node=node)
    file = INPUTS / "grid.paths.t001_01.r002.p2m"
    advice = re.search(r"such as (\S+)", command("info", file)[1])[1]
    gains = command("info", file, "--set", f"file.users={advice}")[0]["gain_db"]
    assert gains == list(range(-80, -90, -1))


def test_a_delay_spread_in_seconds():
    with pytest.warns(ModelWarning, match="looks like seconds.* write 30 "):
        flows.problem({"channel": {"model": "cdl-c", "delay_spread_ns": 30e-9}})


class Wire(list):
    def receive(self):
        return self.pop(0)


def test_a_stream_of_another_type_or_vector_length():
    shorts = np.random.default_rng(0).normal(0, 300, 800).astype("<i2").tobytes()
    with pytest.warns(UserWarning, match="does not look like complex64"):
        StreamReceiver(Wire([bytes(80), shorts]), 1, 80, pass_tags=False).fill(1)
    items = np.ones((400, 4), "<c8").tobytes()
    wire = Wire(struct.pack("<HBQQ", 0x5FF0, 1, 400 * k, 0) + items for k in range(2))
    with pytest.raises(InputError, match="vector length is 4, and channels is 2"):
        StreamReceiver(wire, 2, 80, pass_tags=True).fill(20)


@pytest.mark.slow
def test_a_heading_that_stdout_cannot_encode(tmp_path):
    (tmp_path / "t.csv").write_text("user,\u0394t\na,1\nb,2\n", "utf-8")
    words = [sys.executable, "-m", "ofdmfas", "info", tmp_path / "t.csv"]
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert b"\\u0394t" in subprocess.run(words, env=env, capture_output=True, check=True).stdout


def test_a_studys_labels_stay_as_written_and_it_resumes(tmp_path):
    text = "TRIALS = 1\n[Schemes]\nFPA = 'fpa'\n'$\\Delta M=4$' = 'eas'\n[GRID]\nSNR_dB = [0]\n"
    for spelt, computed in ((text.lower(), 2), (text, 0)):
        (tmp_path / "s.toml").write_text(spelt)
        found = flows.sweep(flows.load_study(tmp_path / "s.toml"), out=tmp_path / "out", jobs=1)
        assert found.computed == computed
    assert [row["scheme"] for row in found.summary] == ["FPA", "$\\Delta M=4$"]

"""Long and wide data, and what in a table is no data."""

import datetime
import json
import warnings

import numpy as np
import openpyxl
import pytest
from oracles import ROOT

from ofdmfas import InputError, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import read_data

INPUTS = ROOT / "tests" / "io" / "inputs" / "tables"
QUICK = {"control.scheme": "fpa", "snr_db": 20}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return read_data(tmp_path / "data.csv", **options)

    return save_and_read


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "users", "means", "said"),
    [
        ("meters_long.csv", "", 3, [0.3, 0.6], "3 users by 'LCLid'"),
        (
            "meters_wide.txt",
            "",
            3,
            [107.25, 111.75, 105.8333, 109.8333],
            "columns are taken for users",
        ),
        ("intel_long.txt", "--user 4 --time 3 --values 5", 3, [22, 22.5], "by column 4"),
        ("dust_sensors.csv", "--values P1,P2", 3, [20.5, 8.25], ""),
        ("dust_sensors.csv", "", 3, [10.201, 20.202, 20.5, 8.25], "left out as empty: 'durP1'"),
        ("air_quality.csv", "", 3, [-65, 20 / 3, 14.5], "pass --missing -200"),
        ("air_quality.csv", "--missing -200", 3, [2.5, 110, 14.5], "2 values are missing"),
        ("air_quality_resaved.csv", "--missing -200", 3, [2.5, 110, 14.5], ""),
        ("data_epoch.csv", "", 3, [20.1667, 47], "left out as times: 'timestamp'"),
        ("data_hash_names.csv", "", 4, [20.5, 48.5], ""),
        ("data_unnamed_total.csv", "", 2, [20, 47], "line 4 is left out"),
        ("data_wavelengths.csv", "", 2, [0.115, 0.235, 0.33], ""),
        ("data_bool.csv", "", 3, [2 / 3, 2 / 3, 1 / 3], ""),
        ("data_units_row.csv", "", 2, [20.25, 47], "taken for units"),
        ("data_meta.csv", "", 2, [20.25], "preamble"),
    ],
)
def test_each_input_gives_its_means(name, flags, users, means, said, capsys):
    words = ["aggregate", str(INPUTS / name), *flags.split(), "--json"]
    with warnings.catch_warnings(action="always"):
        assert main([*words, "--set", "control.scheme=fpa", "--set", "snr_db=50"]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert (result["users"], result["exact"]) == (users, pytest.approx(means, rel=1e-5))
    assert result["estimate"] == pytest.approx(means, rel=0.1)
    assert said in printed.err


def test_a_table_in_doubt_names_the_flags(capsys):
    assert main(["aggregate", str(INPUTS / "intel_long.txt")]) == 2
    assert "--user, --time and --values" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "time,north,south\n2031-05-02 10:00,1.5,5\n2031-05-02 11:00,2.5,7\n",
        ",time,north,south\n0,10:00,1.5,5\n1,11:00,2.5,7\n",
        "timestamp,s1,s2,status\n1714564800,1.5,5,ok\n1714568400,2.5,7,ok\n",
        ",a,b\nMay 2 2031 10:00,1.5,5\n3 May 2031 10:00,2.5,7\n",
        ",a,b\n47970.25,1.5,5\n47970.5,2.5,7\n",
        "day,north,south\nMon,1.5,5\nTue,2.5,7\n",
        "t,user 1,user 2\n0,1.5,5\n1,2.5,7\n",
        "date,101,102\n2031-05-02,1.5,5\n2031-05-03,2.5,7\n",
        "date,a,b,all\n2031-05-02,1.5,5,6.5\n2031-05-03,2.5,7,9.5\nSumme,4,12,16\n",
        "2031-05-02,1.5,5\n2031-05-03,2.5,7\n",
        "sensor,time,x\nb,11:00,7\na,9:30,1.5\nb,9:30,5\na,11:00,2.5\nb,9:30,5\n",
        "date,time,meter_id,x\n2031-05-02,10:00,17,1.5\n2031-05-02,10:00,18,5\n"
        "2031-05-03,10:00,17,2.5\n2031-05-03,10:00,18,7\n",
        "node,hour,x\n1,0,1.5\n1,1,2.5\n2,0,5\n2,1,7\n",
        "user,time,x\nCaf\u00e9,0,1.5\nCafe\u0301,1,2.5\nhall,0,5\nhall,1,7\n",
        "name,serial,x,y\na,48211907,1.5,2.5\nb,48211344,5,7\n",
        "name,x,y\nGesamt,6.5,9.5\na,1.5,2.5\nb,5,7\n",
        "name,x,y\na,1.5,2.5\nb,5,7\nAverage,3.25,4.75\n",
    ],
)
def test_every_layout_gives_one_row_a_user_and_says_so(read, text):
    data = read(text)
    assert data.values.tolist() == [[1.5, 2.5], [5, 7]]
    assert data.notes


def test_subtotals_go_and_a_sum_by_chance_stays_with_a_note(read):
    rows = "a,1.5,2\nb,3,4\neast,4.5,6\nc,5,1\nd,2,2\nwest,7,3\nall,11.5,9\n"
    assert read(f"name,x,y\n{rows}").users == ("a", "b", "c", "d")
    assert len(read(f"name,x,y\n{rows}", totals=False).users) == 7
    chance = read("name,x,y\ns1,1,2\ns2,2,3\ns3,3,5\n")
    assert (len(chance.values), "line 4 adds up others" in chance.notes[-1]) == (3, True)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("name,w,x\na,1714564800,1\nb,1714568400,2.5\n", "looks like times"),
        ("name,tag,x\na,48211907,1\nb,48211344,2.5\n", "looks like serial numbers"),
        ("name,x\na,21.5\nb,9999\nc,20\n", "9999 in 'x' is taken for a value"),
        ("name,x\na,1\n#b,5\nc,2.5\n", "line 3 is left out, as it starts with #"),
    ],
)
def test_what_may_be_no_data_is_not_taken_in_silence(read, text, note):
    assert note in " ".join(read(text).notes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("sensor,x\na,1\nb,2\na,4\n", {}, "lines 2 and 4 are both user 'a'"),
        ("user,time,x\na,0,1\na,0,2\nb,0,3\n", {}, "two values for one time"),
        ("user,time,x\na,0,1\na,2,2\nb,1,3\nb,3,4\n", {}, "hardly ever agree"),
        ("time,a,b\n10:00,1,2\n11:00,,3\n", {}, "line 3, column 2.*pass missing="),
        ("name,x\na,1\n", {"values": "y"}, "no single column 'y'; it has 'name', 'x'"),
        ("band,450,520,660\ns1,0.1,0.2,0.3\ns2,.2,.3,.4\n", {}, "may be headings"),
    ],
)
def test_doubts_are_questions(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_long_table_may_be_ragged_and_longer_than_the_limit_on_users(read):
    values = np.random.default_rng(0).integers(1, 999, (3, 600)) / 8
    rows = [f"u{k},{t},{values[k, t]}\n" for t in range(600) for k in range(3) if (k, t) != (1, 7)]
    data = read("user,time,x\n" + "".join(rows))
    values[1, 7] = np.nan
    assert np.array_equal(data.values, values, equal_nan=True)
    assert "line 7 (u2), column 3" in data.where(2, 1)
    oracles = {"sum": np.nansum(values, 0), "geomean": np.exp(np.nanmean(np.log(values), 0))}
    for function, exact in oracles.items():
        assert flows.aggregate(data, function, scenario=QUICK).exact == pytest.approx(exact)


@pytest.mark.parametrize("length", [3, 5000])
def test_a_column_of_large_numbers_does_not_ruin_the_others(length):
    data = np.random.default_rng(0).normal(20, 2, (4, length))
    data[:, 1] *= 1e8
    result = flows.aggregate(data, scenario=QUICK)
    assert result.estimate == pytest.approx(data.mean(0), rel=0.05)
    assert result.verdict != "failed"
    assert result.mse_measured < 20 * result.mse_analytical < 1e16


def test_a_workbook(tmp_path):
    book, file = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in (["when", "a", "b"], *([datetime.date(2031, 5, day), 1.234, day] for day in (1, 3))):
        book.active.append(row)
    book.create_sheet("unused")
    book.save(file)
    assert read_data(file).values.tolist() == [[1.234, 1.234], [1, 3]]
    book.create_sheet("More").append([7.5, 8])
    book.save(file)
    assert read_data(file, sheet="more").values.tolist() == [[7.5, 8]]
    with pytest.raises(InputError, match="has the sheets Sheet, More"):
        read_data(file)
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        read_data(file)


def test_control_characters_do_not_reach_the_terminal(tmp_path, capsys):
    for last in ("2", "oops"):
        (file := tmp_path / "data.csv").write_text(f"user,\x1b[2Jx\nann,1\nbob,{last}\n")
        main(["aggregate", str(file), "--set", "control.scheme=fpa"])
        printed = "".join(capsys.readouterr())
        assert ("[2Jx" in printed, "\x1b" in printed) == (True, False)


def test_a_count_may_be_written_as_a_power_of_ten(tmp_path):
    (tmp_path / "s.toml").write_text("[run]\nsymbols = 1e4")
    assert repr(flows.load_scenario(tmp_path / "s.toml").run.symbols) == "10000"
    with pytest.raises(InputError, match="whole number"):
        flows.Scenario({"run.symbols": 10.5})

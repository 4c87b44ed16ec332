"""The table reader, through data tables: every way of saving one, and every doubt."""

import csv
import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ofdmfas.errors import InputError
from ofdmfas.io import read_data
from ofdmfas.validation import limits

VALUES = [[21.5, -0.25], [1234.5, 7.0]]
PLAIN = "user,temp,load\nann,21.5,-0.25\nbob,1234.5,7\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    file = tmp_path_factory.mktemp("tables") / "data.csv"

    def save_and_read(content, **options):
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(file, **options)

    return save_and_read


SAVED = {
    "plain": PLAIN,
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    **{
        name: f"Gr\u00f6\u00dfe\n{PLAIN}".encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "european": EUROPEAN,
    "european thousands": EUROPEAN.replace("1234", "1.234"),
    "spaced thousands": EUROPEAN.replace("1234", "1\u202f234"),
    "quoted thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "quoted commas": 'user,temp,load\nann,"21,5","-0,25"\nbob,"1234,5",7\n',
    "semicolons with points": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "tabs with commas": EUROPEAN.replace(";", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "aligned": PLAIN.replace(",", "    "),
    "padded": PLAIN.replace(",", " , "),
    "declared": "sep=;\n" + EUROPEAN,
    "title": "Readings; hall 2\n\n" + PLAIN,
    "title with a number": "Readings of May 3, 2024\n" + PLAIN,
    "padded title": "Readings;;\n;;\n" + EUROPEAN,
    "blank rows": PLAIN.replace("\n", "\n\n,,\n"),
    "comments": '# a 5" dish, 1, 2\n' + PLAIN.replace("bob", "% 1,2,3\nbob"),
    "commented header": "# " + PLAIN,
    "footnote": PLAIN + "\nSource: our own sensors\n",
    "repeated header": PLAIN.replace("bob", "user,temp,load\nbob"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "empty first column": "".join(f",{line}\n" for line in PLAIN.splitlines()),
    "typographic minus": PLAIN.replace("-", "\u2212"),
    "full-width digits": PLAIN.replace("21.", "\uff12\uff11\uff0e"),
    "fenced": f"```csv\n{PLAIN}```\n",
    "exponents": PLAIN.replace("21.5", "+2.15E+01").replace("-0.25", "-2.5D-01"),
    "names last": "temp,load,user\n21.5,-0.25,ann\n1234.5,7,bob\n",
    "notes": 'user,temp,note,load\nann,21.5,"a; b,\nc",-0.25\nbob,1234.5,,7\n',
    "pandas index": ",user,temp,load\n0,ann,21.5,-0.25\n1,bob,1234.5,7\n",
    "r row names": PLAIN.removeprefix("user,"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_table(read, name):
    data = read(SAVED[name])
    assert data.values.tolist() == VALUES
    assert (data.users, data.columns) == (("ann", "bob"), ("temp", "load"))


@pytest.mark.parametrize(
    ("text", "values", "users", "columns"),
    [
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]], None, None),
        ("1,2,3\n", [[1, 2, 3]], None, None),
        ("Readings\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]], None, None),
        ("1.5\n2\n", [[1.5], [2]], None, None),
        ("Hall 1\n\ntemp 1\n1.5\n2\n", [[1.5], [2]], None, ("temp 1",)),
        ("sep=;\n1,5\n2,25\n", [[1.5], [2.25]], None, None),
        ("sep=,\n1,5\n2,25\n", [[1, 5], [2, 25]], None, None),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]], None, ("a", "b")),
        ("1,5 2,5\n3,5 4\n", [[1.5, 2.5], [3.5, 4]], None, None),
        ("1,234;5\n2,500;6\n", [[1.234, 5], [2.5, 6]], None, None),
        ("1.234;0,5\n2.500;6\n", [[1234, 0.5], [2500, 6]], None, None),
        ("room 1,20\nroom 2,25\n", [[20], [25]], ("room 1", "room 2"), None),
        ("ID,a\n7,1.5\n3,2\n", [[1.5], [2]], ("7", "3"), ("a",)),
        ("user,2023,2024\nann,5,6\n", [[5, 6]], ("ann",), ("2023", "2024")),
        (",0,1\n0,5,6\n1,7,9\n", [[5, 6], [7, 9]], ("0", "1"), ("0", "1")),
        ("Unnamed: 0,a\n0,5\n1,7\n", [[5], [7]], ("0", "1"), ("a",)),
        ("city,10 Hz,2024-01-01\nRome,5,6\n", [[5, 6]], ("Rome",), ("10 Hz", "2024-01-01")),
        ("user,NO,Id\nann,4,.5\nbob,2,.5\n", [[4, 0.5], [2, 0.5]], ("ann", "bob"), ("NO", "Id")),
        ("user,1,2\nann,1,2\n", [[1, 2]], ("ann",), ("1", "2")),
        ("node 123 a,1,2\n", [[1, 2]], ("node 123 a",), None),
        ("Our two sensors\n1.5 2\n3 4\n", [[1.5, 2], [3, 4]], None, None),
        ('Hall\n""\ntemp\n1.5\n', [[1.5]], None, ("temp",)),
        ("100 200\n300 400\n", [[100, 200], [300, 400]], None, None),
        ("x1,x2\n1,.5\n2,.5\n3,.5\n", [[1, 0.5], [2, 0.5], [3, 0.5]], None, ("x1", "x2")),
    ],
)
def test_layouts(read, text, values, users, columns):
    data = read(text)
    assert (data.values.tolist(), data.users, data.columns) == (values, users, columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,a,b\nann,1,\nbob,2,3\n", r"line 2 \(ann\), column 3 \(b\): the cell is empty"),
        ("1.5,2,3\n\n4,,6\n", "line 3, column 2: the cell is empty"),
        ("1.5,2,3\n4,5\n", "line 2, column 3: the cell is empty"),
        (",2.5,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ("user,a,b\nann,1,2\nbob\n", r"line 3 \(bob\), column 2"),
        ("a,b\n1,NaN\n2,NaN\n", r"line 2, column 2 \(b\): NaN is not a finite"),
        ("NaN\n1.5\n", "line 1, column 1: NaN"),
        ("1.5,2\n#N/A,3\n", "line 2, column 1: #N/A"),
        ("1.5,1e999\n", "too large"),
        ("1.5,1_000\n2,3\n", "'1_000' is not a number"),
        ("1.5,abc,2\n3,4,5\n", "line 1, column 2: 'abc' is not a number"),
        ("abc,1.5,2\n3,4,5\n", "line 1, column 1: 'abc' is not a number"),
        ("user,a,b\nann,1,12%\nbob,2,15%\n", "'12%' is not a number"),
        ("user,a,b\nann,1,TRUE\nbob,2,3\n", "'TRUE' is not a number"),
        ("a,b\n1,5,2,5\n", "line 2 ends at column 4, but line 1 at 2.*decimal commas"),
        ("a b c\n1 2 3\n4   6\n", "line 3 ends at column 2"),
        ('a,b,note\n1,2,"open\n3,4,x\n', "line 2: a cell does not end"),
        ("user,a\nann,1\nbob,2\nTotal,4\n", "line 4: 'Total' looks like a summary"),
        ("user,a\nann,1\nann,2\n", "lines 2 and 3 are both user 'ann'"),
        ("city,a,b\nRome,n/a,n/a\nOslo,1,2\n", r"line 2 \(Rome\), column 2"),
        ("temp\nabout 21\n1.5\n", "line 2, column 1.*not a number"),
        ("temp\n1.5\n\n2\n", "line 3, column 1.*blank line"),
        ('temp\n1.5\n""\n', "line 3, column 1: the cell is empty"),
        ("temp\n\n1.5\n", "line 2, column 1.*blank line"),
        ("", "is empty"),
        ("a,b\n", "no row of numbers"),
        ("a,b\nc,d\n", "no column of numbers"),
        ("1,234\t5\n", "1,234 may set off thousands or decimals; write 1234 or 1,2340"),
        ('a,b\n"1,234",5\n', "thousands or decimals"),
        ("1.234;5\n", "thousands or decimals"),
        ("1.234;0.5;0,5\n", "thousands or decimals"),
        ("21,5\n19,25\n", "21,5 may be one number or two.*sep=;"),
        ("temp\n21\n19,25\n", "line 3: 19,25 may be one number"),
        ("1 234,5\n2 000,25\n", "may be one number"),
        (b"PK\x03\x04....", "Excel workbook"),
        (b"\xd0\xcf\x11\xe0....", "Excel"),
        (bytes(range(256)), "binary"),
        (b"1.5,2\n3,4\0\0\0\0", "binary"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "option", "with_it", "without"),
    [
        ("0,1,2\n1,2,3\n", "header", (1, 3), (2, 3)),
        ("1,2,3\n.5,.9,.7\n", "header", (1, 3), (2, 3)),
        (",1.5,4\nbob,5,9\n", "header", (1, 2), (2, 2)),
        ("0\n1.5\n2.5\n", "header", (2, 1), (3, 1)),
        ("city,2022,2023\nRome,5,9\n", "header", (1, 2), (2, 2)),
        ("400,410,420,430,440\n5,9,7,1,2\n", "header", (1, 5), (2, 5)),
        ("1,.5\n2,.25\n3,.75\n", "names", (3, 1), (3, 2)),
        ("room,t\n0,5\n1,9\n2,7\n", "names", (3, 1), (3, 2)),
    ],
)
def test_numeric_labels_are_in_doubt_until_an_option_settles_them(
    read, text, option, with_it, without
):
    with pytest.raises(InputError, match=f"{option}=True or False"):
        read(text)
    assert read(text, **{option: True}).values.shape == with_it
    assert read(text, **{option: False}).values.shape == without


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(2, 5)), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", ",,"]),
    st.booleans(),
    st.booleans(),
)
def test_what_the_csv_module_writes_reads_back_exactly(read, values, marks, header, names):
    rows = [[f"{value:.17e}".replace(".", marks[1]) for value in row] for row in values]
    rows = [[f"c{d}" for d in range(values.shape[1])]] * header + rows
    text = io.StringIO()
    csv.writer(text, delimiter=marks[0]).writerows(
        [f"x {k}"] * names + row for k, row in enumerate(rows)
    )
    assert np.array_equal(read(text.getvalue()).values, values)


@given(st.text('019.,;\t \n"-e#ab', max_size=30))
def test_any_text_is_read_or_refused(read, text):
    try:
        values = read(text).values
    except InputError:
        return
    assert values.size
    assert np.isfinite(values).all()


def test_a_wide_table(read):
    values = np.random.default_rng(0).integers(-999, 999, (2, 100_000)) / 4
    text = "\n".join(",".join(map(str, row)) for row in values.tolist())
    assert np.array_equal(read(text).values, values)


def test_where_names_a_cell_as_the_file_shows_it(read):
    data = read("Title\n\n,user,temp,load\n0,ann,1,2\n\n1,bob,3,4\n")
    assert data.where(1, 0).endswith("data.csv, line 6 (bob), column 3 (temp)")
    assert not data.values.flags.writeable


def test_what_is_no_file(tmp_path):
    for name in ("absent.csv", "absent.npy"):
        with pytest.raises(InputError, match=f"{name} does not exist"):
            read_data(tmp_path / name)
    with pytest.raises(InputError, match="is a folder"):
        read_data(tmp_path)


@pytest.mark.parametrize(
    "limit", ["text.MAX_BYTES", "tables.table.MAX_CELLS", "tables.table.MAX_LINES"]
)
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(f"ofdmfas.io.{limit}", 2)
    with pytest.raises(InputError, match="over the limit"):
        read(PLAIN)


def test_too_many_rows_suggest_a_transpose(read):
    assert len(read("1.5,2\n" * limits.USERS).values) == limits.USERS
    with pytest.raises(InputError, match="transpose"):
        read("1.5,2\n" * (limits.USERS + 1))


def test_npy_stays_out_of_memory(tmp_path):
    file = tmp_path / "big.npy"
    np.lib.format.open_memmap(file, "w+", np.float32, (2, 10_000_000))[1, -1] = 3
    tracemalloc.start()
    data = read_data(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert data.values[1, -1] == 3
    assert not data.values.flags.writeable
    assert "big.npy, row 1, column 7" in data.where(1, 7)


def test_flat_npy_of_integers_is_one_float_a_user(tmp_path):
    np.save(tmp_path / "a.npy", np.array([1, -2], np.int8))
    values = read_data(tmp_path / "a.npy").values
    assert (values.dtype, values.tolist()) == (float, [[1], [-2]])


@pytest.mark.parametrize(
    ("array", "cut", "message"),
    [
        (np.array([[1, None]]), None, "not a .npy file of numbers"),
        (np.ones((2, 2)), -1, "cut short"),
        (np.ones((2, 2)), 20, "cut short"),
        (np.ones((2, 2), complex), None, "real numbers"),
        (np.ones((2, 2, 2)), None, "shape"),
        (np.ones((2, 0)), None, "shape"),
    ],
)
def test_bad_npy(tmp_path, array, cut, message):
    file = tmp_path / "a.npy"
    np.save(file, array)
    file.write_bytes(file.read_bytes()[:cut])
    with pytest.raises(InputError, match=message):
        read_data(file)

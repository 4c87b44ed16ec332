"""Scenario files as people type them."""

import tomllib

import pytest

from ofdmfas.errors import InputError
from ofdmfas.io.text import read_toml

PLAIN = 'snr_db = -7.5 # caf\u00e9\n[control]\nscheme = "joint"\ntracking = true\n'


def read(tmp_path, content):
    file = tmp_path / "s.toml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_toml(file)


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("7.5", "7,5"),
        PLAIN.replace("-7.5", "\u22120,75e1"),
        PLAIN.replace("snr_db", "SNR_dB").replace("control", "Control"),
        PLAIN.replace("true", "TRUE"),
        PLAIN.replace('"joint"', "\u201cjoint\u201d"),
        PLAIN.replace(" ", "\u00a0"),
    ],
)
def test_every_way_of_typing_gives_the_same_settings(tmp_path, content):
    assert read(tmp_path, content) == tomllib.loads(PLAIN)


def test_valid_toml_is_left_alone(tmp_path):
    text = (
        'a = [7,5]\nb = "x = 1,5 # True \\" \u201cq\u201d"\nc = {d = 1,e = 2}\n'
        "f = '''\ng = 1,5\nTrue'''\nh = \"\"\"\ni = 2,5\n\"\"\" # it's\n[[j]]\nk = 'False'\n"
    )
    assert read(tmp_path, text) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 1\nsymbols = 10,000\n", "line 2.*write 10000 or 10.000"),
        ("seed = 1\nSeed = 2\n", "seed and Seed differ only in letter case"),
        ("[ofdm]\ncp = 1\nCP = 2\n", "ofdm.cp and ofdm.CP"),
        ("seed = 1\nseed = 2\n", "line 2.*once"),
        ("\nscheme = joint\n", 'line 2.*"quotes"'),
        ("snr_db = 10 dB\n", "line 1.*without a unit"),
        ("snr_db = 0,10,20\n", "line 1.*list"),
        ("snr_db: 10\n", "line 1.*key = value"),
        ('paths = "C:\\Users\\a.csv"\n', "line 1.*single quotes"),
        ("seed = 1\na = [1, 2\n", "line 2.*brackets"),
        pytest.param("a = " + "[" * 5000, "nests too deeply", id="deep"),
        pytest.param("#" * (2**20 + 1), "over the limit", id="large"),
    ],
)
def test_refusals_name_the_line_and_the_mend(tmp_path, text, message):
    with pytest.raises(InputError, match=f"s.toml.*{message}"):
        read(tmp_path, text)

"""SoapySDR devices, by a stand-in that is itself held against the real binding."""

import importlib
import inspect
import json
import sys

import pytest
import soapy_stand_in as stand_in

from ofdmfas import InputError, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import SoapyRadio

TWO = "soapy:driver=stand-in,serial=1;driver=stand-in,serial=2,tx=2+0"
RUN = ["run", "--set", "control.scheme=fpa", "--set", "run.symbols=300"]


@pytest.fixture
def soapy(monkeypatch):
    stand_in.reset(faults=0.01)
    monkeypatch.setitem(sys.modules, "SoapySDR", stand_in)


@pytest.mark.slow
def test_two_devices_close_the_loop(soapy, capsys):
    keys = ["--set", "radio.tx_gain_db=30", "--set", "radio.clock_source=external"]
    assert main([*RUN, *keys, "--radio", TWO, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    right = flows.optimize({"control.scheme": "fpa"}).mse
    assert result["mse_measured"] == pytest.approx(right, rel=0.1)
    assert result["radio"]["counts"]["lost burst"] > 1
    second = stand_in.bench.devices[1]
    assert second.arguments == {"driver": "stand-in", "serial": "2"}
    assert [key[2] for key, value in second.settings.items() if value == 30] == [2, 0]
    assert (second.settings["frequency", 1, 1], second.settings["clock"]) == (2.4e9, "external")
    assert second.closed
    assert stand_in.bench.streams == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["soapy:serial=1"], "name each device's driver"),
        (["soapy:driver=other"], "cannot open"),
        (["soapy:driver=stand-in"], "3 channels for 5 users"),
        (["soapy:driver=stand-in,rx=7"], "rx=7 must be"),
        ([TWO, "--set", "ofdm.bandwidth_hz=1e6"], "runs at 4e+07"),
    ],
)
def test_what_cannot_work_is_refused_and_closed(soapy, capsys, words, cause):
    assert main([*RUN, "--radio", *words]) == 2
    assert cause in capsys.readouterr().err
    assert all(device.closed for device in stand_in.bench.devices)


def test_without_it_the_way_to_get_it_is_told(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    assert main([*RUN, "--radio", TWO]) == 2
    assert "apt install python3-soapysdr" in capsys.readouterr().err


@pytest.fixture
def real(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, "/usr/lib/python3/dist-packages"])
    try:
        return importlib.import_module("SoapySDR")
    except ImportError:
        pytest.skip("SoapySDR is not installed for this Python")


def test_the_stand_in_has_the_real_constants_and_signatures(real):
    for name in filter(str.isupper, dir(stand_in)):
        assert not name.startswith("SOAPY") or getattr(stand_in, name) == getattr(real, name)
    for name, ours in inspect.getmembers(stand_in.Device, inspect.isfunction):
        theirs = inspect.signature(getattr(real.Device, name))
        assert "*args" in str(theirs) or theirs == inspect.signature(ours), name
    assert real.ticksToTimeNs(10**9 + 1, 40e6) == stand_in.ticksToTimeNs(10**9 + 1, 40e6)


def test_the_real_null_device_opens_and_has_no_clock(real):
    radio = SoapyRadio("driver=null,type=null", sample_rate=1e6, frequency=1e9)
    with pytest.raises(InputError, match="no clock for timed bursts"):
        radio.start()

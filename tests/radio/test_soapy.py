"""SoapySDR devices, by a stand-in that is itself held against the real binding."""

import importlib
import inspect
import json
import sys
import warnings

import pytest
import soapy_stand_in as stand_in
from benches import BENCH

from ofdmfas import InputError, flows
from ofdmfas.flows.cli import main
from ofdmfas.io import SoapyRadio
from ofdmfas.optimize import design_at

BOXES = "soapy:driver=uhd,serial=1;driver=uhd,serial=2;driver=uhd,serial=3,tx=1"
KEYS = "ofdm.bandwidth_hz=1e6 ofdm.guard=5 ofdm.nulls=[0] run.symbols=300 control.scheme=fpa"
RUN = ["run", "--json", *(f"--set={key}" for key in KEYS.split())]
LONG = ["radio.settle_s=0.02", "run.symbols=100"]  # so that each burst outgrows the buffer
CARRIER = "ofdm.carrier_hz=2.45e9"


@pytest.fixture
def run(monkeypatch, capsys):
    """The command's status, and its JSON or else what it complained of."""
    monkeypatch.setitem(sys.modules, "SoapySDR", stand_in)
    monkeypatch.setattr("ofdmfas.io.soapy.time", stand_in)

    def run(radio, *keys, users=1, antennas=1, **bench):
        stand_in.reset(users, antennas, **bench)
        keys = [f"channel.users={users}", f"array.antennas={antennas}", *keys]
        with warnings.catch_warnings(action="default"):
            status = main([*RUN, "--radio", radio, *(f"--set={key}" for key in keys)])
        assert all(device.closed for device in stand_in.bench.devices)
        assert stand_in.bench.streams == []
        said = capsys.readouterr()
        return status, said.err if status == 2 else json.loads(said.out)

    return run


def right(users, antennas):
    """With perfect CSI, where the stand-in's antennas are."""
    problem = flows.problem(BENCH | {"channel.users": users, "array.antennas": antennas})
    return problem.mse(design_at(problem, stand_in.LINE[:antennas]))


@pytest.mark.slow
def test_three_boxes_close_the_loop_with_antennas_that_nothing_moves(run):
    keys = "tx_gain_db=30 rx_antenna=RX2 clock_source=external time_source=external"
    keys = [CARRIER, "control.scheme=joint", *(f"radio.{key}" for key in keys.split())]
    status, result = run(BOXES, *keys, users=5, antennas=4, faults=0.01)
    assert status == 0, result
    assert (status, result["travel"], result["positions"]) == (0, 0, stand_in.LINE.tolist())
    assert "fixed" in result["warnings"][0]
    assert result["mse_measured"] == pytest.approx(right(5, 4), rel=0.15)
    assert result["radio"]["counts"]["lost burst"] > 1
    _, second, third = stand_in.bench.devices
    assert third.arguments == {"driver": "uhd", "serial": "3"}
    assert [key for key, value in third.set.items() if value == 30] == [("gain", 0, 1)]
    wanted = {("frequency", 1, 1): 2.45e9, ("antenna", 1, 1): "RX2", ("agc", 1, 0): False}
    assert second.set.items() >= (wanted | {("clock",): "external", ("time",): "PPS"}).items()


@pytest.mark.parametrize(
    ("driver", "users", "antennas", "keys", "bench"),
    [
        pytest.param("uhd", 2, 1, LONG, {"least_lead": 9000}, marks=pytest.mark.slow),
        ("uhd", 1, 2, [], {}),
        ("bladerf", 2, 2, ["radio.stream_args=meta=meta", "radio.lead=30000"], {}),
        pytest.param("lime", 1, 1, LONG, {"faults": 0.003}, marks=pytest.mark.slow),
    ],
    ids=["late and past the buffer", "one and two", "bladerf", "lime"],
)
def test_each_driver_carries_the_loop(run, driver, users, antennas, keys, bench):
    radio = f"soapy:driver={driver}"
    status, result = run(radio, CARRIER, *keys, users=users, antennas=antennas, **bench)
    assert (status, stand_in.bench.starved) == (0, 0)
    assert result["mse_measured"] == pytest.approx(right(users, antennas), rel=0.15)
    assert bench or not any(result["radio"]["counts"].values())


def test_a_clock_that_stands_still_is_carried_on(run):
    stand_in.reset(1, 1)
    radio = SoapyRadio("driver=lime", users=1, antennas=1, sample_rate=2e6, frequency=1e9)
    radio.start()
    before = radio.now()
    stand_in.sleep(1)
    assert radio.now() - before == pytest.approx(2e6 + stand_in.THINK, abs=2)


def test_a_driver_with_no_pps_time_is_not_asked_for_one(run):
    radio = "soapy:driver=lime,rx=none;driver=bladerf,tx=none"
    status, result = run(radio, CARRIER, "radio.time_source=external")
    assert (status, "no PPS time" in result["warnings"][0]) == (0, True)


@pytest.mark.parametrize(
    ("radio", "keys", "cause"),
    [
        ("serial=1", [CARRIER], "name each device's driver"),
        ("driver=other", [CARRIER], "cannot open"),
        ("driver=plutosdr", [CARRIER], "no clock for timed bursts"),
        ("driver=uhd,tx=0", [CARRIER], "1 channels for 2 users"),
        ("driver=uhd,rx=7", [CARRIER], "rx=7 must be"),
        ("driver=uhd", [CARRIER, "radio.tx_antenna=RX2"], "no antenna RX2 in the property tree"),
        ("driver=uhd", ["ofdm.carrier_hz=7e9"], "tunes to 6000000000 Hz"),
        ("driver=bladerf", [CARRIER], "radio.stream_args=meta=meta"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(run, radio, keys, cause):
    status, said = run(f"soapy:{radio}", *keys, users=2, antennas=2)
    assert (status, said.count("\n"), cause in said) == (2, 1, True)


def test_no_device_is_opened_without_a_stated_carrier(run):
    for keys in ([], ["ofdm.preset=lte-20"]):
        status, said = run("soapy:driver=uhd", *keys)
        assert (status, "set ofdm.carrier_hz" in said, stand_in.bench.devices) == (2, True, [])
    assert "cannot open" in run("soapy:driver=other", "ofdm.carrier_hz=2.4e9")[1]


def test_the_advice_on_a_rounded_rate_is_taken(run):
    advice = run("soapy:driver=uhd", CARRIER, "ofdm.bandwidth_hz=1.7e6")[1].split()[-1]
    assert float(advice.removeprefix("ofdm.bandwidth_hz=")) == pytest.approx(1e8 / 58, rel=1e-9)


def test_without_it_the_way_to_get_it_is_told(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    assert main([*RUN, "--set", CARRIER, "--radio", BOXES]) == 2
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
        assert (
            "*args" in str(theirs)
            or theirs.parameters.keys() == inspect.signature(ours).parameters.keys()
        ), name
    assert real.ticksToTimeNs(10**9 + 1, 40e6) == stand_in.ticksToTimeNs(10**9 + 1, 40e6)


def test_the_real_null_device_opens_and_has_no_clock(real):
    radio = SoapyRadio("driver=null,type=null", sample_rate=1e6, frequency=1e9)
    with pytest.raises(InputError, match="no clock for timed bursts"):
        radio.start()

"""SoapySDR devices as a radio that sends timed bursts."""

import importlib
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, ModelWarning, notify
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, whole

POLL_US = 1000
OURS = ("tx", "rx")  # in a device's arguments: its channels, such as tx=0+1


def _soapy() -> Any:
    try:
        return importlib.import_module("SoapySDR")
    except ImportError:
        raise InputError(
            "SoapySDR is not installed for this Python, and pip has no wheel of it. On Debian: apt "
            "install python3-soapysdr, and make the venv with --system-site-packages. With conda: "
            "conda install -c conda-forge soapysdr. Your device needs its driver module too"
        ) from None


@attrs.define(eq=False)
class _Port:
    """One device's stream in one direction, for some rows of a burst."""

    device: Any
    stream: Any
    rows: slice
    done: int = 0


@attrs.define(eq=False, slots=False)
class SoapyRadio:
    """A ``BurstRadio`` of one or several devices, which must keep time. None has been tried.

    devices       each one's arguments, such as "driver=uhd,serial=31A2". Users and antennas take
                  their channels in order, unless "tx=0+1" or "rx=none" says which
    sample_rate   in Hz, like ``frequency``
    clock_source  of every device, like ``time_source``; None leaves the driver's, as for the gains
    motors        an object with ``move(r)``, and perhaps ``arrived()``
    timeout       the seconds past its end after which a burst counts as lost
    """

    devices: str | Sequence[str]
    users: int = attrs.field(default=5, validator=whole(1, limits.USERS), kw_only=True)
    antennas: int = attrs.field(default=4, validator=whole(1, limits.ANTENNAS), kw_only=True)
    sample_rate: float = attrs.field(validator=number(1), kw_only=True)
    frequency: float = attrs.field(validator=number(0), kw_only=True)
    tx_gain_db: float | None = attrs.field(default=None, kw_only=True)
    rx_gain_db: float | None = attrs.field(default=None, kw_only=True)
    clock_source: str | None = attrs.field(default=None, kw_only=True)
    time_source: str | None = attrs.field(default=None, kw_only=True)
    motors: Any = attrs.field(default=None, kw_only=True)
    timeout: float = attrs.field(default=1.0, validator=number(1e-3, 1e6), kw_only=True)

    def __attrs_post_init__(self) -> None:
        listed = self.devices.split(";") if isinstance(self.devices, str) else self.devices
        self._arguments = [_parsed(text) for text in listed]
        self._sdr, self._closing, self._placed = _soapy(), ExitStack(), False
        if hasattr(self.motors, "arrived"):
            self.arrived = self.motors.arrived

    def start(self) -> None:
        """Open and tune the devices, and set their clocks together."""
        self._tx: list[_Port] = []
        self._rx: list[_Port] = []
        with ExitStack() as opened:
            devices = [self._open(arguments, opened) for arguments in self._arguments]
            for ports, wanted, whose in (
                (self._tx, self.users, "users"),
                (self._rx, self.antennas, "antennas"),
            ):
                if (found := ports[-1].rows.stop if ports else 0) < wanted:
                    raise InputError(f"the devices have {found} channels for {wanted} {whose}")
            self._set_times(devices)
            self._closing = opened.pop_all()

    def close(self) -> None:
        """Close the streams and the devices."""
        self._closing.close()

    def now(self) -> int:
        """By the first receiver's clock."""
        return int(self._sdr.timeNsToTicks(self._rx[0].device.getHardwareTime(), self.sample_rate))

    def move(self, r: Real) -> None:
        """Tell the motors."""
        if self.motors is not None:
            self.motors.move(r)
        elif self._placed:
            message = "nothing moves these antennas; set control.scheme=fpa, or give radio.motors"
            notify(message, ModelWarning)
        self._placed = True

    def burst(self, x: Complex, at: int) -> Complex | None:
        """Writes and reads by turns, since a device's buffers may hold less than a burst."""
        sdr, count = self._sdr, x.shape[1]
        x, y = np.ascontiguousarray(x, np.complex64), np.zeros((self.antennas, count), np.complex64)
        when, ahead = sdr.ticksToTimeNs(at, self.sample_rate), max(at - self.now(), 0)
        deadline = time.monotonic() + (ahead + count) / self.sample_rate + self.timeout
        timed, whole = sdr.SOAPY_SDR_HAS_TIME | sdr.SOAPY_SDR_END_BURST, True
        for port in (*self._tx, *self._rx):
            port.done = 0
        for port in self._rx:
            whole &= self._went(port.device.activateStream(port.stream, timed, when, count))
        while whole and any(port.done < count for port in (*self._tx, *self._rx)):
            whole = all(self._write(port, x, when) for port in self._tx if port.done < count)
            whole &= all(self._read(port, y, when) for port in self._rx if port.done < count)
            whole &= time.monotonic() < deadline
        for port in self._tx:
            whole &= self._sent_in_time(port)
        if not whole:
            self._abandon(x, y)
        return y if whole else None

    def _open(self, arguments: dict[str, str], opened: ExitStack) -> Any:
        sdr = self._sdr
        try:
            device = sdr.Device({key: value for key, value in arguments.items() if key not in OURS})
        except RuntimeError as error:
            raise InputError(
                f"SoapySDR cannot open {arguments}: {error}; SoapySDRUtil --info lists the drivers"
            ) from None
        opened.callback(device.close)
        if not device.hasHardwareTime():
            raise InputError(f"the driver {arguments['driver']} has no clock for timed bursts")
        if self.clock_source:
            device.setClockSource(self.clock_source)
        if self.time_source:
            device.setTimeSource(self.time_source)
        for name, direction, ports, wanted, gain in (
            ("tx", sdr.SOAPY_SDR_TX, self._tx, self.users, self.tx_gain_db),
            ("rx", sdr.SOAPY_SDR_RX, self._rx, self.antennas, self.rx_gain_db),
        ):
            first = ports[-1].rows.stop if ports else 0
            channels = _channels(arguments, name, device.getNumChannels(direction))[
                : wanted - first
            ]
            for channel in channels:
                self._tune(device, direction, channel, gain)
            if channels:
                stream = device.setupStream(direction, sdr.SOAPY_SDR_CF32, channels)
                opened.callback(device.closeStream, stream)
                opened.callback(device.deactivateStream, stream)
                ports.append(_Port(device, stream, slice(first, first + len(channels))))
                if name == "tx":
                    self._went(device.activateStream(stream))
        return device

    def _tune(self, device: Any, direction: int, channel: int, gain: float | None) -> None:
        device.setSampleRate(direction, channel, self.sample_rate)
        if abs((rate := device.getSampleRate(direction, channel)) / self.sample_rate - 1) > 1e-6:
            raise InputError(
                f"the device runs at {rate:g} samples a second, not {self.sample_rate:g}; set "
                "ofdm.bandwidth_hz to its rate over ofdm.oversampling"
            )
        device.setFrequency(direction, channel, self.frequency)
        if direction == self._sdr.SOAPY_SDR_RX and device.hasGainMode(direction, channel):
            device.setGainMode(direction, channel, False)  # an AGC would change the channel
        if gain is not None:
            device.setGain(direction, channel, gain)

    def _set_times(self, devices: list[Any]) -> None:
        """On a shared PPS edge if there is one. Else they differ by the time that a call takes."""
        if not self.time_source or len(devices) < 2:
            for device in devices:
                device.setHardwareTime(0)
            return
        last, deadline = devices[0].getHardwareTime("PPS"), time.monotonic() + 1.5
        while devices[0].getHardwareTime("PPS") == last:
            if time.monotonic() > deadline:
                raise InputError(f"no PPS edge came from the time source {self.time_source!r}")
            time.sleep(0.01)
        for device in devices:
            device.setHardwareTime(0, "PPS")
        time.sleep(1.1)

    def _write(self, port: _Port, x: Complex, when: int) -> bool:
        sdr, rest = self._sdr, x[port.rows, port.done :]
        count = min(rest.shape[1], port.device.getStreamMTU(port.stream))
        flags = sdr.SOAPY_SDR_HAS_TIME * (not port.done)
        flags |= sdr.SOAPY_SDR_END_BURST * (count == rest.shape[1])
        moved = port.device.writeStream(port.stream, list(rest), count, flags, when, POLL_US).ret
        port.done += max(moved, 0)
        return self._went(moved)

    def _read(self, port: _Port, y: Complex, when: int) -> bool:
        rest = y[port.rows, port.done :]
        got = port.device.readStream(port.stream, list(rest), rest.shape[1], timeoutUs=POLL_US)
        stamped = got.ret > 0 and got.flags & self._sdr.SOAPY_SDR_HAS_TIME
        if stamped and abs((got.timeNs - when) * 1e-9 * self.sample_rate - port.done) > 0.75:
            return False
        port.done += max(got.ret, 0)
        return self._went(got.ret)

    def _sent_in_time(self, port: _Port) -> bool:
        sdr, good = self._sdr, True
        for _ in range(1024):
            code = port.device.readStreamStatus(port.stream, timeoutUs=0).ret
            if code in (sdr.SOAPY_SDR_TIMEOUT, sdr.SOAPY_SDR_NOT_SUPPORTED):
                break
            good &= code == 0
        return good

    def _abandon(self, x: Complex, y: Complex) -> None:
        """End the bursts that are under way, so that nothing of them reaches the next."""
        sdr = self._sdr
        for port in self._tx:
            if 0 < port.done < x.shape[1]:
                port.device.writeStream(
                    port.stream, list(0 * x[port.rows, :1]), 1, sdr.SOAPY_SDR_END_BURST
                )
        for port in self._rx:
            port.device.deactivateStream(port.stream)
            rows, deadline = list(y[port.rows]), time.monotonic() + self.timeout
            while time.monotonic() < deadline:
                got = port.device.readStream(port.stream, rows, y.shape[1], timeoutUs=POLL_US)
                if got.ret == sdr.SOAPY_SDR_TIMEOUT:
                    break

    def _went(self, code: int) -> bool:
        """False for what spoils a burst. What would spoil every burst is raised."""
        sdr = self._sdr
        if code in (sdr.SOAPY_SDR_NOT_SUPPORTED, sdr.SOAPY_SDR_STREAM_ERROR):
            raise OSError(f"the driver cannot send or receive a timed burst: {sdr.errToStr(code)}")
        return bool(code >= 0 or code == sdr.SOAPY_SDR_TIMEOUT)


def _parsed(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",") if item.strip()]
    arguments = {key.strip(): value.strip() for key, _, value in pairs}
    if not arguments.get("driver"):  # SoapySDR would probe USB and the network
        raise InputError(f"name each device's driver, as in soapy:driver=uhd; got {text!r}")
    return arguments


def _channels(arguments: dict[str, str], name: str, count: int) -> list[int]:
    if name not in arguments:
        return list(range(count))
    words = [] if arguments[name] == "none" else arguments[name].split("+")
    if not all(word.isdecimal() and int(word) < count for word in words):
        raise InputError(
            f"{name}={arguments[name]} must be none, or channels below {count} such as 0+1"
        )
    return list(map(int, words))

"""SoapySDR devices as a radio that sends timed bursts."""

import importlib
import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, ModelWarning, notify
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import number, whole

POLL_US = 1000
WAYS = ("tx", "rx")  # by SoapySDR's numbers; also a device's arguments for its channels
SPARE = -1  # the row of a channel that is open and unused
EXACT = 1e-6  # the share by which a rate or a frequency may be off


@contextmanager
def _driver(doing: str) -> Iterator[None]:
    """Turn what a driver raises into one line."""
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"SoapySDR cannot {doing}: {' '.join(str(error).split())}") from None


@attrs.define(eq=False)
class _Port:
    """One device's stream in one direction, for some rows of a burst. It moves a packet a call."""

    device: Any
    stream: Any
    rows: list[int]
    packet: int
    done: int = 0

    def buffers(self, samples: Complex) -> tuple[Any, list[Complex], int]:
        """Return the first arguments of the next read or write."""
        rest = [samples[row, self.done :] for row in self.rows]
        return self.stream, rest, min(len(rest[0]), self.packet)


@attrs.define(eq=False, slots=False)
class SoapyRadio:
    """A ``BurstRadio`` of one or several SoapySDR devices, which must keep time.

    No real one has been tried.

    Args:
        devices: Each device's arguments, such as "driver=uhd,serial=31A2". Users and antennas take
            their channels in order, unless "tx=0+1" or "rx=none" says which.
        users: The number of users K.
        antennas: The number of antennas M.
        sample_rate: In Hz. The analog filters are set as wide.
        frequency: The carrier, in Hz.
        oversampling: The rate over the signal's bandwidth.
        tx_gain_db: The transmitters' gain, in dB; None leaves the driver's.
        rx_gain_db: The receivers' gain, in dB; None leaves the driver's.
        tx_antenna: The transmitters' antenna port, such as "TX/RX"; None leaves the driver's.
        rx_antenna: The receivers' antenna port, such as "RX2"; None leaves the driver's.
        stream_args: The arguments of every stream, such as "meta=meta".
        clock_source: The frequency reference of every device, such as "external". None
            leaves the driver's.
        time_source: The time reference of every device, likewise.
        motors: An object with ``move(r)``, and perhaps ``arrived()``; else they are ``fixed``.
        timeout: The seconds past its end after which a burst counts as lost.

    Example:
        >>> from ofdmfas.io import SoapyRadio
        >>> def open_bench():  # needs SoapySDR and a device; give it to flows.run(radio=...)
        ...     return SoapyRadio("driver=uhd", users=2, sample_rate=2e6, frequency=2.45e9)
    """

    devices: str | Sequence[str]
    users: int = attrs.field(default=5, validator=whole(1, limits.USERS), kw_only=True)
    antennas: int = attrs.field(default=4, validator=whole(1, limits.ANTENNAS), kw_only=True)
    sample_rate: float = attrs.field(validator=number(1), kw_only=True)
    frequency: float = attrs.field(validator=number(1), kw_only=True)
    oversampling: int = attrs.field(default=2, validator=whole(1), kw_only=True)
    tx_gain_db: float | None = attrs.field(default=None, kw_only=True)
    rx_gain_db: float | None = attrs.field(default=None, kw_only=True)
    tx_antenna: str | None = attrs.field(default=None, kw_only=True)
    rx_antenna: str | None = attrs.field(default=None, kw_only=True)
    stream_args: str | None = attrs.field(default=None, kw_only=True)
    clock_source: str | None = attrs.field(default=None, kw_only=True)
    time_source: str | None = attrs.field(default=None, kw_only=True)
    motors: Any = attrs.field(default=None, kw_only=True)
    timeout: float = attrs.field(default=1.0, validator=number(1e-3, 1e6), kw_only=True)

    def __attrs_post_init__(self) -> None:
        listed = self.devices.split(";") if isinstance(self.devices, str) else self.devices
        self._arguments, self._closing = list(map(_parsed, listed)), ExitStack()
        if not all(one.get("driver") for one in self._arguments):  # or it would probe for them
            raise InputError(f"name each device's driver, as in soapy:driver=uhd; got {listed}")
        try:
            self._sdr: Any = importlib.import_module("SoapySDR")
        except ImportError:
            raise InputError(
                "SoapySDR is not installed for this Python, and pip has no wheel of it. On Debian: "
                "apt install python3-soapysdr, and make the venv with --system-site-packages. With "
                "conda: conda install -c conda-forge soapysdr. Your device needs its driver too"
            ) from None
        self.fixed = self.motors is None
        if hasattr(self.motors, "arrived"):
            self.arrived = self.motors.arrived

    @_driver("set the devices up")
    def start(self) -> None:
        """Open and tune the devices, and set their clocks together."""
        self._ports: tuple[list[_Port], ...] = [], []
        self._left, self._reading = [self.users, self.antennas], (-1.0, 0.0)
        with ExitStack() as opened:
            devices = [self._open(arguments, opened) for arguments in self._arguments]
            for whose, left in zip(("users", "antennas"), self._left, strict=True):
                if (found := (wanted := getattr(self, whose)) - left) < wanted:
                    raise InputError(f"the devices have {found} channels for {wanted} {whose}")
            self._set_times(devices)
            self._closing = opened.pop_all()

    @_driver("close the devices")
    def close(self) -> None:
        """Close the streams and the devices."""
        self._closing.close()

    @_driver("read the clock")
    def now(self) -> int:
        """Read the first receiver's clock. While that stands still, the host's carries it on."""
        seconds, host = 1e-9 * self._ports[1][0].device.getHardwareTime(), time.monotonic()
        if seconds != self._reading[0]:
            self._reading = seconds, host
        return round(float(seconds + (host - self._reading[1])) * self.sample_rate)

    def move(self, r: Real) -> None:
        """Tell the motors."""
        if self.motors is not None:
            self.motors.move(r)

    @_driver("send a timed burst")
    def burst(self, x: Complex, at: int) -> Complex | None:
        """Fill the transmitters' buffers, and then write a packet for each that is read."""
        sdr, (senders, receivers), count = self._sdr, self._ports, x.shape[1]
        x = np.pad(np.asarray(x, np.complex64, order="C"), [(0, 1), (0, 0)])
        y = np.zeros((self.antennas + 1, count), x.dtype)
        when = sdr.ticksToTimeNs(at, self.sample_rate)
        wait = max((at + count) / self.sample_rate - self._reading[0], 0)
        deadline, depth = time.monotonic() + wait + self.timeout, count
        for port in senders + receivers:
            port.done = 0
        timed = sdr.SOAPY_SDR_HAS_TIME | sdr.SOAPY_SDR_END_BURST
        code = min(one.device.activateStream(one.stream, timed, when, count) for one in receivers)
        while self._went(code) and time.monotonic() < deadline:
            sender, receiver = (min(ports, key=lambda port: port.done) for ports in self._ports)
            if receiver.done == count:
                break
            if sender.done >= min(receiver.done + depth, count):
                code = self._read(receiver, y, when, wait)
            elif (code := self._write(sender, x, when)) == sdr.SOAPY_SDR_TIMEOUT:
                depth = max(sender.done - receiver.done, 2 * receiver.packet)
        if not (whole := all(port.done == count for port in receivers)):
            self._abandon(x, y)
        whole &= sum(map(self._complaints, senders)) == 0
        self.now()  # from which a clock that now stands still is carried on
        return y[:SPARE] if whole else None

    def _open(self, arguments: dict[str, str], opened: ExitStack) -> Any:
        with _driver(f"open {arguments} (SoapySDRUtil --info lists the drivers)"):
            device = self._sdr.Device({k: v for k, v in arguments.items() if k not in WAYS})
        opened.callback(device.close)
        if not device.hasHardwareTime():
            raise InputError(f"the driver {arguments['driver']} has no clock for timed bursts")
        if self.clock_source:
            device.setClockSource(self.clock_source)
        if self.time_source:
            device.setTimeSource(self.time_source)
        used = [_channels(arguments, way, device)[:left] for way, left in enumerate(self._left)]
        for way in sorted((0, 1), key=lambda way: -len(used[way]))[: sum(map(bool, used))]:
            channels, first = used[way], (self.users, self.antennas)[way] - self._left[way]
            rows = {channel: first + index for index, channel in enumerate(channels)}
            try:
                stream = self._stream(device, way, channels)
            except RuntimeError:  # a B210 takes two channels both ways, or none
                if (len(channels), len(used[1 - way]), device.getNumChannels(way)) != (1, 2, 2):
                    raise
                stream = self._stream(device, way, channels := [0, 1])
            opened.callback(device.closeStream, stream)
            opened.callback(device.deactivateStream, stream)
            served = [rows.get(channel, SPARE) for channel in channels]
            self._ports[way].append(_Port(device, stream, served, device.getStreamMTU(stream)))
            self._left[way] -= len(rows)
        return device

    def _stream(self, device: Any, way: int, channels: list[int]) -> Any:
        """Tune those channels, see that they took it, and set their stream up."""
        rate, bandwidth = self.sample_rate, self.sample_rate / self.oversampling
        for channel in channels:
            device.setSampleRate(way, channel, rate)
            if abs((real := device.getSampleRate(way, channel)) / rate - 1) > EXACT:
                raise InputError(
                    f"the device runs at {real:.12g} samples a second, not {rate:.12g}; set "
                    f"ofdm.bandwidth_hz={real / self.oversampling:.12g}"
                )
            device.setFrequency(way, channel, self.frequency)
            if abs((real := device.getFrequency(way, channel)) / self.frequency - 1) > EXACT:
                raise InputError(
                    f"the device tunes to {real:.12g} Hz, not {self.frequency:.12g}, so nothing "
                    "was sent; choose an ofdm.carrier_hz in its range"
                )
            device.setBandwidth(way, channel, rate)
            if 0 < (real := device.getBandwidth(way, channel)) < bandwidth:
                notify(f"an analog filter passes {real:g} Hz of {bandwidth:g}", ModelWarning)
            if way and device.hasGainMode(way, channel):
                device.setGainMode(way, channel, False)  # an AGC would change the channel
            for setter, name in (("setAntenna", "antenna"), ("setGain", "gain_db")):
                if (value := getattr(self, f"{WAYS[way]}_{name}")) is not None:
                    getattr(device, setter)(way, channel, value)
        arguments = _parsed(self.stream_args or "")
        return device.setupStream(way, self._sdr.SOAPY_SDR_CF32, channels, arguments)

    def _set_times(self, devices: list[Any]) -> None:
        """On a shared PPS edge if there is one. Else they differ by the time that a call takes."""
        for port in self._ports[0]:
            self._went(port.device.activateStream(port.stream))
        wanted = self.time_source and len(devices) > 1
        if not (wanted and all(device.hasHardwareTime("PPS") for device in devices)):
            if wanted or len(self._ports[1]) > 1:
                why = "a driver has no PPS time" if wanted else "no radio.time_source is stated"
                notify(f"{why}, so the devices' clocks differ; receivers need one", ModelWarning)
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

    def _write(self, port: _Port, x: Complex, when: int) -> int:
        flags = self._sdr.SOAPY_SDR_HAS_TIME * (not port.done)
        flags |= self._sdr.SOAPY_SDR_END_BURST * (port.done + port.packet >= x.shape[1])
        moved = port.device.writeStream(*port.buffers(x), flags, when, POLL_US).ret
        port.done += max(moved, 0)
        return int(moved)

    def _read(self, port: _Port, y: Complex, when: int, wait: float) -> int:
        """Its time-out outlasts the ``wait``, since a bladeRF forgets a burst's time on one."""
        got = port.device.readStream(*port.buffers(y), timeoutUs=round(1e6 * wait) + 100 * POLL_US)
        stamped = got.ret > 0 and got.flags & self._sdr.SOAPY_SDR_HAS_TIME and got.timeNs
        if got.ret > 0 and not (stamped or port.done):
            raise InputError(
                "the driver's samples carry no times; on two channels a bladeRF needs "
                "radio.stream_args=meta=meta"
            )
        if stamped and abs((got.timeNs - when) * 1e-9 * self.sample_rate - port.done) > 0.75:
            return int(self._sdr.SOAPY_SDR_TIME_ERROR)
        port.done += max(got.ret, 0)
        return int(got.ret)

    def _complaints(self, port: _Port) -> int:
        """Count the late packets and underflows that a transmitter has reported since."""
        sdr, status = self._sdr, port.device.readStreamStatus
        codes = (status(port.stream, timeoutUs=0).ret for _ in range(2**16))
        ends = sdr.SOAPY_SDR_TIMEOUT, sdr.SOAPY_SDR_NOT_SUPPORTED
        return sum(map(bool, itertools.takewhile(lambda code: code not in ends, codes)))

    def _abandon(self, x: Complex, y: Complex) -> None:
        """End the bursts that are under way, so that nothing of them reaches the next."""
        sdr, deadline = self._sdr, time.monotonic() + self.timeout
        for port in self._ports[0]:
            if 0 < port.done < x.shape[1]:
                port.device.writeStream(*port.buffers(0 * x)[:2], 1, sdr.SOAPY_SDR_END_BURST)
        for port in self._ports[1]:
            port.device.deactivateStream(port.stream)
            port.done, code = 0, 0
            while code != sdr.SOAPY_SDR_TIMEOUT and time.monotonic() < deadline:
                code = port.device.readStream(*port.buffers(y), timeoutUs=POLL_US).ret

    def _went(self, code: int) -> bool:
        """False for what spoils a burst, as UHD's STREAM_ERROR for a late one does."""
        if code == self._sdr.SOAPY_SDR_NOT_SUPPORTED:
            raise InputError("the driver cannot send or receive a timed burst")
        return bool(code >= 0 or code == self._sdr.SOAPY_SDR_TIMEOUT)


def _parsed(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",") if item.strip()]
    return {key.strip(): value.strip() for key, _, value in pairs}


def _channels(arguments: dict[str, str], way: int, device: Any) -> list[int]:
    name, count = WAYS[way], device.getNumChannels(way)
    if name not in arguments:
        return list(range(count))
    words = [] if arguments[name] == "none" else arguments[name].split("+")
    if not all(word.isdecimal() and int(word) < count for word in words):
        raise InputError(
            f"{name}={arguments[name]} must be none, or channels below {count} such as 0+1"
        )
    return list(map(int, dict.fromkeys(words)))

"""What we use of SoapySDR's Python binding, on a virtual clock, with each driver's manners.

uhd       a B210. A late receive command is a STREAM_ERROR; a read blocks until it has all that it
          was asked for; two channels one way do not go with one the other
bladerf   two channels have no times without meta=meta; a read that times out forgets its time
lime      its clock is that of the last samples received, while the receiver is not active
plutosdr  has no clock

Only uhd has a PPS time. All clamp the frequency, round the rate, and start with narrow filters.
The clock runs with each call, and by ``THINK`` more between two readings of it.
"""

from types import SimpleNamespace

import numpy as np
from benches import RATE, Bench

SOAPY_SDR_TX, SOAPY_SDR_RX, SOAPY_SDR_CF32 = 0, 1, "CF32"
SOAPY_SDR_END_BURST, SOAPY_SDR_HAS_TIME = 2, 4
SOAPY_SDR_TIMEOUT, SOAPY_SDR_STREAM_ERROR, SOAPY_SDR_OVERFLOW = -1, -2, -4
SOAPY_SDR_NOT_SUPPORTED, SOAPY_SDR_TIME_ERROR, SOAPY_SDR_UNDERFLOW = -5, -6, -7
BUFFER, CALL, THINK = 32_000, 100, 5000  # samples
PACKETS = {"uhd": (2040, 2040), "bladerf": (4096, 4096), "lime": (2040, 680), "plutosdr": (1, 1)}
LINE = np.array([[x, 0] for x in (-1.5, -0.5, 0.5, 1.5)])


def reset(users=5, antennas=4, *, faults=0.0, least_lead=1500):
    global bench
    air = Bench(users=users, antennas=antennas)
    air.move(LINE[:antennas])
    bench = SimpleNamespace(air=air, clock=0, streams=[], devices=[], heard={}, starved=0)
    bench.rng, bench.faults, bench.least_lead = np.random.default_rng(1), faults, least_lead


def monotonic():
    """With ``sleep``, it stands for the host's ``time``."""
    return bench.clock / RATE


def sleep(seconds):
    bench.clock += round(seconds * RATE)


def ticksToTimeNs(ticks, rate):
    return round(ticks * 1e9 / rate)


def _result(ret, flags=0, timeNs=0):
    bench.clock += CALL
    return SimpleNamespace(ret=ret, flags=flags, timeNs=timeNs)


def _heard(at, count):
    """All antennas' samples of the burst. The air sees what is yet to be written as silence."""
    senders = [s for s in bench.streams if s.direction == SOAPY_SDR_TX]
    x = np.zeros((bench.air.users + 1, count), complex)
    for s in senders:
        x[s.rows, : s.x.shape[1]] = s.x * (s.at == at and not s.late)
    assert not x[-1].any(), "a spare channel must send nothing"
    if (key := (at, min(s.x.shape[1] for s in senders))) not in bench.heard:
        widths = [hz for d in bench.devices for (name, *_), hz in d.set.items() if name == "filter"]
        f = np.fft.fftfreq(count, 1 / RATE)
        narrow = np.fft.ifft(np.fft.fft(x[:-1]) / (1 + (2 * f / min(widths)) ** 8))
        bench.heard = {key: np.pad(bench.air.heard(narrow, at), [(0, 1), (0, 0)])}
    return key[1], bench.heard[key]


class Device:
    """Each has two channels each way."""

    def __init__(self, arguments):
        if (driver := arguments["driver"]) not in PACKETS:
            raise RuntimeError("SoapySDR::Device::make() no match")
        self.arguments, self.driver, self.closed = arguments, driver, False
        self.set, self.stopped_at = {}, 0 if driver == "lime" else None
        bench.devices.append(self)

    def close(self):
        self.closed = True

    def hasHardwareTime(self, what=""):
        return self.driver == "uhd" if what else self.driver != "plutosdr"

    def getHardwareTime(self, what=""):
        if not self.hasHardwareTime(what):
            raise RuntimeError(f"getHardwareTime({what}) unknown time")
        bench.clock += CALL if what else THINK
        now = bench.clock if self.stopped_at is None else self.stopped_at
        return ticksToTimeNs(now // RATE * RATE if what else now, RATE)

    def setHardwareTime(self, timeNs, what=""):
        self.set["time",] = what

    def setClockSource(self, source):
        self.set["clock",] = source

    def setTimeSource(self, source):
        self.set["time source",] = source

    def getNumChannels(self, direction):
        return 2

    def setSampleRate(self, direction, channel, rate):
        self.rate = 1e8 / round(1e8 / rate)
        self.set["filter", direction, channel] = 3e5

    def getSampleRate(self, direction, channel):
        return self.rate

    def setFrequency(self, direction, channel, frequency):
        self.set["frequency", direction, channel] = min(frequency, 6e9)

    def getFrequency(self, direction, channel):
        return self.set["frequency", direction, channel]

    def setBandwidth(self, direction, channel, bw):
        self.set["filter", direction, channel] = bw

    def getBandwidth(self, direction, channel):
        return self.set["filter", direction, channel]

    def setAntenna(self, direction, channel, name):
        if name not in ("TX/RX", "RX2")[: direction + 1]:
            raise ValueError(f"no antenna {name}\n  in the property tree")
        self.set["antenna", direction, channel] = name

    def hasGainMode(self, direction, channel):
        return direction == SOAPY_SDR_RX

    def setGainMode(self, direction, channel, automatic):
        self.set["agc", direction, channel] = automatic

    def setGain(self, direction, channel, value):
        self.set["gain", direction, channel] = value

    def setupStream(self, direction, format, channels, args=None):
        own = sum(len(s.rows) for s in bench.streams if s.device is self)
        if self.driver == "uhd" and own + len(channels) == 3:
            raise RuntimeError("b200: two channels one way and one the other are not possible")
        first = sum(len(s.rows) for s in bench.streams if s.direction == direction)
        wired = (bench.air.users, bench.air.antennas)[direction]
        stream = SimpleNamespace(device=self, direction=direction, open=False, status=[], left=0)
        stream.rows = [min(row, wired) for row in range(first, first + len(channels))]
        untimed = self.driver == "bladerf" and len(channels) == 2
        stream.timed = not untimed or (args or {}).get("meta") == "meta"
        bench.streams.append(stream)
        return stream

    def closeStream(self, stream):
        bench.streams = [s for s in bench.streams if s is not stream]

    def getStreamMTU(self, stream):
        return PACKETS[self.driver][stream.direction]

    def activateStream(self, stream, flags=0, timeNs=0, numElems=0):
        if stream.direction == SOAPY_SDR_RX:
            stream.at = stream.next = round(timeNs * RATE / 1e9)
            stream.late, stream.left = stream.at < bench.clock + bench.least_lead, numElems
            self.stopped_at = None
        return _result(0).ret

    def deactivateStream(self, stream, flags=0, timeNs=0):
        stream.left = 0
        if self.driver == "lime" and stream.direction == SOAPY_SDR_RX:
            self.stopped_at = bench.clock
        return 0

    def writeStream(self, stream, buffs, numElems, flags=0, timeNs=0, timeoutUs=100000):
        assert all(b.dtype == np.complex64 and b.flags.c_contiguous for b in buffs)
        if not stream.open:
            assert flags & SOAPY_SDR_HAS_TIME
            stream.at, stream.x = round(timeNs * RATE / 1e9), np.zeros((len(buffs), 0))
            stream.late = stream.at < bench.clock + bench.least_lead
        if stream.late:
            stream.status.append(SOAPY_SDR_TIME_ERROR)  # for each packet
        elif bench.clock > stream.at + stream.x.shape[1] and numElems > 1:
            stream.status.append(SOAPY_SDR_UNDERFLOW)
            bench.starved += 1
        count = min(numElems, self.getStreamMTU(stream) - 3)
        if (over := stream.x.shape[1] + count - BUFFER) > 0 and not stream.late:
            room_at, most = stream.at + over, bench.clock + round(timeoutUs * RATE / 1e6)
            bench.clock = max(bench.clock, min(room_at, most))
            if room_at > most:
                return _result(SOAPY_SDR_TIMEOUT)
        stream.x = np.hstack([stream.x, [b[:count] for b in buffs]])
        stream.open = not (flags & SOAPY_SDR_END_BURST and count == numElems)
        stream.status += [0] * (not stream.open)
        return _result(count)

    def readStream(self, stream, buffs, numElems, flags=0, timeoutUs=100000):
        if stream.left and stream.late:
            stream.left = 0
            return _result(SOAPY_SDR_STREAM_ERROR if self.driver == "uhd" else SOAPY_SDR_TIME_ERROR)
        packet, patience = self.getStreamMTU(stream), round(timeoutUs * RATE / 1e6)
        count = min(numElems, stream.left, numElems if self.driver == "uhd" else packet)
        if not count or bench.clock + patience < stream.next + min(count, packet):
            bench.clock += patience
            stream.late = self.driver == "bladerf"
            return _result(SOAPY_SDR_TIMEOUT)
        first, stream.next, stream.left = stream.next, stream.next + count, stream.left - count
        bench.clock, done = max(bench.clock, stream.next), first - stream.at
        if bench.clock > stream.next + BUFFER or bench.rng.random() < bench.faults:
            return _result(SOAPY_SDR_OVERFLOW)
        if not done or done + count + 200 > stream.valid:
            stream.valid, stream.y = _heard(stream.at, done + count + stream.left)
        for buffer, row in zip(buffs, stream.rows, strict=True):
            buffer[:count] = stream.y[row, done : done + count]
        return _result(count, SOAPY_SDR_HAS_TIME, ticksToTimeNs(first, RATE) * stream.timed)

    def readStreamStatus(self, stream, timeoutUs=100000):
        return _result(stream.status.pop(0) if stream.status else SOAPY_SDR_TIMEOUT)

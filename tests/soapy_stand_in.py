"""The part of SoapySDR's Python binding that we use, on a virtual clock.

As its headers allow, calls move fewer samples than asked, time out, and return their errors.
"""

from types import SimpleNamespace

import numpy as np
from benches import Air

SOAPY_SDR_TX, SOAPY_SDR_RX, SOAPY_SDR_CF32 = 0, 1, "CF32"
SOAPY_SDR_END_BURST, SOAPY_SDR_HAS_TIME = 2, 4
SOAPY_SDR_TIMEOUT, SOAPY_SDR_STREAM_ERROR, SOAPY_SDR_OVERFLOW = -1, -2, -4
SOAPY_SDR_NOT_SUPPORTED, SOAPY_SDR_TIME_ERROR, SOAPY_SDR_UNDERFLOW = -5, -6, -7
RATE, MTU, BUFFER, LEAST_LEAD = 40e6, 2040, 20_000, 3000
LINE = np.array([[x, 0] for x in (-1.5, -0.5, 0.5, 1.5)])


def reset(faults=0.0):
    global bench
    rng = np.random.default_rng(1)
    bench = SimpleNamespace(air=Air(), clock=0, streams=[], devices=[], rng=rng, faults=faults)


def ticksToTimeNs(ticks, rate):
    return round(ticks * 1e9 / rate)


def timeNsToTicks(timeNs, rate):
    return round(timeNs * rate / 1e9)


def errToStr(errorCode):
    return str(errorCode)


def _result(ret, flags=0, timeNs=0):
    bench.clock += 200
    return SimpleNamespace(ret=ret, flags=flags, timeNs=timeNs)


class Device:
    """Each has three transmitters and two receivers."""

    def __init__(self, arguments):
        if arguments["driver"] != "stand-in":
            raise RuntimeError("SoapySDR::Device::make() no match")
        self.arguments, self.settings, self.closed = arguments, {}, False
        bench.devices.append(self)

    def close(self):
        self.closed = True

    def hasHardwareTime(self):
        return True

    def getHardwareTime(self):
        bench.clock += 500
        return ticksToTimeNs(bench.clock, RATE)

    def setHardwareTime(self, timeNs):
        bench.clock = timeNsToTicks(timeNs, RATE)

    def setClockSource(self, source):
        self.settings["clock"] = source

    def getNumChannels(self, direction):
        return 3 - direction

    def setSampleRate(self, direction, channel, rate):
        pass

    def getSampleRate(self, direction, channel):
        return RATE

    def setFrequency(self, direction, channel, frequency):
        self.settings["frequency", direction, channel] = frequency

    def hasGainMode(self, direction, channel):
        return True

    def setGainMode(self, direction, channel, automatic):
        self.settings["agc", direction, channel] = automatic

    def setGain(self, direction, channel, value):
        self.settings["gain", direction, channel] = value

    def setupStream(self, direction, format, channels):
        first = sum(len(s.rows) for s in bench.streams if s.direction == direction)
        rows = range(first, first + len(channels))
        stream = SimpleNamespace(
            direction=direction, rows=rows, x=None, open=False, status=[], left=0
        )
        bench.streams.append(stream)
        return stream

    def closeStream(self, stream):
        bench.streams.remove(stream)

    def getStreamMTU(self, stream):
        return MTU

    def activateStream(self, stream, flags=0, timeNs=0, numElems=0):
        stream.next, stream.left = timeNsToTicks(timeNs, RATE), numElems
        stream.late = flags & SOAPY_SDR_HAS_TIME and stream.next < bench.clock + LEAST_LEAD
        return 0

    def deactivateStream(self, stream, flags=0, timeNs=0):
        stream.left = 0
        return 0

    def writeStream(self, stream, buffs, numElems, flags=0, timeNs=0, timeoutUs=100000):
        assert all(b.dtype == np.complex64 and b.flags.c_contiguous for b in buffs)
        if not stream.open:
            assert flags & SOAPY_SDR_HAS_TIME
            stream.at, stream.x = timeNsToTicks(timeNs, RATE), np.zeros((len(buffs), 0))
            stream.status += [SOAPY_SDR_TIME_ERROR] * (stream.at < bench.clock + LEAST_LEAD)
        elif bench.clock > stream.at + stream.x.shape[1]:
            stream.status.append(SOAPY_SDR_UNDERFLOW)
        if stream.x.shape[1] - max(bench.clock - stream.at, 0) > BUFFER and numElems > 1:
            return _result(SOAPY_SDR_TIMEOUT)
        count = min(numElems, MTU - 3)
        stream.x = np.hstack([stream.x, [b[:count] for b in buffs]])
        stream.open = not (flags & SOAPY_SDR_END_BURST and count == numElems)
        stream.status += [0] * (not stream.open)
        return _result(count)

    def readStream(self, stream, buffs, numElems, flags=0, timeoutUs=100000):
        if stream.left and stream.late:
            stream.left = 0
            return _result(SOAPY_SDR_TIME_ERROR)
        count = min(numElems, stream.left, 4 * MTU)
        if not count or bench.clock < stream.next + count:
            return _result(SOAPY_SDR_TIMEOUT)
        first, stream.next, stream.left = stream.next, stream.next + count, stream.left - count
        if bench.clock > stream.next + BUFFER or bench.rng.random() < bench.faults:
            return _result(SOAPY_SDR_OVERFLOW)
        senders = [s for s in bench.streams if s.direction == SOAPY_SDR_TX]
        at = senders[0].at
        low, high = max(first - at - 3000, 0), first - at + count + 3000
        x = np.vstack([np.pad(s.x, [(0, 0), (0, high)])[:, low:high] for s in senders])
        y = bench.air.heard(x, at + low, first - 50, count, LINE[stream.rows])
        for buffer, samples in zip(buffs, y, strict=True):
            buffer[:count] = samples
        return _result(count, SOAPY_SDR_HAS_TIME, ticksToTimeNs(first, RATE))

    def readStreamStatus(self, stream, timeoutUs=100000):
        return _result(stream.status.pop(0) if stream.status else SOAPY_SDR_TIMEOUT)

"""The keys of a link through a radio."""

from typing import Any

import attrs

from ofdmfas.validation.checks import flag, kind, number, whole
from ofdmfas.validation.settings import Keyed, setting

LEVEL_DBFS = -15.0
LONGEST_DELAY = 8192  # samples, by default


@attrs.frozen(kw_only=True)
class RadioKeys(Keyed):
    prefix = "radio."
    level_dbfs: float | None = setting(
        None,
        number(-100, 20),
        "The strongest user's mean power at its limit, against samples of magnitude 1: by default "
        "-15, at which a DAC does not clip",
        label="Transmit level (dBFS)",
    )
    max_delay: int = setting(
        LONGEST_DELAY,
        whole(0, 2**22),
        "The samples by which the radio may delay and hold back, together; also a stream's lead",
    )
    paced: bool | None = setting(
        None,
        flag,
        "Whether a stream's far side runs on a clock, and [must be fed](radio.md#gaps); by default "
        "judged by how it keeps us waiting",
    )
    lead: int = setting(
        2048,
        whole(1, 2**32),
        "The least samples by which a built burst is ahead of the device's clock",
    )
    burst_ticks: int = setting(256, whole(1, 2**16), "The most ticks in a burst")
    settle_s: float = setting(0.0, number(0, 1), "The guard time at a burst's start, in seconds")
    tx_gain_db: float | None = setting(
        None, number(-200, 200), "The transmit gain of a [SoapySDR](bench.md#devices) device"
    )
    rx_gain_db: float | None = setting(None, number(-200, 200), "Its receive gain")
    tx_antenna: Any = setting(None, kind(str, "a name"), "Its transmit port, such as `TX/RX`")
    rx_antenna: Any = setting(None, kind(str, "a name"), "Its receive port, such as `RX2`")
    stream_args: Any = setting(None, kind(str, "text"), "Stream arguments, such as `meta=meta`")
    clock_source: Any = setting(None, kind(str, "a name"), "Its reference, such as `external`")
    time_source: Any = setting(None, kind(str, "a name"), "Time reference: `external` for a PPS")
    motors: Any = setting(
        None,
        lambda *_: None,
        "Beside such a device: your class with `move(r)`, and perhaps `arrived()`",
        code=True,
    )

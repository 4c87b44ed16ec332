"""Modems: the users' values to symbols, and what the channel made of those to their sums."""

from ofdmfas.modems.modem import (
    AnalogModem,
    DigitalModem,
    EnergyModem,
    Errors,
    LinkError,
    Modem,
    ModemContext,
)

__all__ = [
    "AnalogModem",
    "DigitalModem",
    "EnergyModem",
    "Errors",
    "LinkError",
    "Modem",
    "ModemContext",
]

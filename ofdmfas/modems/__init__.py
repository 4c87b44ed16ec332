"""Modems: the users' values to symbols, and what the channel made of those to their sums."""

from ofdmfas.modems.digital import DigitalModem
from ofdmfas.modems.modem import AnalogModem, EnergyModem, Errors, LinkError, Modem, ModemContext

__all__ = [
    "AnalogModem",
    "DigitalModem",
    "EnergyModem",
    "Errors",
    "LinkError",
    "Modem",
    "ModemContext",
]

"""Models that draw a channel, behind one signature, and what real antennas make of one."""

from ofdmfas.channel.coupling import Coupled, dipole
from ofdmfas.channel.flat import jakes, rayleigh
from ofdmfas.channel.patterns import element_3gpp, with_pattern
from ofdmfas.channel.scan import Scan
from ofdmfas.channel.scattering import CDL, ChannelModel, Isotropic, NearField
from ofdmfas.channel.turnover import Turnover

__all__ = [
    "CDL",
    "ChannelModel",
    "Coupled",
    "Isotropic",
    "NearField",
    "Scan",
    "Turnover",
    "dipole",
    "element_3gpp",
    "jakes",
    "rayleigh",
    "with_pattern",
]

"""Models that draw a channel, behind one signature, and what real antennas make of one."""

from ofdmfas.channel.coupling import Coupled, dipole
from ofdmfas.channel.isotropic import Isotropic
from ofdmfas.channel.model import ChannelModel
from ofdmfas.channel.near_field import NearField
from ofdmfas.channel.patterns import element_3gpp, with_pattern
from ofdmfas.channel.scan import Scan
from ofdmfas.channel.tr38901.cdl import CDL

__all__ = [
    "CDL",
    "ChannelModel",
    "Coupled",
    "Isotropic",
    "NearField",
    "Scan",
    "dipole",
    "element_3gpp",
    "with_pattern",
]

"""Models that draw a channel, behind one signature."""

from ofdmfas.channel.isotropic import Isotropic
from ofdmfas.channel.model import ChannelModel
from ofdmfas.channel.tr38901.cdl import CDL

__all__ = ["CDL", "ChannelModel", "Isotropic"]

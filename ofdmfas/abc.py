"""Every kind of part that you can write yourself, in one place.

Block             a step of any flowgraph
Impairment        a block whose ``distortion`` gives the formula the ``Distortion`` of a ``Signal``
Stage             the same as a scenario's key, whose ``block`` gets a ``StageContext``
Channel           gains and delays for any layout; a ``ChannelModel`` draws one
Modem             values to symbols and back to their sums, given a ``ModemContext``
Aperture          where antennas may stand
PowerLimit        what precoders may spend
Scheme            a function from a problem to a design
ChannelEstimator  from one user's ``Pilot`` measurements to its channel
Radio             something real in the place of the channel and the noise; a ``BurstRadio`` if its
                  clock runs on

Subclass the first five. The others are protocols: any object with their methods will do.
"""

from ofdmfas.blocks.impairments import Impairment
from ofdmfas.channel import ChannelModel
from ofdmfas.estimate import ChannelEstimator, Pilot
from ofdmfas.io import BurstRadio, Radio
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.channel import Channel
from ofdmfas.model.power import PowerLimit
from ofdmfas.modems import Modem, ModemContext
from ofdmfas.optimize import Scheme
from ofdmfas.runtime import Block
from ofdmfas.scenario.parts import Stage, StageContext
from ofdmfas.theory.signal import Distortion, Signal

__all__ = [
    "Aperture",
    "Block",
    "BurstRadio",
    "Channel",
    "ChannelEstimator",
    "ChannelModel",
    "Distortion",
    "Impairment",
    "Modem",
    "ModemContext",
    "Pilot",
    "PowerLimit",
    "Radio",
    "Scheme",
    "Signal",
    "Stage",
    "StageContext",
]

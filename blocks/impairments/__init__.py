"""The impairments, one a file: each has its block, and the stage that puts it into a scenario."""

from ofdmfas.blocks.impairments.adc import ADCStage
from ofdmfas.blocks.impairments.amplifier import AmplifierStage
from ofdmfas.blocks.impairments.carrier_offset import CarrierOffsetStage
from ofdmfas.blocks.impairments.crystal import CrystalStage
from ofdmfas.blocks.impairments.dc_offset import DCOffsetStage
from ofdmfas.blocks.impairments.gain import ReceiverGainStage
from ofdmfas.blocks.impairments.phase_noise import PhaseNoiseStage
from ofdmfas.blocks.impairments.stage import Impairment
from ofdmfas.blocks.impairments.start_offset import StartOffsetStage
from ofdmfas.blocks.impairments.timing_offset import TimingOffsetStage

# In the order in which the signal passes them.
IMPAIRMENTS: tuple[type[Impairment], ...] = (
    AmplifierStage,
    TimingOffsetStage,
    CarrierOffsetStage,
    PhaseNoiseStage,
    CrystalStage,
    StartOffsetStage,
    DCOffsetStage,
    ADCStage,
    ReceiverGainStage,
)

"""The stream blocks."""

from ofdmfas.blocks.air.channel import FluidChannel
from ofdmfas.blocks.air.crystal import Crystal
from ofdmfas.blocks.air.noise import Noise
from ofdmfas.blocks.air.nonlinear import Quantizer, RappAmplifier
from ofdmfas.blocks.air.oscillators import CarrierOffset, PhaseNoise
from ofdmfas.blocks.air.radio import RadioLink
from ofdmfas.blocks.air.receiver import DCOffset, ReceiverGain, StartOffset
from ofdmfas.blocks.air.timing import TimingOffset
from ofdmfas.blocks.control.controller import Controller
from ofdmfas.blocks.control.estimator import Estimator
from ofdmfas.blocks.receive.aggregator import Aggregator
from ofdmfas.blocks.receive.combiner import Combiner
from ofdmfas.blocks.receive.demodulator import Demodulator
from ofdmfas.blocks.receive.formula import Formula
from ofdmfas.blocks.receive.frames import FrameSearch
from ofdmfas.blocks.sinks.probe import Probe
from ofdmfas.blocks.sinks.sigmf import SigMFSink
from ofdmfas.blocks.sources.sigmf import SigMFSource
from ofdmfas.blocks.sources.symbols import SymbolSource
from ofdmfas.blocks.transmit.modulator import Modulator
from ofdmfas.blocks.transmit.pilots import PilotInserter
from ofdmfas.blocks.transmit.precoder import Precoder
from ofdmfas.blocks.zeromq import ZeroMQSink, ZeroMQSource
from ofdmfas.runtime.lag import Lag
from ofdmfas.runtime.vectors import VectorSink, VectorSource

__all__ = [
    "Aggregator",
    "CarrierOffset",
    "Combiner",
    "Controller",
    "Crystal",
    "DCOffset",
    "Demodulator",
    "Estimator",
    "FluidChannel",
    "Formula",
    "FrameSearch",
    "Lag",
    "Modulator",
    "Noise",
    "PhaseNoise",
    "PilotInserter",
    "Precoder",
    "Probe",
    "Quantizer",
    "RadioLink",
    "RappAmplifier",
    "ReceiverGain",
    "SigMFSink",
    "SigMFSource",
    "StartOffset",
    "SymbolSource",
    "TimingOffset",
    "VectorSink",
    "VectorSource",
    "ZeroMQSink",
    "ZeroMQSource",
]

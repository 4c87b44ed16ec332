"""The stream blocks."""

from ofdmfas.blocks.aggregator import Aggregator
from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.combiner import Combiner
from ofdmfas.blocks.controller import Controller
from ofdmfas.blocks.estimator import Estimator
from ofdmfas.blocks.formula import Formula
from ofdmfas.blocks.noise import Noise
from ofdmfas.blocks.nonlinear import Quantizer, RappAmplifier
from ofdmfas.blocks.ofdm import Demodulator, Modulator
from ofdmfas.blocks.oscillators import CarrierOffset, PhaseNoise
from ofdmfas.blocks.pilots import PilotInserter
from ofdmfas.blocks.precoder import Precoder
from ofdmfas.blocks.probe import Probe
from ofdmfas.blocks.sigmf_sink import SigMFSink
from ofdmfas.blocks.sigmf_source import SigMFSource
from ofdmfas.blocks.source import SymbolSource
from ofdmfas.blocks.timing import TimingOffset
from ofdmfas.blocks.zeromq import ZeroMQSink, ZeroMQSource
from ofdmfas.runtime.vectors import VectorSink, VectorSource

__all__ = [
    "Aggregator",
    "CarrierOffset",
    "Combiner",
    "Controller",
    "Demodulator",
    "Estimator",
    "FluidChannel",
    "Formula",
    "Modulator",
    "Noise",
    "PhaseNoise",
    "PilotInserter",
    "Precoder",
    "Probe",
    "Quantizer",
    "RappAmplifier",
    "SigMFSink",
    "SigMFSource",
    "SymbolSource",
    "TimingOffset",
    "VectorSink",
    "VectorSource",
    "ZeroMQSink",
    "ZeroMQSource",
]

"""The stream blocks."""

from ofdmfas.blocks.arithmetic import Add, Gain, Multiply, Select, Throttle
from ofdmfas.blocks.captures import FileSink, FileSource, SigMFSink, SigMFSource
from ofdmfas.blocks.channel import Downlink, FluidChannel, Interferers, Noise
from ofdmfas.blocks.controller import Controller, Receiver
from ofdmfas.blocks.estimator import Estimator, PowerEstimator
from ofdmfas.blocks.filters import Decimator, Delay, FIRFilter, Interpolator
from ofdmfas.blocks.formula import Formula
from ofdmfas.blocks.impairments import DCOffset, Quantizer, RappAmplifier, ReceiverGain, StartOffset
from ofdmfas.blocks.oscillators import CarrierOffset, Crystal, PhaseNoise, TimingOffset
from ofdmfas.blocks.radio import BurstLink, RadioLink
from ofdmfas.blocks.receiver import Aggregator, Combiner, Demodulator, EnergyDetector, FrameSearch
from ofdmfas.blocks.reciprocal import Coordinator, Responder
from ofdmfas.blocks.symbols import Decoder, Encoder, SymbolSource
from ofdmfas.blocks.transmitter import Modulator, PilotInserter, Precoder, Transmitter
from ofdmfas.blocks.watching import LiveView, Probe
from ofdmfas.blocks.zeromq import ZeroMQSink, ZeroMQSource
from ofdmfas.runtime.stock import Lag, VectorSink, VectorSource

__all__ = [
    "Add",
    "Aggregator",
    "BurstLink",
    "CarrierOffset",
    "Combiner",
    "Controller",
    "Coordinator",
    "Crystal",
    "DCOffset",
    "Decimator",
    "Decoder",
    "Delay",
    "Demodulator",
    "Downlink",
    "Encoder",
    "EnergyDetector",
    "Estimator",
    "FIRFilter",
    "FileSink",
    "FileSource",
    "FluidChannel",
    "Formula",
    "FrameSearch",
    "Gain",
    "Interferers",
    "Interpolator",
    "Lag",
    "LiveView",
    "Modulator",
    "Multiply",
    "Noise",
    "PhaseNoise",
    "PilotInserter",
    "PowerEstimator",
    "Precoder",
    "Probe",
    "Quantizer",
    "RadioLink",
    "RappAmplifier",
    "Receiver",
    "ReceiverGain",
    "Responder",
    "Select",
    "SigMFSink",
    "SigMFSource",
    "StartOffset",
    "SymbolSource",
    "Throttle",
    "TimingOffset",
    "Transmitter",
    "VectorSink",
    "VectorSource",
    "ZeroMQSink",
    "ZeroMQSource",
]

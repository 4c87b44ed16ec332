"""The stream blocks."""

from ofdmfas.blocks.air.channel import FluidChannel
from ofdmfas.blocks.air.interferers import Interferers
from ofdmfas.blocks.air.noise import Noise
from ofdmfas.blocks.air.radio import BurstLink, RadioLink
from ofdmfas.blocks.basic.arithmetic import Add, Gain, Multiply, Select
from ofdmfas.blocks.basic.filters import Decimator, Delay, FIRFilter, Interpolator
from ofdmfas.blocks.basic.throttle import Throttle
from ofdmfas.blocks.control.controller import Controller
from ofdmfas.blocks.control.estimator import Estimator
from ofdmfas.blocks.control.power_estimator import PowerEstimator
from ofdmfas.blocks.impairments.adc import Quantizer
from ofdmfas.blocks.impairments.amplifier import RappAmplifier
from ofdmfas.blocks.impairments.carrier_offset import CarrierOffset
from ofdmfas.blocks.impairments.crystal import Crystal
from ofdmfas.blocks.impairments.dc_offset import DCOffset
from ofdmfas.blocks.impairments.gain import ReceiverGain
from ofdmfas.blocks.impairments.phase_noise import PhaseNoise
from ofdmfas.blocks.impairments.start_offset import StartOffset
from ofdmfas.blocks.impairments.timing_offset import TimingOffset
from ofdmfas.blocks.modems import Decoder, Encoder
from ofdmfas.blocks.receive.aggregator import Aggregator
from ofdmfas.blocks.receive.combiner import Combiner
from ofdmfas.blocks.receive.demodulator import Demodulator
from ofdmfas.blocks.receive.energy_detector import EnergyDetector
from ofdmfas.blocks.receive.formula import Formula
from ofdmfas.blocks.receive.frames import FrameSearch
from ofdmfas.blocks.receive.receiver import Receiver
from ofdmfas.blocks.sinks.live import LiveView
from ofdmfas.blocks.sinks.probe import Probe
from ofdmfas.blocks.sinks.raw import FileSink
from ofdmfas.blocks.sinks.sigmf import SigMFSink
from ofdmfas.blocks.sources.raw import FileSource
from ofdmfas.blocks.sources.sigmf import SigMFSource
from ofdmfas.blocks.sources.symbols import SymbolSource
from ofdmfas.blocks.transmit.modulator import Modulator
from ofdmfas.blocks.transmit.pilots import PilotInserter
from ofdmfas.blocks.transmit.precoder import Precoder
from ofdmfas.blocks.transmit.transmitter import Transmitter
from ofdmfas.blocks.zeromq import ZeroMQSink, ZeroMQSource
from ofdmfas.runtime.lag import Lag
from ofdmfas.runtime.vectors import VectorSink, VectorSource

__all__ = [
    "Add",
    "Aggregator",
    "BurstLink",
    "CarrierOffset",
    "Combiner",
    "Controller",
    "Crystal",
    "DCOffset",
    "Decimator",
    "Decoder",
    "Delay",
    "Demodulator",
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

"""Users' files: path tables, scans, data tables, patterns and recordings; and radios."""

from ofdmfas.io.paths.reader import paths_from_sionna, read_paths, read_scan
from ofdmfas.io.patterns import read_pattern
from ofdmfas.io.radio import BurstRadio, Radio
from ofdmfas.io.sigmf.reader import Recording
from ofdmfas.io.soapy import SoapyRadio
from ofdmfas.io.tables.data_table import DataTable, read_data
from ofdmfas.io.zmq import ZeroMQRadio

__all__ = [
    "BurstRadio",
    "DataTable",
    "Radio",
    "Recording",
    "SoapyRadio",
    "ZeroMQRadio",
    "paths_from_sionna",
    "read_data",
    "read_paths",
    "read_pattern",
    "read_scan",
]

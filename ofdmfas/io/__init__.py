"""Users' files: path tables, data tables and recordings."""

from ofdmfas.io.data_table import DataTable, read_data
from ofdmfas.io.path_table import read_paths
from ofdmfas.io.sigmf_reader import Recording
from ofdmfas.io.sionna import paths_from_sionna

__all__ = ["DataTable", "Recording", "paths_from_sionna", "read_data", "read_paths"]

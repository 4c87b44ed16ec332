"""Users' files: path tables, data tables and recordings."""

from ofdmfas.io.paths.reader import read_paths
from ofdmfas.io.paths.sionna import paths_from_sionna
from ofdmfas.io.sigmf.reader import Recording
from ofdmfas.io.tables.data_table import DataTable, read_data

__all__ = ["DataTable", "Recording", "paths_from_sionna", "read_data", "read_paths"]

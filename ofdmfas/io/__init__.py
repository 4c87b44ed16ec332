"""Users' files: path tables, data tables and recordings."""

from ofdmfas.io.path_table import read_paths

__all__ = ["read_paths"]

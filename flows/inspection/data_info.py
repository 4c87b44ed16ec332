"""What a data table holds."""

from pathlib import Path
from typing import Any

import numpy as np

from ofdmfas.flows.inspection.channel_info import is_channel_file
from ofdmfas.io import DataTable
from ofdmfas.io.paths.columns import LABELS, count_known, meaning_of
from ofdmfas.io.paths.options import Reading
from ofdmfas.io.paths.reader import format_of
from ofdmfas.io.paths.source import Source
from ofdmfas.model import Numerology
from ofdmfas.output.files import PathLike

TELLING = 3  # headings of a path's quantities, with which a table is meant as one of paths


def is_data_file(file: PathLike) -> bool:
    """Whether it is an array, or a table that is neither of paths nor a scan."""
    source = Source(Path(file), Reading(), Numerology())
    if not is_channel_file(file) or format_of(source).name != "table":
        return source.suffix in (".npy", ".xlsm")
    rows = (row.cells[:1000] for row in [*source.table.rows[:200], *source.table.comments[:200]])
    headings = ({c for c in row if (meaning_of(c) or [""])[0] not in LABELS} for row in rows)
    return max(count_known([*row]) for row in headings) < TELLING


def describe_data(table: DataTable) -> dict[str, Any]:
    users, values = table.values.shape
    return {
        "format": "data",
        "read": table.summary,
        "users": users,
        "names": list(table.users or ()),
        "values": values,
        "columns": list(table.columns or ()),
        "missing": int(np.isnan(table.values).sum()) if table.gaps else 0,
        "notes": [note for note in table.notes if note != table.summary],
    }

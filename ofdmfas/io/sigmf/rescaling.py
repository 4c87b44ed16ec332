"""Rewriting finished samples so that their peak is full scale."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ofdmfas.io.sigmf.datatypes import Datatype
from ofdmfas.io.sigmf.output import Appender, Extent
from ofdmfas.numerics.arrays import Array
from ofdmfas.output.files import atomic

BLOCK = 2**22  # bytes
SPARE = 1 + 2**-14  # since an integer's largest value is one step under its full scale


def rescale(files: Sequence[Path], held: Datatype, wanted: Datatype) -> tuple[float, list[Extent]]:
    """Divide by the largest magnitude in any file. Returns that, and the files' new extents."""
    peaks = (abs(x[np.isfinite(x)]).max(initial=0) for file in files for x in _blocks(file, held))
    scale, extents = SPARE * float(max(peaks, default=0)) or 1.0, []
    for file in files:
        with atomic(file) as temporary:
            rewritten = Appender(temporary)
            try:
                for block in _blocks(file, held):
                    rewritten.write(wanted.encode(block, scale)[0])
            finally:
                rewritten.close(None)
        extents.append(rewritten.extent)
    return scale, extents


def _blocks(file: Path, datatype: Datatype) -> Iterator[Array]:
    with file.open("rb") as stream:
        while raw := stream.read(BLOCK):
            yield datatype.decode(raw)

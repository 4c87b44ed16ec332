"""Writing a file of bare samples."""

from contextlib import ExitStack
from pathlib import Path

import attrs
import numpy as np

from ofdmfas.blocks.basic.filters import in_time
from ofdmfas.numerics.arrays import Array
from ofdmfas.output.files import PathLike, atomic, refuse_existing, writing
from ofdmfas.runtime import Block, stream
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation.checks import flag


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FileSink(Block):
    """Writes what GNU Radio's File Source reads: complex or float, with the channels interleaved.

    The file gets its name as the run closes, however that ends. A run of no ticks leaves none.
    """

    path: PathLike
    overwrite: bool = attrs.field(default=False, validator=flag, kw_only=True)
    inputs = stream()

    def start(self) -> None:
        if not self.overwrite:
            refuse_existing([self.path])
        Path(self.path).parent.mkdir(parents=True, exist_ok=True)
        self._closing = ExitStack()
        self._dtype = "<c8" if self.specs["input"].dtype.kind == "c" else "<f4"

    def work(self, x: Array) -> None:
        if not self.tick:
            temporary = self._closing.enter_context(atomic(self.path))
            self._file = self._closing.enter_context(temporary.open("wb"))
        with writing(self.path):
            self._file.write(np.ascontiguousarray(in_time(x), self._dtype).data)

    def close(self) -> None:
        self._closing.close()

"""The files that a run leaves in its folder."""

import json
from pathlib import Path

from ofdmfas.blocks import SigMFSink
from ofdmfas.files import PathLike, refuse_existing, write_text
from ofdmfas.flows.loop import Loop
from ofdmfas.flows.result import Result
from ofdmfas.model.symbols import pilot_symbols


class Outputs:
    """Taps a loop before it runs, and writes up its result afterwards."""

    def __init__(self, loop: Loop, folder: PathLike, *, overwrite: bool) -> None:
        self._loop, self._folder = loop, Path(folder)
        scenario = loop.scenario
        sink = SigMFSink(
            self._folder / "rx",
            pilots=pilot_symbols(scenario.power, scenario.ofdm),
            warmup=scenario.run.warmup,
            overwrite=overwrite,
        )
        if not overwrite:
            refuse_existing([*sink.files(), self._folder / "result.json"])
        loop.flowgraph.connect(loop.received, sink)
        loop.flowgraph.connect(loop.source, sink.reference)

    def write(self, result: Result) -> None:
        write_text(self._folder / "result.json", json.dumps(result.as_dict(), allow_nan=False))

"""The receiver, run on a capture alone."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from ofdmfas.blocks.captures import SigMFSource
from ofdmfas.blocks.receiver import Aggregator, Combiner, Demodulator
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.errors import BlockError, InputError
from ofdmfas.io.sigmf.metadata import whole
from ofdmfas.io.sigmf.reader import Recording, as_recording
from ofdmfas.numerics.arrays import Complex
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.runtime import Block, Flowgraph, Hierarchy, as_block, frequency_domain
from ofdmfas.runtime.block import tunables
from ofdmfas.validation.checks import finite_array


def replay(
    capture: PathLike | Recording,
    *,
    combiner: ArrayLike | Block | Hierarchy | Callable[[Complex], Complex] | None = None,
    chunk: int | None = None,
    progress: bool = False,
) -> Measurement:
    """Demodulate a capture's samples, combine them, and score them against its true sums.

    By default each recorded w applies from the tick at which it did in the run. ``combiner``
    takes its place: an array w (N, M), or a function, block or hierarchy from chunks
    (T, M, N) to (T, N). Its tunables other than ``w`` get the recorded updates of their names.

    >>> from ofdmfas import blocks, flows
    >>> loop = flows.build_loop({"control.scheme": "fpa", "run.symbols": 100})
    >>> loop.flowgraph.connect(loop.received, sink := blocks.SigMFSink("rx"))
    >>> loop.flowgraph.connect(loop.reference, sink.reference)
    >>> round(flows.run(loop).mse / replay("rx").mse, 4)
    1.0
    """
    recording = as_recording(capture)
    for kind in ("tags", "sums"):
        recording.side_file(kind)
    if recording.spec is None or "antenna" not in recording.spec.axes:
        raise InputError(f"{recording.path} holds {recording.spec}, not the antennas' samples")
    source = SigMFSource(recording)
    aggregator = Aggregator(warmup=whole(recording.metadata, "ofdmfas:warmup", 0))
    receiver = _recorded_combiner(recording) if combiner is None else _as_receiver(combiner)
    followed = {"w"} if combiner is None else _tunables(receiver) - {"w", "latency"}
    flowgraph = Flowgraph()
    flowgraph.connect(source, Demodulator(), receiver, aggregator)
    flowgraph.connect(source.reference, aggregator.reference)
    if followed:
        flowgraph.control(source, latency=0, **dict.fromkeys(followed, receiver))
    try:
        ticks = recording.samples // recording.spec.shape[-1]
        with progress_bar(ticks, "symbols", shown=progress) as bar:
            flowgraph.run(chunk=chunk, progress=bar.update)
    except BlockError as error:
        if isinstance(error.__cause__, InputError):
            raise InputError(f"{recording.path}: {error.__cause__}") from error
        raise
    measurement = aggregator.measurement
    if not measurement.symbols:
        raise InputError(f"{recording.path} holds no data symbols to score; record a longer run")
    return measurement


def _recorded_combiner(recording: Recording) -> Combiner:
    first = next((update for update in recording.updates() if "w" in update.values), None)
    tags = recording.tags()
    unknown = slice(None if first is None else first.tick)
    data = tags["data"][unknown].any() if "data" in tags else first is None or first.tick > 0
    if first is None or data:
        raise InputError(
            f"{recording.path} does not record the combiner w for all its data, as no controller "
            "set it; pass your own, as in replay(capture, combiner=w)"
        )
    return Combiner(first.values["w"])  # it stands in on the unscored ticks before it


def _as_receiver(
    combiner: ArrayLike | Block | Hierarchy | Callable[[Complex], Complex],
) -> Block | Hierarchy:
    if isinstance(combiner, Block | Hierarchy):
        return combiner
    if callable(combiner):
        return as_block(combiner, outputs=frequency_domain("subcarrier"))
    return Combiner(finite_array("combiner", combiner, complex))


def _tunables(node: Block | Hierarchy) -> set[str]:
    blocks = node.flowgraph.blocks.values() if isinstance(node, Hierarchy) else [node]
    return {name for block in blocks for name in tunables(block)}

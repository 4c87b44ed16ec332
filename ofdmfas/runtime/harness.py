"""Running one block alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import ArrayLike
from ofdmfas.runtime.block import Block, Endpoint, input_ports, output_ports
from ofdmfas.runtime.flowgraph import Flowgraph, Hierarchy
from ofdmfas.runtime.ports import Port, Spec
from ofdmfas.runtime.stock import VectorSink, VectorSource


def run_block(
    block: Block | Hierarchy,
    *inputs: ArrayLike,
    specs: Spec | Sequence[Spec] | None = None,
    numerology: Any = None,
    marks: Mapping[str, ArrayLike] | None = None,
    symbols: int | None = None,
    seed: int = 0,
    chunk: int | None = None,
) -> Any:
    """Feed arrays to one block, and return what comes out.

    Args:
        block: A block or a hierarchy.
        *inputs: An array for each input port, with the ticks on its first axis.
        specs: The inputs' specs; by default they are made from the ports, the arrays and
            ``numerology``.
        numerology: The OFDM grid, for a block that needs one.
        marks: Tags on the ticks, as in ``VectorSource``.
        symbols: The number of ticks to run, for a source.
        seed: The seed of the block's random generator.
        chunk: The ticks to process at a time.

    Returns:
        One array, a tuple of them for several outputs, or None for a sink.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Gain(2), [1.0, 2.0]).tolist()
        [2.0, 4.0]
    """
    flowgraph = Flowgraph()
    flowgraph.connect(block)
    if isinstance(block, Block):
        labels, outputs = list(input_ports(block)), list(output_ports(block))
    else:
        labels, outputs = list(block.inputs), list(block.outputs)
    ports = {label: _port_behind(flowgraph, Endpoint(block, label)) for label in labels}
    if len(inputs) > len(ports):
        raise InputError(f"got {len(inputs)} arrays for a block with {len(ports)} inputs")
    given = [specs] * len(inputs) if specs is None or isinstance(specs, Spec) else specs
    for (label, port), data, spec in zip(ports.items(), inputs, given, strict=False):
        array = np.asarray(data)
        source = VectorSource(array, spec or _spec(port, array, numerology), marks=marks or {})
        flowgraph.connect(source, Endpoint(block, label))
    sinks = [VectorSink() for _ in outputs]
    for label, sink in zip(outputs, sinks, strict=True):
        flowgraph.connect(Endpoint(block, label), sink)
    flowgraph.run(symbols, seed=seed, chunk=chunk)
    return sinks[0].data if len(sinks) == 1 else tuple(sink.data for sink in sinks) or None


def _port_behind(flowgraph: Flowgraph, endpoint: Endpoint) -> Port:
    name, label = flowgraph._ports(endpoint, "input")[0]
    return input_ports(flowgraph.blocks[name])[label]


def _spec(port: Port, array: np.ndarray[Any, Any], numerology: Any) -> Spec:
    names = ("*",) * (array.ndim - 1) if port.axes is None else port.axes
    if array.ndim != 1 + len(names):
        raise InputError(
            f"an array for {port} needs ticks first, then those axes; got {array.shape}"
        )
    axes = {
        f"axis{index}" if name == "*" else name: size
        for index, (name, size) in enumerate(zip(names, array.shape[1:], strict=True))
    }
    # Samples and subcarrier values are complex, even if the test's happen to be real.
    dtype = np.result_type(array, 1j if port.domain else 1.0)
    rate = getattr(numerology, "sample_rate", None) if port.domain == "time" else None
    return Spec(axes, domain=port.domain, dtype=dtype, numerology=numerology, sample_rate=rate)

"""Writes blocks.md from the blocks' docstrings, ports and signatures."""

import inspect
import re
from pathlib import Path

import attrs

from ofdmfas import blocks
from ofdmfas.runtime.block import input_ports, output_ports

GROUPS = {
    "Transmitter": "SymbolSource Precoder PilotInserter Modulator",
    "Channel": "FluidChannel Noise",
    "Receiver": "Demodulator Combiner Aggregator Formula",
    "Control": "Estimator Controller",
    "Impairments": "CarrierOffset TimingOffset PhaseNoise RappAmplifier Quantizer",
    "In and out": "VectorSource VectorSink Probe SigMFSink SigMFSource ZeroMQSink ZeroMQSource",
}
HEAD = """# Block reference

All are in `ofdmfas.blocks`, and all take `name=`. A port shows its domain and the axes of one tick,
with `*` for any axis: `time(user, sample)` is what `time_domain("user sample")` declares.
 K is the number of users, M of antennas and N of subcarriers.
"""


def signature(block):
    def shown(field):
        if isinstance(field.default, attrs.Factory):
            return f"{field.name}={field.default.factory.__name__}()"
        return field.name if field.default is attrs.NOTHING else f"{field.name}={field.default!r}"

    fields = [field for field in attrs.fields(block) if field.init and field.name != "name"]
    positional = [shown(field) for field in fields if not field.kw_only]
    named = [shown(field) for field in fields if field.kw_only]
    return f"{block.__name__}({', '.join(positional + ['*'] * bool(named) + named)})"


def ports(named):
    shown = [f"`{name}` `{port}`" + " (optional)" * port.optional for name, port in named.items()]
    return ", ".join(shown) or "none"


def entry(block):
    text = re.sub("``", "", inspect.getdoc(block))
    varying = isinstance(block.outputs, property)
    outputs = "as described below" if varying else ports(output_ports(block))
    return (
        f"### {block.__name__}\n\n`{signature(block)}`\n\n"
        f"In: {ports(input_ports(block))}. Out: {outputs}.\n\n"
        f"```text\n{text}\n```\n"
    )


def page():
    assert sorted(" ".join(GROUPS.values()).split()) == sorted(blocks.__all__)
    parts = [HEAD]
    for title, names in GROUPS.items():
        parts += [f"## {title}\n", *(entry(getattr(blocks, name)) for name in names.split())]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("blocks.md").write_text(page(), encoding="utf-8")

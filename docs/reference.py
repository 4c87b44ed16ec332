"""Writes blocks.md, and the table of keys in scenarios.md, from the code."""

import inspect
import re
from pathlib import Path

import attrs

from ofdmfas import blocks
from ofdmfas.flows.studies.study import text_of
from ofdmfas.runtime.block import input_ports, output_ports
from ofdmfas.scenario.keys import FIELDS
from ofdmfas.validation.settings import INFO

GROUPS = {
    "Whole ends": "Transmitter Receiver",
    "Transmitter": "SymbolSource Encoder Precoder PilotInserter Modulator",
    "Channel": "FluidChannel Interferers Noise RadioLink BurstLink",
    "Receiver": "FrameSearch Demodulator Combiner EnergyDetector Decoder Aggregator Formula",
    "Control": "Estimator PowerEstimator Controller",
    "Impairments": "CarrierOffset TimingOffset PhaseNoise RappAmplifier Quantizer "
    "Crystal StartOffset ReceiverGain DCOffset",
    "Basic": "Gain Add Multiply Select Delay FIRFilter Interpolator Decimator Throttle Lag",
    "In and out": "VectorSource VectorSink Probe LiveView FileSource FileSink SigMFSink "
    "SigMFSource ZeroMQSink ZeroMQSource",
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
        default = field.default
        return field.name if default is attrs.NOTHING else f"{field.name}={default!r}"

    fields = [field for field in attrs.fields(block) if field.init and field.name != "name"]
    positional = [shown(field) for field in fields if not field.kw_only]
    named = [shown(field) for field in fields if field.kw_only]
    return f"{block.__name__}({', '.join(positional + ['*'] * bool(named) + named)})"


def ports(named):
    shown = [f"`{name}` `{port}`" + " (optional)" * port.optional for name, port in named.items()]
    return ", ".join(shown) or "none"


def entry(block):
    text = re.sub("``", "", inspect.getdoc(block))
    if not attrs.has(block):
        plain = [
            p.replace(annotation=p.empty)
            for p in list(inspect.signature(inspect.unwrap(block.__init__)).parameters.values())[1:]
        ]
        call = f"{block.__name__}{inspect.Signature(plain)}"
        return f"### {block.__name__}\n\n`{call}`\n\n```text\n{text}\n```\n"
    if shared := [f for f in attrs.fields(block) if INFO in f.metadata]:
        width = max(len(field.name) for field in shared) + 2
        meanings = "".join(f"\n{f.name:<{width}}{f.metadata[INFO].meaning}" for f in shared)
        text += "\n" + re.sub(r"`|\[(.*?)\]\(.*?\)", r"\1", meanings)  # no Markdown in a code block
    varying = isinstance(block.outputs, property)
    outputs = "as described below" if varying else ports(output_ports(block))
    inputs = (
        "`in0`, `in1`, ..." if isinstance(block.inputs, property) else ports(input_ports(block))
    )
    return (
        f"### {block.__name__}\n\n`{signature(block)}`\n\n"
        f"In: {inputs}. Out: {outputs}.\n\n"
        f"```text\n{text}\n```\n"
    )


def page():
    assert sorted(" ".join(GROUPS.values()).split()) == sorted(blocks.__all__)
    parts = [HEAD]
    for title, names in GROUPS.items():
        parts += [f"## {title}\n", *(entry(getattr(blocks, name)) for name in names.split())]
    return "\n".join(parts)


def key_rows():
    for key, field in FIELDS.items():
        default = (
            f"{field.default:g}" if isinstance(field.default, float) else text_of(field.default)
        )
        yield f"| `{key}` | {default} | {field.metadata[INFO].meaning} |\n"


def scenarios_page():
    text = Path(__file__).with_name("scenarios.md").read_text("utf-8")
    head = "| Key | Default | Meaning |\n|---|---|---|\n"
    before, rest = text.split(head)
    return before + head + "".join(key_rows()) + rest[rest.index("\n\n") + 1 :]


if __name__ == "__main__":
    Path(__file__).with_name("scenarios.md").write_text(scenarios_page(), encoding="utf-8")
    Path(__file__).with_name("blocks.md").write_text(page(), encoding="utf-8")

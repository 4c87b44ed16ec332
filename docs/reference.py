"""Rewrites the table of keys in scenarios.md from the code."""

from pathlib import Path

from ofdmfas.flows.studies.study import text_of
from ofdmfas.scenario.keys import FIELDS, PRESETS
from ofdmfas.validation.settings import INFO

PRESET = (  # no field, since it only sets others
    f"| `ofdm.preset` | none | A [standard's grid](deployments.md#real-units), which sets the keys "
    f"of `ofdm` that you leave out: {', '.join(f'`{name}`' for name in PRESETS)} |\n"
)


def key_rows():
    for key, field in FIELDS.items():
        if key == "ofdm.subcarriers":
            yield PRESET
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

"""Store small files of the installed release, and its public surface, in a folder of its name.

    python tests/released/record.py

Run it once, at the commit that is released. The folder is never edited afterwards.
"""

import json
import os
from pathlib import Path

from surface import surface

import ofdmfas
from ofdmfas import blocks, flows

SCENARIO = """version = 1
seed = 3
snr_db = [15, 20]

[ofdm]
subcarriers = 16
cp = 12
guard = 1

[array]
antennas = 2
region = [3, 2]

[channel]
users = 2
paths = 2
max_delay = 4

[control]
effort = 0.1

[run]
symbols = 70
warmup = 25
"""
STUDY = """version = 1
trials = 2
schemes = ["fpa", "joint"]
methods = ["formula", "waveform"]

[scenario]
channel.users = 2
control.effort = 0.1
run.symbols = 100

[grid]
snr_db = [0, 10]
"""


def record():
    Path("scenario.toml").write_text(SCENARIO)
    Path("study.toml").write_text(STUDY)
    Path("study-on-paths.toml").write_text(
        'version = 1\ntrials = 2\nschemes = ["fpa"]\npaths = "paths.csv"\n'
    )
    Path("paths.csv").write_text(
        "user,gain_re,gain_im,delay_samples,theta_rad,phi_rad\n"
        "0,0.5,0.25,1.5,0.7,2.1\n0,-0.3,0.6,4,1.9,0.4\n1,0.8,-0.1,0.25,1.2,1.3\n"
    )
    flows.run("scenario.toml", out="run")
    loop = flows.build_loop("scenario.toml")
    sink = blocks.SigMFSink("archive.sigmf", datatype="ci16", warmup=25)
    loop.flowgraph.connect(loop.received, sink)
    loop.flowgraph.connect(loop.source, sink.reference)
    flows.run(loop)
    for study in ("study", "study-on-paths"):
        flows.sweep(f"{study}.toml", out=study, jobs=1)
    for file in Path().rglob("*"):
        if file.suffix in (".png", ".pdf", ".html"):
            file.unlink()
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in surface().items()
    ]
    Path("surface.json").write_text("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    folder = Path(__file__).with_name(ofdmfas.__version__)
    folder.mkdir()
    os.chdir(folder)
    record()

"""Store the installed release's files, results, programs and digests in a folder of its name.

    python tests/released/record.py

Run it once, at the commit that is released. The folder is never edited afterwards.
"""

import contextlib
import json
import os
import runpy
import shutil
import sys
from pathlib import Path

from digests import digests

import ofdmfas
from ofdmfas import blocks, flows
from ofdmfas.flows.cli import main

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "tests"))
from manual import PAGES, program_of  # noqa: E402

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
HARDWARE = """version = 1
seed = 5
snr_db = 20
ofdm = {subcarriers = 32, cp = 16}
array = {antennas = 2, ports = [4, 3]}
channel = {model = "cdl-d", users = 2}
control = {effort = 0.1, pilots = "turns", anchor = false}
impairments = {crystal_ppm = 20, start_offset = 30}
run = {symbols = 280}
"""
# A journal knows a user's function by a digest, which takes in the names that it imports from us.
OWN_PARTS = """from ofdmfas import Sites, flows
from ofdmfas.blocks import Quantizer
from ofdmfas.optimize import design_at, constrain_positions

PLACES = [[-1, 0], [1, 0]]


@constrain_positions(Sites(PLACES))
def pair(problem, *, start, effort, rng):
    return design_at(problem, PLACES)


def coarse(loop):
    loop.flowgraph.insert(Quantizer(6, 20), after=loop.received)


study = flows.Study(
    {"array.antennas": 2, "channel.users": 2, "control.pilots": "tdm", "run.symbols": 80},
    grid={"control.reference_antenna": [True, False]},
    schemes=[pair],
    methods="waveform",
    hook=coarse,
    trials=2,
)
"""
RUNS = [
    {},
    {"control.csi": "perfect", "impairments": {"cfo": 0.02, "timing_offset": 1, "doppler": 2e-4}},
    {"channel.model": "cdl-c", "array.ports": 7, "impairments.crystal_ppm": 20},
    {"impairments": {"pa_backoff_db": 6, "adc_bits": 6, "dc_offset_db": -30, "phase_noise": 1e-5}},
    {"control.scheme": "fpa", "impairments": {"start_offset": 300, "rx_gain_db": -40}},
    {"control": {"scheme": "mm", "pilots": "tdm", "power": "total"}, "snr_db": [0, 5, 9, 15, 20]},
    {"channel": {"model": "cdl-a", "pattern": "3gpp"}, "array.coupling": "dipole"},
    {"impairments": {"antenna_speed": 0.2, "position_error": 0.01, "cfo": 0.005}},
    {"control.scheme": "eas", "channel": {"model": "isotropic", "distance": [5, 10]}},
    {"control.scheme": "tci", "ofdm": {"guard": 5, "nulls": [0]}, "impairments.cfo": 0.2},
    {"interference.sources": 2, "weights": [1, 2, 1, 0.5, 1]},
]


def record():
    record_files()
    record_hardware()
    record_aggregation()
    record_own_parts()
    record_results()
    record_programs()
    for file in Path().rglob("*"):
        if file.suffix in (".png", ".pdf", ".html", ".pyc"):
            file.unlink()


def record_hardware():
    Path("hardware.toml").write_text(HARDWARE)
    flows.run("hardware.toml", out="hardware")


def record_aggregation():
    Path("data.csv").write_text("time,a,b,c\n1,3,5,2\n2,7,1,4\n3,0,6,6\n")
    words = "aggregate data.csv --set control.scheme=fpa --set snr_db=30 --json"
    with Path("aggregation.json").open("w") as file, contextlib.redirect_stdout(file):
        main(words.split())


def record_own_parts():
    Path("own_parts.py").write_text(OWN_PARTS)
    flows.sweep(runpy.run_path("own_parts.py")["study"], out="study-of-own-parts", jobs=1)
    Path("digests.json").write_text(json.dumps(digests(), indent=0) + "\n")


def record_results():
    usual = {"control.effort": 0.2, "run.symbols": 600, "run.baseline": False}
    kept = ("verdict", "mse_measured", "mse_analytical", "mse_linear", "data_share", "sync_symbols")
    with Path("results.jsonl").open("w") as file:
        for changes in RUNS:
            result = flows.run(scenario := flows.Scenario(usual).replace(changes)).as_dict()
            row = {"scenario": scenario.changes(), **{name: result[name] for name in kept}}
            print(json.dumps(row), file=file)


def record_programs():
    """Each page's snippets as one program, and the examples."""
    shutil.copytree(ROOT / "examples", "programs", ignore=_all_but_programs)
    for page in PAGES:
        if program := program_of(page):
            Path(f"programs/page-{page.stem.lower()}.py").write_text(program, "utf-8")


def _all_but_programs(_, names):
    return [name for name in names if not name.endswith(".py")]


def record_files():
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
    impaired = STUDY.replace('"fpa", "joint"', '"fpa"').replace(
        "control.effort = 0.1", "snr_db = 20"
    )
    Path("study-impaired.toml").write_text(
        impaired.replace("snr_db = [0, 10]", 'impairments.pa_backoff_db = ["none", 0]')
    )
    for study in ("study", "study-on-paths", "study-impaired"):
        flows.sweep(f"{study}.toml", out=study, jobs=1)


if __name__ == "__main__":
    folder = Path(__file__).with_name(ofdmfas.__version__)
    folder.mkdir()
    os.chdir(folder)
    record()

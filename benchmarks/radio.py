"""What synchronization costs, against the same draws unimpaired.

    python benchmarks/radio.py [PART...] [--draws N] [--first SEED] [--set KEY=VALUE]...

Nothing here is timed.
"""

import runpy
import warnings
from pathlib import Path

import numpy as np
from channels import LONG, main, runs

from ofdmfas import Flowgraph, Numerology, blocks, flows, run_block

EXAMPLE = Path(__file__).parent.parent / "examples" / "gnuradio_loop.py"
MODELS = ("random", "cdl-c")
CRYSTALS = {"impairments.crystal_ppm": 20}


def compare(draws, shared, cases):
    for model in MODELS:
        keys = shared | {"channel.model": model}
        plain = runs(draws, keys)[0]
        for label, impaired in cases.items():
            mse, overhead, _ = runs(draws, keys | impaired)
            print(
                f"  {model:<7}{label:<24} MSE {mse.mean() / plain.mean():.3f} x, worst draw "
                f"{(mse / plain).max():.2f} x; overhead {overhead.mean():.1%}",
                flush=True,
            )


def unknown(draws):
    """An unknown start, and an unknown gain."""
    cases = {f"start {late}": {"impairments.start_offset": late} for late in (337, 5000)}
    compare(
        draws, {}, cases | {f"gain {db} dB": {"impairments.rx_gain_db": db} for db in (-60, 40)}
    )


def crystals(draws):
    """Crystals of 20 ppm over 20,000 symbols; then with a start, a gain and a DC offset too."""
    compare(draws, LONG, {"crystals": CRYSTALS})
    more = {
        "impairments": {
            "crystal_ppm": 20,
            "start_offset": 5000,
            "rx_gain_db": -60,
            "dc_offset_db": -20,
        }
    }
    compare(draws, LONG | {"ofdm.nulls": [0]}, {"all at once": more})


def near_far(draws):
    """Crystals at 20 dB, with path losses of 0 to 20 dB. A user left out would add 1 to the MSE."""
    losses = {"snr_db": 20, "channel.path_loss_db": [0, 5, 10, 15, 20]}
    compare(draws, losses, {"crystals": CRYSTALS})


def many(draws):
    """50 users and 16 antennas with carrier offsets of 0.05, over 20,000 symbols."""
    size = {"channel.users": 50, "array.antennas": 16, "control.effort": 0.05}
    compare(draws, LONG | size, {"offsets": {"impairments.cfo": 0.05}})


def gnuradio(draws):
    """Through GNU Radio, against the simulated loop on the same paths."""
    example = runpy.run_path(str(EXAMPLE))
    python = example["gnuradio_python"]()
    for model in MODELS:
        scenarios = [draw.replace({"channel.model": model}) for draw in draws]
        results = [example["through_gnuradio"](python, scenario) for scenario in scenarios]
        mse, plain = np.array([r.mse for r in results]), runs(scenarios, {})[0]
        overhead = 1 - np.mean([r.data_share for r in results])
        print(
            f"  {model:<7} MSE {mse.mean() / plain.mean():.3f} x, worst draw "
            f"{(mse / plain).max():.2f} x; overhead {overhead:.1%}"
        )


def search(draws):
    """The frame search at 0 dB with crystals of 20 ppm, and on noise alone."""
    rng, grid, trials = np.random.default_rng(0), Numerology(), 40 * len(draws)
    for model, users in [(model, users) for model in MODELS for users in (5, 1)]:
        found = 0
        for trial in range(trials):
            paths = flows.problem(
                draws[0].replace({"channel": {"model": model, "users": users}}, trial=trial)
            ).paths
            late, fg = int(rng.integers(10_000)), Flowgraph()
            fg.connect(
                blocks.SymbolSource(users=users),
                blocks.PilotInserter(1.0, frame=1000 * users),
                blocks.Modulator(),
                blocks.Crystal(rng.uniform(-20, 20, users)),
                blocks.FluidChannel(paths, rng.uniform(-1.5, 1.5, (4, 2)), taps=12),
                blocks.StartOffset(late),
                blocks.Noise(),
                finder := blocks.FrameSearch(max_delay=10_240),
            )
            fg.connect(finder.offset, offsets := blocks.VectorSink())
            try:
                fg.run(1, seed=trial)
            except RuntimeError:
                continue
            found += abs(offsets.data[0] - late) <= grid.cp * grid.oversampling / 2
        print(
            f"  {model:<7}K = {users}: {found} of {trials} found to within half a prefix",
            flush=True,
        )
    noise = rng.standard_normal((62_500, 4, 320), np.float32).view(np.complex64)
    with warnings.catch_warnings(action="ignore"):
        run_block(finder := blocks.FrameSearch(users=5), noise, numerology=grid)
    print(f"  locked on ten million samples of noise: {finder.locked}")


if __name__ == "__main__":
    main(__doc__, (unknown, crystals, near_far, many, gnuradio, search), draws=8)

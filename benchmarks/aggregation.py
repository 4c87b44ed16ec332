"""Peak memory of ``ofdmfas aggregate`` as the vectors grow to ten million values a user.

Each length runs in its own process, from a .npy file to a .npy file. Needs Linux or macOS, and
600 MB of temporary disk. Arguments go to the command, as in ``--modem energy``.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

USERS, LENGTHS, PIECE = 5, (10**5, 10**6, 10**7), 10**5
GROWTH_LIMIT = 1.25  # of the peak, over a hundredfold growth of the data


def write_data(path, length):
    """In pieces, since a child's peak counts its parent's."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (USERS, length)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(USERS * length // PIECE):
            file.write(rng.standard_normal(PIECE).astype("<f8").tobytes())


def measure(folder, length):
    """Peak resident megabytes and CPU seconds."""
    data, out = folder / "data.npy", folder / "mean.npy"
    write_data(data, length)
    command = [sys.executable, "-m", "ofdmfas", "aggregate", data, "--out", out, "--overwrite"]
    with subprocess.Popen(command + sys.argv[1:], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"the command failed at {length:,} values a user")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak / 1e6, usage.ru_utime + usage.ru_stime


def main():
    print(f"{'values a user':>14}{'data MB':>10}{'peak MB':>10}{'ratio':>8}{'CPU s':>8}")
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), PIECE)  # so that compiling counts in none of the rows
        peaks = []
        for length in LENGTHS:
            peak, seconds = measure(Path(folder), length)
            peaks.append(peak)
            size, ratio = 8e-6 * USERS * length, peak / peaks[0]
            print(f"{length:>14,}{size:>10.0f}{peak:>10.0f}{ratio:>8.2f}{seconds:>8.1f}")
    if peaks[-1] > GROWTH_LIMIT * peaks[0]:
        sys.exit(f"the peak grew more than {GROWTH_LIMIT} times")


if __name__ == "__main__":
    main()

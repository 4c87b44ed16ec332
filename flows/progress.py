"""The progress bar of long jobs."""

import sys
from typing import NoReturn

from tqdm import tqdm


def progress_bar(total: int, unit: str, *, shown: bool, done: int = 0) -> "tqdm[NoReturn]":
    """A bar on stderr with the time left. Short jobs end before it appears."""
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total >= 10**5,
        disable=not shown,
        delay=2,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        smoothing=0.05,
    )

"""The progress bar of long jobs."""

import sys
from typing import Any

from tqdm import tqdm

from ofdmfas.numerics.compiled import COMPILING


class _Bar(tqdm):  # type: ignore[type-arg]
    """Its clock stands still while kernels compile, or the time left would be wild."""

    def __init__(self, **options: Any) -> None:
        self._compiled = COMPILING.seconds
        super().__init__(**options)

    def update(self, n: float | None = 1) -> bool | None:
        if not self.disable and (pause := COMPILING.seconds - self._compiled):
            self._compiled += pause
            self.start_t += pause
            self.last_print_t += pause
        return super().update(n or 0)


def progress_bar(total: int | None, unit: str, *, shown: bool, done: int = 0) -> _Bar:
    """A bar on stderr with the time left. Short jobs end before it appears."""
    COMPILING.announced |= shown
    return _Bar(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=(total or 0) >= 10**5,
        disable=not shown,
        delay=2,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        smoothing=0.05,
    )

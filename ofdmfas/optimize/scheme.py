"""The signature that every scheme has, and what it returns."""

from typing import Protocol

import attrs
import numpy as np

from ofdmfas.arrays import Real
from ofdmfas.model import Design, Problem


@attrs.frozen(kw_only=True, eq=False)
class Solution:
    """A scheme's design, and how it got there.

    trace    (T, 2): the seconds spent, and the best MSE by then
    seconds  in all, compilation excluded
    """

    design: Design
    mse: float
    trace: Real
    seconds: float


class Scheme(Protocol):
    """A function that solves a problem, and gives the same design for the same ``rng``.

    start   a design to go on from
    effort  scales the work, up or down
    rng     None stands for a fixed seed
    """

    def __call__(
        self,
        problem: Problem,
        *,
        start: Design | None = None,
        effort: float = 1.0,
        rng: np.random.Generator | None = None,
    ) -> Solution | Design: ...

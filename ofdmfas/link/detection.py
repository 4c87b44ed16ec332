"""What the receiver makes of its antennas' subcarriers, and the error that is expected of that."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ofdmfas import blocks
from ofdmfas.link.loop import Loop
from ofdmfas.link.medium import Medium
from ofdmfas.link.realization import Realization
from ofdmfas.link.receiver import Receiver
from ofdmfas.model.design import alignment
from ofdmfas.model.interference import Whitening
from ofdmfas.model.problem import active_covariance
from ofdmfas.modems import LinkError
from ofdmfas.numerics.arrays import Array, Complex, Real
from ofdmfas.runtime import Block
from ofdmfas.runtime.flowgraph import Node, Terminal
from ofdmfas.scenario.scenario import Scenario


class Detection:
    """The coherent one: w^H y, on CSI, which adds the users' symbols."""

    coherent = True

    def scenario(self, given: Scenario) -> Scenario:
        """With the keys that it must have."""
        return given

    def estimator(self, receiver: Receiver) -> list[Node]:
        return receiver.estimator()

    def detector(self) -> Block:
        return blocks.Combiner()

    def formula(self, medium: Medium) -> Callable[..., Any]:
        return medium.formula

    def ideal(self, symbols: Complex) -> Array:
        """What a perfect link makes of symbols (T, K, n)."""
        return np.asarray(symbols.sum(1))

    def error_terms(self, loop: Loop, truth: Realization, medium: Medium) -> Terminal:
        return medium.error_terms(loop)

    def caveats(self, truth: Realization) -> tuple[str, ...]:
        """Why those need not hold, beyond what the medium says."""
        return ()

    def link_error(self, controller: blocks.Controller) -> LinkError:
        problem, misalignment, noise = controller.predict()
        design, grid = controller.design, problem.numerology
        assert design is not None
        h = problem.channel.response(design.positions, grid)[grid.active]
        off = abs(alignment(h, design.b[:, grid.active], design.w[grid.active]) - 1)
        known = np.minimum(energy := (off**2).sum(1), misalignment)
        return LinkError(
            noise, misalignment - known, off.sum(1) * np.sqrt(known / (energy + 1e-300))
        )

    def snr(self, controller: blocks.Controller) -> Real:
        """(n, K): each user's at full power, behind a combiner for it alone."""
        problem, design = controller.predict()[0], controller.design
        assert design is not None
        h = problem.channel.response(design.positions, problem.numerology)
        white = Whitening(active_covariance(problem, design.positions))
        gains = abs(white.channel(h[problem.numerology.active])) ** 2
        return np.asarray(gains.sum(1) * problem.power)


COHERENT = Detection()

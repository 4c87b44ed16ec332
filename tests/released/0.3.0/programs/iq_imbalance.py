"""I/Q imbalance as a stage of your own.

ofdmfas run --set impairments.stages=examples/iq_imbalance.py:IQImbalance --set stage.gain_db=2
"""

import attrs
import numpy as np

from ofdmfas.abc import Distortion, Stage


@attrs.frozen
class IQImbalance(Stage):
    """Each antenna's Q branch is off in gain and in phase, uniformly within these bounds."""

    gain_db: float = 1.0
    phase_deg: float = 5.0
    place = "receiver"

    def draw(self, rng, size):
        gain_db, phase_deg = rng.uniform(-1, 1, (2, size)) * [[self.gain_db], [self.phase_deg]]
        return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))

    def block(self, context):
        mismatch = context.drawn[:, None]
        return lambda y: y.real + 1j * (y * mismatch).imag

    def distortion(self, context, signal):
        """The block is mu y + nu conj(y), so each subcarrier gains the image of its mirror."""
        mu, nu = (1 + context.drawn) / 2, (1 - context.drawn.conj()) / 2
        mirrored = signal.covariance[..., -np.arange(signal.power.shape[1])].conj()
        image = np.outer(nu, nu.conj())[..., None] * mirrored
        return Distortion(gain=mu[:, None], covariance=image)

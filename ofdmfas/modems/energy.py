"""Values as energies, which add up whatever the users' phases."""

import math

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.modems.modem import Errors, Modem, ModemContext, interleaved
from ofdmfas.numerics.arrays import Array, Complex, Integers, Real


@attrs.frozen
class EnergyModem(Modem):
    """The noncoherent modem, which sends energies.

    A value x puts the energy 2 |x| on one of two neighbouring subcarriers, by its sign.

    The sum is half the difference of their received energies, in which the noise floor cancels.
    For votes that is frequency-shift keying (arXiv 1210.2967 and 2209.09954).

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.modems import EnergyModem
        >>> keys, votes = {"snr_db": 30, "control.scheme": "fpa"}, [[1, -1], [1, -1], [1, -1]]
        >>> flows.aggregate(votes, "majority", modem=EnergyModem(), scenario=keys).estimate
        array([ 1., -1.])
    """

    coherent, airtime = False, 2.0

    def encode(self, values: Real, context: ModemContext) -> Complex:
        (plus, minus), users, size = _cells(context), context.users, context.subcarriers
        energy = np.zeros((users, math.ceil(context.length / (size // 2)) * size))
        energy[:, plus], energy[:, minus] = 2 * np.maximum(values, 0), 2 * np.maximum(-values, 0)
        phases = np.array([1, 1j, -1, -1j])[
            context.rng().spawn(1)[0].integers(4, size=energy.shape)
        ]
        return np.asarray(np.sqrt(energy) * phases).reshape(users, -1, size).swapaxes(0, 1)

    def decode(self, received: Array, context: ModemContext) -> Real:
        (plus, minus), energy = _cells(context), received.real.ravel().astype(float)
        return np.asarray((energy[plus] - energy[minus]) / 2)

    def errors(self, values: Real, mean: Array, variance: Real, context: ModemContext) -> Errors:
        plus, minus = variance.ravel()[np.array(_cells(context))]
        return Errors(self.decode(mean, context), (plus + minus) / 4)


def _cells(context: ModemContext) -> tuple[Integers, Integers]:
    if not (pairs := context.subcarriers // 2):
        raise InputError("the energy modem needs two active subcarriers")
    places, signs = interleaved(context.length, pairs, context.rng())
    first = places // pairs * context.subcarriers + places % pairs * 2
    return first + (signs < 0), first + (signs > 0)

"""Schemes that choose precoders, combiners and antenna positions, behind one signature."""

from ofdmfas.model.layouts import fixed_layout, random_layout
from ofdmfas.optimize.registry import SCHEMES, solve
from ofdmfas.optimize.scheme import Scheme, Solution, stands_on
from ofdmfas.optimize.schemes.eas import eas
from ofdmfas.optimize.schemes.fpa import fpa
from ofdmfas.optimize.schemes.joint import joint
from ofdmfas.optimize.schemes.mm import mm
from ofdmfas.optimize.schemes.pso import pso
from ofdmfas.optimize.schemes.sca import sca
from ofdmfas.optimize.transceivers.fitting import design_at, fit_transceivers

__all__ = [
    "SCHEMES",
    "Scheme",
    "Solution",
    "design_at",
    "eas",
    "fit_transceivers",
    "fixed_layout",
    "fpa",
    "joint",
    "mm",
    "pso",
    "random_layout",
    "sca",
    "solve",
    "stands_on",
]

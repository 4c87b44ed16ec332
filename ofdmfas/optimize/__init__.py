"""Schemes that choose precoders, combiners and antenna positions, behind one signature."""

from ofdmfas.model.layouts import fixed_layout, random_layout
from ofdmfas.optimize.eas import eas
from ofdmfas.optimize.fpa import fpa
from ofdmfas.optimize.joint import joint
from ofdmfas.optimize.mm import mm
from ofdmfas.optimize.pso import pso
from ofdmfas.optimize.registry import SCHEMES, solve
from ofdmfas.optimize.sca import sca
from ofdmfas.optimize.scheme import Scheme, Solution
from ofdmfas.optimize.transceivers import design_at, fit_transceivers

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
]

"""Schemes that choose precoders, combiners and antenna positions, behind one signature."""

from ofdmfas.model.layouts import fixed_layout, random_layout
from ofdmfas.model.power import PowerLimit
from ofdmfas.optimize.bounds import certify, lower_bound
from ofdmfas.optimize.gradient import Gradient, batch_mse, mse_gradient
from ofdmfas.optimize.registry import BASELINES, SCHEMES, solve
from ofdmfas.optimize.scheme import Scheme, Solution, constrain_positions
from ofdmfas.optimize.schemes.baselines import corners, fpa, orthogonal, tci, ula, upa, zf
from ofdmfas.optimize.schemes.heuristics import eas, pso
from ofdmfas.optimize.schemes.joint import joint, statistical
from ofdmfas.optimize.schemes.mm import mm, sca
from ofdmfas.optimize.transceivers.fitting import design_at, fit_transceivers

__all__ = [
    "BASELINES",
    "SCHEMES",
    "Gradient",
    "PowerLimit",
    "Scheme",
    "Solution",
    "batch_mse",
    "certify",
    "constrain_positions",
    "corners",
    "design_at",
    "eas",
    "fit_transceivers",
    "fixed_layout",
    "fpa",
    "joint",
    "lower_bound",
    "mm",
    "mse_gradient",
    "orthogonal",
    "pso",
    "random_layout",
    "sca",
    "solve",
    "statistical",
    "tci",
    "ula",
    "upa",
    "zf",
]

from ofdmfas import Interference, Problem, random_paths
from ofdmfas.optimize import solve

jammers = Interference(random_paths(1, users=2), power=100)
problem = Problem(random_paths(0), noise_covariance=jammers)  # or an array, or a function of r
assert solve(problem, "joint", effort=0.1).mse < 0.7 * solve(problem, "fpa").mse

import numpy as np

from ofdmfas import flows

rng = np.random.default_rng(0)
alike = rng.standard_normal(4000) + 0.3 * rng.standard_normal((30, 4000))
cell = {"tx_power_dbm": 10, "noise_figure_db": 7, "cell_radius_m": 200, "shadowing_db": 8}
keys = {"link": cell, "control.scheme": "fpa"}
everyone, chosen = (flows.aggregate(alike, scenario=keys, leave_out=n) for n in (0, "auto"))
assert chosen.mse_measured < 0.5 * everyone.mse_measured

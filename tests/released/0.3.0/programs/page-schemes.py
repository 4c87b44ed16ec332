import numpy as np

from ofdmfas import Problem
from ofdmfas.io import read_paths
from ofdmfas.optimize import SCHEMES, solve

problem = Problem(read_paths("examples/channels/random_00.csv"), power=10.0)
for name in SCHEMES:
    print(f"{name:6} {solve(problem, name).mse:.4f}")

first = solve(problem, effort=0.1)
better = solve(problem, start=first.design, effort=2, rng=np.random.default_rng(7))
assert better.mse <= first.mse

from ofdmfas.optimize import design_at, random_layout


def best_of_random(problem, *, start=None, effort=1.0, rng=None):
    count = max(1, round(20 * effort))
    layouts = [random_layout(problem.region, problem.antennas, rng) for _ in range(count)]
    return min((design_at(problem, layout, rng=rng) for layout in layouts), key=problem.mse)


print(solve(problem, best_of_random).mse)

from ofdmfas import Sites, flows
from ofdmfas.optimize import constrain_positions

CORNERS = [[-1, -1], [-1, 1], [1, -1], [1, 1]]


@constrain_positions(Sites(CORNERS))  # or a function of the region and the number of antennas
def square(problem, *, start=None, effort=1.0, rng=None):
    return design_at(problem, CORNERS)


assert flows.run({"control.scheme": square, "run.symbols": 100}).travel == 0

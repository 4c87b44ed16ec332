from ofdmfas import Ports, Problem, Region, random_paths
from ofdmfas.optimize import certify, lower_bound, solve

problem = Problem(random_paths(0), region=Ports.on(Region(), 3))
found = solve(problem, "random")
assert 0.99 * found.mse < lower_bound(problem, found.design) < found.mse
best = certify(problem, found)
assert 0.99 * best.mse < best.global_bound < best.mse <= found.mse

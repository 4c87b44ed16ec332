import numpy as np
from ofdmfas.flows import Function, Link, Scenario, aggregate

scenario = Scenario(snr_db=20, control={"effort": 0.1})
data = 20 + np.random.default_rng(0).standard_normal((5, 10_000))
result = aggregate(data, "mean", scenario=scenario)
print(result)
assert np.allclose(result.estimate, data.mean(0), atol=0.2)
assert result.verdict == "passed"

rms = Function(np.square, lambda total: np.sqrt(np.maximum(total, 0) / 5), name="rms")
result = aggregate(data, rms, scenario=scenario)
assert np.allclose(result.exact, np.sqrt((data**2).mean(0)))

result = aggregate(data[:, :100], "median", scenario=scenario)
assert np.allclose(result.estimate, np.median(data[:, :100], axis=0), atol=0.1)

result = aggregate([20.5, 21.0, 23.5], "mean", scenario=scenario, value_range=(10, 30))
assert result.data_symbols == 1

result = aggregate(np.tile(data[0], (5, 1)), "sum", scenario=scenario.replace(snr_db=-5))
assert abs(result.mse_measured - result.mse_analytical) < 4 * result.standard_error

with Link(scenario) as link:
    first = link(data[:, :500])
    second = link(data[:, 500:1000], "sum")
assert first.pilot_symbols > 20
assert (second.data_symbols, second.pilot_symbols) == (4, 0)

np.save("updates.npy", data)
aggregate("updates.npy", scenario=scenario, out="mean.npy")
assert np.load("mean.npy").shape == (10_000,)

from ofdmfas import flows

scenario = flows.Scenario({"snr_db": 15, "array.antennas": 6, "run.symbols": 1000})
result = flows.run(scenario)
print(result)
assert result.verdict == "passed"
print(result.measurement.mse, result.prediction.mse, result.design.positions)

readings = [[20.1, 21.3, 19.8], [22.4, 23.0, 25.1], [18.9, 19.5, 20.2]]  # a row a user
print(flows.aggregate(readings, "mean", scenario=scenario).estimate)

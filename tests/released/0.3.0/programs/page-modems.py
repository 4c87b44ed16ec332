import numpy as np
from ofdmfas.flows import Scenario, aggregate

scenario, rng = Scenario(snr_db=20, control={"scheme": "fpa"}), np.random.default_rng(0)
counts = rng.integers(256, size=(5, 200))
result = aggregate(counts, "sum", scenario=scenario, modem="digital", bits=8)
assert np.array_equal(result.estimate, counts.sum(0))

drifting = scenario.replace(impairments={"phase_noise": 0.01})
votes = aggregate(
    rng.choice([-1, 1], (5, 200)), "vote", scenario=drifting, modem="energy", repeats=8
)
assert votes.error_rate < 0.1

from ofdmfas.abc import Modem


class InPhase(Modem):
    airtime = 1  # subcarriers a value

    def encode(self, values, context):  # (users, length) to (symbols, users, subcarriers)
        padded = np.pad(values, [(0, 0), (0, -context.length % context.subcarriers)])
        return padded.reshape(context.users, -1, context.subcarriers).swapaxes(0, 1)

    def decode(self, received, context):  # (symbols, subcarriers) to (length,)
        return received.real.ravel()[: context.length]


result = aggregate(rng.standard_normal((5, 2000)), scenario=scenario, modem=InPhase)
assert result.verdict == "passed"

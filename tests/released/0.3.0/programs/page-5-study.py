import numpy as np
from examples.paper import descent

from ofdmfas import flows

def power_used(trial):
    return np.mean(np.abs(trial.design.b) ** 2 / trial.problem.power[:, None])


study = flows.Study(
    {"channel.model": "cdl-c", "control.effort": 0.25},
    grid={"snr_db": [0, 10, 20], "scheme.step": [0.02, 0.3]},
    schemes=["fpa", descent, "joint"],
    metrics=[power_used],
    trials=2,  # 100 in the example
)
print(flows.sweep(study, out="paper", jobs=1))

result = flows.sweep(study.replace(schemes={**study.schemes, "upa": "upa"}), out="paper", jobs=1)
assert result.computed == 3 * 2

from ofdmfas.flows import plots

labels = {"descent": "Proposed", "scheme.step": r"$\eta$"}
plots.save_figure(plots.study("paper", labels=labels), "mean.pdf")
plots.save_figure(plots.study("paper", kind="cdf", where={"snr_db": 10}, labels=labels), "cdf.pdf")

from ofdmfas import as_block
from ofdmfas.flows import Study, sweep


def limiter(loop, level=1.0):
    clip = as_block(lambda y: y * level / abs(y).clip(level))
    loop.flowgraph.insert(clip, after=loop.received)


study = Study(
    {"control.scheme": "fpa", "run.symbols": 200},
    grid={"hook.level": [5, 50]},
    methods="waveform",
    hook=limiter,
    metrics={"papr": lambda trial: trial.result.papr_db},
)
hard, soft = sweep(study, out="limiter", trials=2, jobs=1).summary
assert hard["mse"] > soft["mse"]

from ofdmfas import Sites, flows
from ofdmfas.blocks import Quantizer
from ofdmfas.optimize import design_at, stands_on

PLACES = [[-1, 0], [1, 0]]


@stands_on(Sites(PLACES))
def pair(problem, *, start, effort, rng):
    return design_at(problem, PLACES)


def coarse(loop):
    loop.flowgraph.insert(Quantizer(6, 20), after=loop.received)


study = flows.Study(
    {"array.antennas": 2, "channel.users": 2, "control.pilots": "turns", "run.symbols": 80},
    grid={"control.anchor": [True, False]},
    schemes=[pair],
    methods="waveform",
    hook=coarse,
    trials=2,
)

"""Records the live view of a run as live.gif: `python examples/animation.py [SYMBOLS]`."""

import sys

from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from ofdmfas import blocks, flows

STEP = 18  # symbols a frame


def main(symbols=990):
    frames = []

    def keep(figure):
        (canvas := FigureCanvasAgg(figure)).draw()
        frames.append(Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()))
        frames[-1] = frames[-1].convert("RGB")

    keys = {"snr_db": 15, "run.symbols": symbols, "run.source": "gaussian"}
    impairments = {"antenna_speed": 0.04, "cfo": 0.002}
    loop = flows.build_loop(keys | {"impairments": impairments})
    view = blocks.LiveView(region=loop.scenario.region, formula=loop.formula, fps=0.001, show=keep)
    fg = loop.flowgraph
    fg.connect(loop.received, view.samples)
    fg.connect(loop.aggregator, view.estimate)
    fg.connect(loop.reference, view.reference)
    fg.connect(loop.channel.positions, view.positions)
    with loop.start() as run:
        shots = []
        while run.symbols < symbols:
            run.advance(STEP // 2 if loop.controller.design is None else STEP)
            view.draw()
            shots.append(frames.pop())
            frames.clear()
    palette = shots[-1].quantize(96, Image.Quantize.MAXCOVERAGE)
    first, *rest = (shot.quantize(palette=palette, dither=Image.Dither.NONE) for shot in shots)
    first.save("live.gif", save_all=True, append_images=rest, duration=90, loop=0)
    print(f"live.gif has {len(shots)} frames")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

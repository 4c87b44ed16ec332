"""Pictures of streams, designs, results and studies.

Each function returns a matplotlib figure, and leaves pyplot and rcParams alone. All but
``field`` and ``overview`` draw on ``ax`` if given one.
"""

from ofdmfas.flows.plots.antennas import field, landscape, layout
from ofdmfas.flows.plots.curves import convergence, mse_by_subcarrier, mse_over_time, overview
from ofdmfas.flows.plots.streams import (
    constellation,
    estimate_against_truth,
    papr,
    spectrogram,
    spectrum,
)
from ofdmfas.flows.plots.studies.figure import study
from ofdmfas.output.figures import save_figure

__all__ = [
    "constellation",
    "convergence",
    "estimate_against_truth",
    "field",
    "landscape",
    "layout",
    "mse_by_subcarrier",
    "mse_over_time",
    "overview",
    "papr",
    "save_figure",
    "spectrogram",
    "spectrum",
    "study",
]

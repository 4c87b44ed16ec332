"""The rated tolerances: the one place where a receiver's designer hears of the impairments."""

import math

import attrs

from ofdmfas.model import Numerology
from ofdmfas.model.synchronization import FEWEST_SUBCARRIERS
from ofdmfas.scenario.scenario import Scenario

CALIBRATED_DB = 0.1  # a gain error up to which the nominal noise level will do
SEARCH_STEP = 2048  # samples of the stream, to which a frame search's range is rounded up


@attrs.frozen(kw_only=True)
class Tolerances:
    """Bounds from a data sheet, in the units of the ``rated`` keys. No draw ever enters them."""

    cfo: float
    crystal_ppm: float
    start_offset: float
    rx_gain_db: float

    def need_sync(self, users: int, grid: Numerology) -> bool:
        """Whether pilots alone may fail to find the timing, the CFO or the noise level."""
        aliases = self.cfo > cfo_range(grid) / users and grid.active.sum() >= FEWEST_SUBCARRIERS
        return bool(
            aliases or self.crystal_ppm or self.start_offset or self.rx_gain_db > CALIBRATED_DB
        )

    def search_range(self, grid: Numerology) -> int:
        """The samples of the stream by which a frame may come late."""
        latest = round(self.start_offset * grid.oversampling)
        return SEARCH_STEP * math.ceil(latest / SEARCH_STEP) + grid.symbol_samples


def tolerances_of(scenario: Scenario) -> Tolerances:
    """The ``rated`` keys. One that is left out is taken to be what ``impairments`` states."""
    return Tolerances(
        **{
            name: abs(getattr(scenario.impairments, name)) if rated is None else rated
            for name, rated in attrs.asdict(scenario.rated).items()
        }
    )


def cfo_range(grid: Numerology) -> float:
    """The CFO, in subcarrier spacings, that turns a user by half a cycle from tick to tick."""
    return grid.fft_size / grid.symbol_samples / 2

"""What a scenario asks of the receiver, and whether the loop can give it."""

import warnings

from ofdmfas.errors import InputError, ModelWarning
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.simulation.channels import PathsLike
from ofdmfas.flows.simulation.realization import Realization
from ofdmfas.flows.simulation.stages import is_told
from ofdmfas.model.preamble import FEWEST_SUBCARRIERS

FAR_SIDE = ("doppler", "position_error", "adc_bits", "start_offset", "rx_gain_db", "dc_offset_db")


def needs_sync(truth: Realization, *, through_radio: bool) -> bool:
    """Whether the receiver must find the users for itself. Warns of offsets that it cannot tell."""
    scenario, grid, impairments = truth.scenario, truth.scenario.ofdm, truth.scenario.impairments
    if is_told(scenario):
        return False
    users, sync = scenario.channel.users, scenario.control.sync
    reach = grid.fft_size / grid.symbol_samples / 2
    if sync is None:
        aliases = impairments.cfo > reach / users and grid.active.sum() >= FEWEST_SUBCARRIERS
        untold = impairments.crystal_ppm or impairments.start_offset or impairments.rx_gain_db
        sync = bool(through_radio or untold or aliases)
    reach, means = (reach, "calls") if sync else (reach / users, f"the pilots of {users} users")
    if abs(truth.cfo + truth.crystal_ppm * grid.spacings_a_ppm).max() > reach:
        warnings.warn(
            f"{means} cannot tell a carrier offset beyond {reach:.2g} from a smaller one, so "
            "tracking will fail",
            ModelWarning,
            stacklevel=3,
        )
    return sync


def check_for_radio(scenario: Scenario, paths: PathsLike) -> None:
    """Refuse what cannot go with a radio, and name what is its business and no longer ours."""
    if paths is not None or is_told(scenario) or scenario.control.sync is False:
        raise InputError(
            "a radio's channel is its own and is not known; leave out the paths, control.csi and "
            "control.sync"
        )
    theirs = [
        key
        for key in scenario.changes()
        if key.removeprefix("impairments.") in FAR_SIDE
        or (key.startswith("channel.") and key != "channel.users")
    ]
    if theirs:
        message = f"a radio takes the place of {', '.join(theirs)}"
        warnings.warn(message, ModelWarning, stacklevel=3)

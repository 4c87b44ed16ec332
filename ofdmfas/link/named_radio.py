"""The radio that a command line names."""

from ofdmfas.io import SoapyRadio
from ofdmfas.io.radio import AnyRadio
from ofdmfas.scenario.parts import instance_of
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.scenario.user_code import Importer


def named_radio(name: str, scenario: Scenario, *, timeout: float) -> AnyRadio:
    """From "soapy:" and the devices' arguments, or from module:Class."""
    kind, _, devices = name.partition(":")
    if kind != "soapy":
        radio: AnyRadio = instance_of(Importer()(name))
        return radio
    keys = scenario.radio
    return SoapyRadio(
        devices,
        users=scenario.channel.users,
        antennas=scenario.array.antennas,
        sample_rate=scenario.ofdm.sample_rate,
        frequency=scenario.ofdm.carrier_hz,
        tx_gain_db=keys.tx_gain_db,
        rx_gain_db=keys.rx_gain_db,
        clock_source=keys.clock_source,
        time_source=keys.time_source,
        motors=instance_of(keys.motors),
        timeout=timeout,
    )

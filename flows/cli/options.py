"""What the commands share. They import nothing heavy until they run."""

import argparse
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ofdmfas.errors import InputError

if TYPE_CHECKING:
    from ofdmfas.io.radio import AnyRadio
    from ofdmfas.scenario.scenario import Scenario


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="change a scenario key, such as snr_db=20 or control.scheme=module:function",
    )


def add_allow_code(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-code", action="store_true", help="let the TOML file name module:function"
    )


def pairs(flag: str, texts: list[str]) -> dict[str, str]:
    """The values of a flag that takes NAME=TEXT."""
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"cannot read {flag} {wrong[0]}; write NAME=VALUE")
    return dict(text.split("=", 1) for text in texts)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def print_json(values: Mapping[str, Any]) -> None:
    print(json.dumps(values, allow_nan=False))


def print_result(result: Any, args: argparse.Namespace) -> None:
    """Its summary, or with --json its ``as_dict()``."""
    if args.json:
        print_json(result.as_dict())
    else:
        print(result)


def add_scenario(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", nargs="?", metavar="SCENARIO.toml", help="a scenario file")
    add_set(parser)
    add_allow_code(parser)
    add_paths(parser)


def add_paths(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--paths",
        metavar="FILE",
        help="in place of channel.model: paths or a scan as a table, .npz or .mat, a folder of "
        "Touchstone files, or a file of Wireless InSite, NIST Q-D, DeepMIMO, NYUSIM or Sionna. "
        "--set takes file.node, file.users, "
        "file.step, file.facing, file.remove_delay and file.normalize for it",
    )


def scenario_from(args: argparse.Namespace) -> "Scenario":
    """The scenario file, if any, with the --set changes applied."""
    from ofdmfas.scenario.loading import load_scenario, parse_settings

    changes = parse_settings(args.settings)
    return load_scenario(args.scenario, changes=changes, allow_code=args.allow_code)


def add_radio(parser: argparse.ArgumentParser) -> None:
    radio = parser.add_argument_group("through a device, or another program over ZeroMQ")
    radio.add_argument(
        "--radio",
        metavar="soapy:driver=NAME,...",
        help="SoapySDR devices, with ; between them, or module:Class for a radio of your own",
    )
    radio.add_argument("--radio-tx", metavar="ADDRESS", help="to bind, for its PULL source")
    radio.add_argument("--radio-rx", metavar="ADDRESS", help="its PUSH sink, to connect to")
    radio.add_argument(
        "--radio-timeout",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="of a wait (default: 10)",
    )


def radio_from(args: argparse.Namespace, scenario: "Scenario") -> "AnyRadio | None":
    if args.radio and (args.radio_tx or args.radio_rx):
        raise InputError("give either --radio, or --radio-tx and --radio-rx")
    if args.radio:
        return _named_radio(args.radio, scenario, timeout=args.radio_timeout)
    if bool(args.radio_tx) != bool(args.radio_rx):
        raise InputError("a radio needs both --radio-tx and --radio-rx")
    if not args.radio_tx:
        return None
    from ofdmfas.io import ZeroMQRadio

    antennas = scenario.array.antennas
    return ZeroMQRadio(args.radio_tx, args.radio_rx, antennas=antennas, timeout=args.radio_timeout)


def _named_radio(name: str, scenario: "Scenario", *, timeout: float) -> "AnyRadio":
    """From "soapy:" and the devices' arguments, or from module:Class."""
    import attrs

    from ofdmfas.io import SoapyRadio
    from ofdmfas.scenario.loading import Importer
    from ofdmfas.scenario.parts import instance_of

    kind, _, devices = name.partition(":")
    if kind != "soapy":
        radio: AnyRadio = instance_of(Importer()(name))
        return radio
    if not scenario.states_carrier:
        raise InputError(
            "a device transmits only on a carrier that you state; set ofdm.carrier_hz, so that all "
            "of ofdm.bandwidth_hz lies in a band where you may transmit"
        )
    keys, grid = scenario.radio, scenario.ofdm
    shared = attrs.fields_dict(SoapyRadio).keys() & attrs.fields_dict(type(keys))
    return SoapyRadio(
        devices,
        users=scenario.channel.users,
        antennas=scenario.array.antennas,
        sample_rate=grid.sample_rate,
        frequency=grid.carrier_hz,
        oversampling=grid.oversampling,
        timeout=timeout,
        **{name: getattr(keys, name) for name in shared} | {"motors": instance_of(keys.motors)},
    )

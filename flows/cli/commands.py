"""What each command does, given its flags. Each returns the exit status."""

import ast
import contextlib
import json
import math
import re
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from ofdmfas import flows
from ofdmfas.errors import InputError, printable, quietly
from ofdmfas.flows.cli.flags import PAIRS
from ofdmfas.flows.inspection import kind_of
from ofdmfas.flows.result import design_dict, link_rows
from ofdmfas.io import DataTable, Recording, SoapyRadio, ZeroMQRadio, read_data
from ofdmfas.io.radio import AnyRadio
from ofdmfas.optimize.bounds import BUDGET
from ofdmfas.output.display import aligned
from ofdmfas.output.files import claimed, write_text
from ofdmfas.scenario.loading import Importer, load_scenario, parse_settings
from ofdmfas.scenario.parts import instance_of
from ofdmfas.scenario.scenario import Scenario

BOUNDS = ("lower_bound", "no_bound_reason", "global_bound")
FAILURES_SHOWN = 10
TABLE_OPTIONS = ("header", "names", "layout", "user", "time", "values", "missing")


def run(args: Namespace) -> int:
    scenario = scenario_from(args)
    try:
        result = flows.run(
            scenario,
            radio=radio_from(args, scenario),
            paths=args.paths,
            out=args.out,
            capture=False if args.no_capture else _capture(args.capture),
            overwrite=args.overwrite,
            progress=True,
            live=args.live,
        )
    except KeyboardInterrupt as stop:
        if hasattr(stop, "result"):
            print_result(stop.result, args)
        raise
    print_result(result, args)
    if args.live:
        from matplotlib import pyplot  # slow to import

        sys.stdout.flush()
        with contextlib.suppress(KeyboardInterrupt):
            pyplot.show()  # until the window is closed
    return int(result.verdict == "failed" or bool(result.radio and not result.usable))


def optimize(args: Namespace) -> int:
    if args.budget is not None and not args.certify:
        raise InputError("--budget is that of --certify; give both")
    scenario, budget = scenario_from(args), BUDGET if args.budget is None else args.budget
    solution = flows.optimize(
        scenario, paths=args.paths, certify=args.certify, budget=budget, progress=True
    )
    if args.json:
        names = ("mse", "mse_linear", "terms", *BOUNDS, "seconds", "usable", "warnings")
        print_json({name: getattr(solution, name) for name in names} | design_dict(solution.design))
    else:
        scheme = scenario.as_dict()["control"]["scheme"] + ", then all layouts" * args.certify
        rows = [
            ("scheme", f"{scheme}, in {solution.seconds:.2f} s"),
            *link_rows(scenario, solution.problem),
            *solution._tables()[0],
        ]
        print(aligned(rows))
    return 0


def sweep(args: Namespace) -> int:
    study, load = flows.load_study(args.study, allow_code=args.allow_code), Importer()
    given = {"trials": args.trials, "precision": args.precision}
    given |= {"paths": load(args.paths), "hook": load(args.hook)}
    fields = {name: value for name, value in given.items() if value is not None}
    metrics = {**study.metrics, **flows.Study(metrics=load(args.metric)).metrics}
    curves = {**study.curves, **flows.Study(curves=load(args.curve)).curves}
    study = study.replace(parse_settings(args.settings), metrics=metrics, curves=curves, **fields)
    radio = radio_from(args, study.scenario)
    options = {"out": args.out, "jobs": args.jobs, "dask": args.dask}
    result = flows.sweep(study, radio=radio, progress=True, **options)
    print(result)
    for failure in result.failures[:FAILURES_SHOWN]:
        report = "ofdmfas: trial {trial} failed: {error}\n  repeat it with: {command}"
        print(report.format_map(failure), file=sys.stderr)
    if len(result.failures) > FAILURES_SHOWN:
        print(f"ofdmfas: the rest are in {Path(args.out, 'failures.csv')}", file=sys.stderr)
    return int(bool(result.failures))


def plot(args: Namespace) -> int:
    from ofdmfas.flows.plots.studies.figure import DPI, options_for  # slow to import

    where, labels, colours, markers = (pairs(f"--{name}", getattr(args, name)) for name in PAIRS)
    stated = {name: getattr(args, name) for name in ("kind", "metric", "threshold")}
    stated |= {"where": {key: _listed(text) for key, text in where.items()}, "labels": labels}
    options = options_for(folder := Path(args.folder), stated)
    figure = flows.plots.study(folder, colours=colours, markers=markers, **options)
    name = "".join(letter if letter.isalnum() else "_" for letter in options["metric"])
    out = args.out or folder / f"{name}-{options['kind']}.png"
    flows.plots.save_figure(figure, out, dpi=DPI, overwrite=args.overwrite)
    print(out)
    return 0


def aggregate(args: Namespace) -> int:
    table = table_from(args.data, args)
    print(printable(f"ofdmfas: {args.data}: {table.summary}"), file=sys.stderr)
    for note in (note for note in table.notes if note != table.summary):
        warnings.warn(f"{args.data}: {as_flags(note)}", stacklevel=1)
    scenario = scenario_from(args)
    result = flows.aggregate(
        table,
        args.function,
        scenario=scenario,
        radio=radio_from(args, scenario),
        paths=args.paths,
        weights=None if args.weights is None else _weights(args.weights),
        leave_out=args.leave_out,
        modem=Importer()(args.modem),
        bits=args.bits,
        value_range=args.range,
        repeats=args.repeats,
        error_rate=args.error_rate,
        out=args.out,
        overwrite=args.overwrite,
        progress=True,
    )
    print_result(result, args)
    return int(result.verdict == "failed" or not result.usable)


def replay(args: Namespace) -> int:
    measured = flows.replay(recording_from(args), progress=True)
    error = measured.standard_error if math.isfinite(measured.standard_error) else None
    if args.json:
        figures = {"mse_measured": measured.mse, "standard_error": error}
        print_json(figures | {"data_symbols": measured.symbols})
    else:
        spread = "" if error is None else f" +/- {error:.2g}"
        print(f"measured MSE  {measured.mse:.6g}{spread} over {measured.symbols:,} data symbols")
    return 0


def analyze(args: Namespace) -> int:
    print_result(flows.analyze(recording_from(args), scenario_from(args)), args)
    return 0


def info(args: Namespace) -> int:
    given = args.capture if args.sheet is None else f"{args.capture}#{args.sheet}"
    stated = args.totals is not True or any(vars(args)[name] is not None for name in TABLE_OPTIONS)
    kind = "data" if stated else "capture" if args.datatype else kind_of(given)
    if kind == "data":
        description = flows.info(table_from(args.capture, args))
        description["notes"] = [*map(as_flags, description["notes"])]
    else:
        given = recording_from(args) if kind == "capture" else given
        description = flows.info(given, scenario=parse_settings(args.settings), progress=True)
    if args.json:
        print_json(description)
        return 0
    notes = description.pop("notes")
    width = max(map(len, description)) + 2
    for key, value in [*description.items(), *(("note", note) for note in notes)]:
        if value not in (None, [], {}):
            print(f"{key.replace('_', ' '):<{width}}{_shown(value)}")
    return 0


def grc(args: Namespace) -> int:
    folder, files = args.folder.resolve(), sorted(Path(__file__).parents[1].glob("companion/*.*"))
    with claimed([folder / file.name for file in files], overwrite=args.overwrite):
        for file in files:
            text = file.read_text("utf-8").replace("@PYTHON@", json.dumps(sys.executable))
            write_text(folder / file.name, text.replace("@FOLDER@", repr(str(folder))))
    print(f'GRC_BLOCKS_PATH="{folder}" gnuradio-companion "{folder / "loop_qt.grc"}"')
    return 0


def _capture(texts: list[str]) -> dict[str, object]:
    options: dict[str, object] = {**(given := pairs("--capture", texts))}
    with contextlib.suppress(KeyError, ValueError):
        options["scale"] = float(given["scale"])
    return options


def _listed(text: str) -> str | list[str]:
    is_list = text.startswith("[") and text.endswith("]")
    return [item.strip() for item in text[1:-1].split(",")] if is_list else text


def _weights(text: str) -> list[float]:
    try:
        return [float(item) for item in re.split(r"\s*[,;]\s*|\s+", text.strip("[] "))]
    except ValueError:
        raise InputError(f"cannot read --weights {text!r}; write them as 1,2,0.5") from None


def recording_from(args: Namespace) -> Recording:
    options = vars(args).keys() & {"name", "datatype", "channels", "sample_rate", "verify"}
    return Recording(args.capture, **{key: getattr(args, key) for key in options})


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return _shown([f"{key} {_shown(item)}" for key, item in value.items()])
    if isinstance(value, list):
        more = f" and {len(value) - 16:,} more" if len(value) > 16 else ""
        return ", ".join(map(_shown, value[:16])) + more
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e3 and value.is_integer() else f"{value:.6g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "none" if value is None else printable(value).replace("\n", " ")


def table_from(file: str, args: Namespace) -> DataTable:
    """Its notes are left to the caller."""
    options = {name: getattr(args, name) for name in TABLE_OPTIONS}
    try:
        with quietly():
            return read_data(file, totals=args.totals, sheet=args.sheet, **options)
    except InputError as error:
        raise InputError(as_flags(error)) from None


def as_flags(message: object) -> str:
    """With the options of ``read_data`` as the commands spell them."""
    text = re.sub(r"\(in Python, pass (\w+)=True or False\)", r"with --\1 or --no-\1", str(message))
    text = text.replace("totals=False", "--no-totals").replace("totals='always'", "--totals")
    text = re.sub(r"(?<=pass )missing=(\[.*\])$", _markers, text)
    options = r"(?<= )(layout|user|time|values|missing)='?([-+\w]*(\.\d+)?)'?"
    return re.sub(options, lambda match: f"--{match[1]} {match[2]}".strip(), text)


def _markers(match: re.Match[str]) -> str:
    markers = map(shlex.quote, ast.literal_eval(match[1]))
    return " ".join(f"--missing{'=' if re.match(r'.?-', mark) else ' '}{mark}" for mark in markers)


def pairs(flag: str, texts: list[str]) -> dict[str, str]:
    """The values of a flag that takes NAME=TEXT."""
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"cannot read {flag} {wrong[0]}; write NAME=VALUE")
    return dict(text.split("=", 1) for text in texts)


def print_json(values: Mapping[str, Any]) -> None:
    print(json.dumps(values, allow_nan=False))


def print_result(result: Any, args: Namespace) -> None:
    """Its summary, or with --json its ``as_dict()``."""
    if args.json:
        print_json(result.as_dict())
    else:
        print(result)


def scenario_from(args: Namespace) -> Scenario:
    """The scenario file, if any, with the --set changes applied."""
    changes = parse_settings(args.settings)
    return load_scenario(args.scenario, changes=changes, allow_code=args.allow_code)


def radio_from(args: Namespace, scenario: Scenario) -> AnyRadio | None:
    if args.radio and (args.radio_tx or args.radio_rx):
        raise InputError("give either --radio, or --radio-tx and --radio-rx")
    if args.radio:
        return _named_radio(args.radio, scenario, timeout=args.radio_timeout)
    if bool(args.radio_tx) != bool(args.radio_rx):
        raise InputError("a radio needs both --radio-tx and --radio-rx")
    if not args.radio_tx:
        return None

    antennas = scenario.array.antennas
    return ZeroMQRadio(args.radio_tx, args.radio_rx, antennas=antennas, timeout=args.radio_timeout)


def _named_radio(name: str, scenario: Scenario, *, timeout: float) -> AnyRadio:
    """From "soapy:" and the devices' arguments, or from module:Class."""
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

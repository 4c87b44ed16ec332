"""``ofdmfas sweep``."""

import argparse
import sys
from pathlib import Path

from ofdmfas.flows.cli.options import add_allow_code, add_radio, add_set, radio_from

HELP = "run a Monte Carlo study, and write its tables and figure"
FAILURES_SHOWN = 10


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study",
        metavar="STUDY",
        help="a study's TOML file, or one of paper-snr, paper-users, region-size, antenna-count, "
        "pilot-budget, impairments, channel-models, array-physics, jammer, modems, port-outage, "
        "yang-2020, travel-price",
    )
    add_set(parser)
    add_allow_code(parser)
    parser.add_argument(
        "--paths", metavar="PLACE", help="a folder of path files, one a trial; or one file for all"
    )
    parser.add_argument(
        "--metric",
        action="append",
        default=[],
        metavar="MODULE:FUNCTION",
        help="add a column: a function of the trial",
    )
    parser.add_argument(
        "--curve",
        action="append",
        default=[],
        metavar="NAME",
        help="add lower_bound, global_bound, or the MODULE:FUNCTION of a formula of the problem",
    )
    parser.add_argument(
        "--hook", metavar="MODULE:FUNCTION", help="a function that changes each closed loop"
    )
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for results; run again to resume"
    )
    parser.add_argument("--trials", type=int, metavar="N", help="channel draws a point")
    parser.add_argument(
        "--precision",
        type=float,
        metavar="SHARE",
        help="stop a point once its 95%% intervals are within this share of the mean, such as 0.05",
    )
    parser.add_argument("--jobs", type=int, metavar="N", help="processes; by default one a core")
    parser.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add_radio(parser)
    parser.epilog = "The exit status is 1 if any trial failed."


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows.studies import Study, load_study, sweep
    from ofdmfas.scenario.loading import Importer, parse_settings

    study, load = load_study(args.study, allow_code=args.allow_code), Importer()
    given = {"trials": args.trials, "precision": args.precision}
    given |= {"paths": load(args.paths), "hook": load(args.hook)}
    fields = {name: value for name, value in given.items() if value is not None}
    metrics = {**study.metrics, **Study(metrics=load(args.metric)).metrics}
    curves = {**study.curves, **Study(curves=load(args.curve)).curves}
    study = study.replace(parse_settings(args.settings), metrics=metrics, curves=curves, **fields)
    radio = radio_from(args, study.scenario)
    result = sweep(study, radio=radio, out=args.out, jobs=args.jobs, dask=args.dask, progress=True)
    print(result)
    for failure in result.failures[:FAILURES_SHOWN]:
        report = "ofdmfas: trial {trial} failed: {error}\n  repeat it with: {command}"
        print(report.format_map(failure), file=sys.stderr)
    if len(result.failures) > FAILURES_SHOWN:
        print(f"ofdmfas: the rest are in {Path(args.out, 'failures.csv')}", file=sys.stderr)
    return int(bool(result.failures))

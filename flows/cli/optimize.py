"""``ofdmfas optimize``."""

import argparse

from ofdmfas.flows.cli.options import add_json, add_scenario, print_json, scenario_from

HELP = "optimize b, w and the antenna positions on the true paths"
BOUNDS = ("lower_bound", "no_bound_reason", "global_bound")


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--certify", action="store_true", help="bound the MSE of every layout of array.ports"
    )
    parser.add_argument(
        "--budget", type=float, metavar="SECONDS", help="that --certify may take; 180 by default"
    )
    add_json(parser)


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.errors import InputError
    from ofdmfas.flows.optimizing import optimize
    from ofdmfas.flows.result import design_dict, link_rows
    from ofdmfas.optimize.bounds import BUDGET
    from ofdmfas.output.display import aligned

    if args.budget is not None and not args.certify:
        raise InputError("--budget is that of --certify; give both")
    scenario, budget = scenario_from(args), BUDGET if args.budget is None else args.budget
    solution = optimize(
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

"""``ofdmfas optimize``."""

import argparse
from typing import TYPE_CHECKING

from ofdmfas.flows.cli.options import add_json, add_scenario, print_json, scenario_from

if TYPE_CHECKING:
    from ofdmfas.optimize import Solution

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
    from ofdmfas.flows.result import aligned, design_dict, link_rows, positions_text, terms_text
    from ofdmfas.optimize.bounds.certifying import BUDGET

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
            ("MSE", f"{solution.mse:.6g}"),
            *[("split", terms_text(solution.terms))] * bool(solution.terms),
            *_bound_rows(solution),
            ("positions", positions_text(solution.design)),
            *[("usable", "no")] * (not solution.usable),
        ]
        print(aligned(rows))
    return 0


def _bound_rows(solution: "Solution") -> list[tuple[str, str]]:
    if solution.lower_bound is None:
        return [("lower bound", f"none: {solution.no_bound_reason}")]
    return [
        (name, f"{bound:.6g} {where}, {1 - bound / solution.mse:.2%} under the MSE")
        for name, bound, where in (
            ("lower bound", solution.lower_bound, "at these positions"),
            ("global bound", solution.global_bound, "on any ports"),
        )
        if bound is not None
    ]

"""``ofdmfas optimize``."""

import argparse

from ofdmfas.flows.cli.options import add_json, add_scenario, print_json, scenario_from

HELP = "optimize b, w and the antenna positions on the true paths"


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    add_json(parser)


def execute(args: argparse.Namespace) -> int:
    from ofdmfas.flows.link_budget import link_rows
    from ofdmfas.flows.result import aligned, design_dict, positions_text, terms_text
    from ofdmfas.flows.simulation.optimizing import solution_of
    from ofdmfas.link.realization import realize

    scenario = scenario_from(args)
    solution = solution_of(truth := realize(scenario, args.paths))
    if args.json:
        figures = {"mse": solution.mse, "mse_linear": solution.mse_linear, "terms": solution.terms}
        print_json({**figures, "seconds": solution.seconds, **design_dict(solution.design)})
    else:
        rows = [
            ("scheme", f"{scenario.as_dict()['control']['scheme']}, in {solution.seconds:.2f} s"),
            *link_rows(scenario, truth.problem),
            ("MSE", f"{solution.mse:.6g}"),
            *[("split", terms_text(solution.terms))] * bool(solution.terms),
            ("positions", positions_text(solution.design)),
        ]
        print(aligned(rows))
    return 0

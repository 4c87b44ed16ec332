"""A paper in one file: a scheme and a metric of your own on CDL-C, a baseline, two figures.

Run it as `python examples/paper.py [TRIALS]`. It writes into paper/, and resumes from there.
"""

import sys

import numpy as np

from ofdmfas.flows import Study, plots, sweep
from ofdmfas.optimize import design_at, fixed_layout, mse_gradient


def descent(problem, *, start=None, effort=1.0, rng=None, step=0.1):
    """Projected gradient descent from the fixed array, `step` wavelengths at a time."""
    design = design_at(problem, fixed_layout(problem.region, problem.antennas), rng=rng)
    for iteration in range(20):
        yield design  # the best of these counts, and they make the convergence trace
        slope = mse_gradient(problem, design).positions
        moved = design.positions - step * 0.9**iteration * slope / np.abs(slope).max()
        design = design_at(problem, problem.region.project(moved), start=design, restarts=0)


def power_used(trial):
    """The share of their power limit that the users spend."""
    return np.mean(np.abs(trial.design.b) ** 2 / trial.problem.power[:, None])


def main(trials=100):
    study = Study(
        {"channel.model": "cdl-c", "control.effort": 0.25},
        grid={"snr_db": [0, 10, 20], "scheme.step": [0.02, 0.3]},
        schemes=["fpa", descent, "joint"],
        metrics=[power_used],
        trials=trials,
    )
    sweep(study, out="paper", progress=True)

    # A reviewer asks for a planar array. Only its trials are computed.
    result = sweep(study.replace(schemes={**study.schemes, "upa": "upa"}), out="paper")
    print(result)

    look = {
        "labels": {"descent": "Proposed", "scheme.step": r"$\eta$", "upa": r"UPA, $\lambda/2$"},
        "colours": {"descent": "tab:green"},
    }
    figures = {
        "mean": plots.study(result, **look),
        "cdf": plots.study(result, kind="cdf", where={"snr_db": 10}, **look),
    }
    for name, figure in figures.items():
        plots.save_figure(figure, f"paper/{name}.pdf", overwrite=True)
        plots.save_figure(figure, f"paper/{name}.png", dpi=200, overwrite=True)
    return result


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The main job: run a scenario's closed loop, and check its MSE."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.blocks import Probe
from ofdmfas.errors import InputError, ModelWarning, ResultWarning
from ofdmfas.files import PathLike
from ofdmfas.flows.progress import progress_bar
from ofdmfas.flows.result import Baseline, Measurement, Prediction, Result, compare
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.settings import ScenarioLike, as_scenario
from ofdmfas.flows.simulation.channels import PathsLike, as_channel, is_model
from ofdmfas.flows.simulation.diagnosis import lost_move, model_caveats, near_nothing
from ofdmfas.flows.simulation.loop import Loop, build_loop
from ofdmfas.flows.simulation.watching import watch
from ofdmfas.io import Radio
from ofdmfas.metrics.check import sample_caveats
from ofdmfas.metrics.waveform import aclr_db, papr_db
from ofdmfas.model import Problem
from ofdmfas.optimize import fpa
from ofdmfas.optimize.search import warm_up

KEPT = 2**18  # of the last samples sent, for their peaks and their leakage
BASELINE_SYMBOLS = 10_000  # after the warm-up; enough for the gain to a hundredth of a dB


def run(
    scenario: ScenarioLike | Loop = None,
    *,
    paths: PathsLike = None,
    radio: Radio | None = None,
    out: PathLike | None = None,
    capture: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    live: bool | Callable[..., Any] = False,
) -> Result:
    """Run the whole chain, on the scenario's channel or on ``paths`` (or their file).

    With ``out``, that folder gets the capture, result.json, the pictures and a report.
    ``capture`` gives its datatype, scale, description, author, hardware, start_time and own keys.
    ``live`` shows the run in a window or a notebook, or hands each frame to a function. If the
    window is closed, the result is that of the symbols so far.
    A ``radio`` takes the place of the channel and the noise. A ``Loop`` that you have tapped or
    spliced runs as it is. Neither has a fixed-antenna baseline.
    """
    if capture and out is None:
        raise InputError("a capture is written only into a folder; give out (--out)")
    if isinstance(scenario, Loop):
        if paths is not None or radio is not None:
            raise InputError("a Loop has its channel already; pass paths or a radio to build_loop")
        loop = scenario
    else:
        scenario = as_scenario(scenario)
        if not is_model(paths):
            paths = as_channel(
                paths, scenario.ofdm, scenario.file
            )  # read once, for the baseline too
        loop = build_loop(scenario, paths=paths, radio=radio)
    keys = loop.scenario.run
    outputs, sent = (
        None,
        Probe(max(KEPT // (loop.scenario.channel.users * loop.scenario.ofdm.symbol_samples), 1)),
    )
    if out is not None:
        from ofdmfas.flows.simulation.outputs import Outputs

        outputs = Outputs(loop, out, overwrite=overwrite, sent=sent, capture=capture or {})
    loop.flowgraph.connect(loop.transmitted, sent)
    if live:
        watch(loop, live if callable(live) else None)
    warm_up.begin()
    early = min(keys.symbols, keys.warmup + BASELINE_SYMBOLS)
    with loop.start() as running, progress_bar(keys.symbols, "symbols", shown=progress) as bar:
        _check_length(loop)
        if outputs:
            outputs.discard()  # or an interrupted run would sit beside an older one's results
        running.advance(early, progress=bar.update)
        early_measurement = loop.aggregator.measurement
        running.advance(keys.symbols - early, progress=bar.update)
    measurement, design = loop.aggregator.measurement, loop.controller.design
    if design is None or measurement.symbols < 2:
        if outputs:
            outputs.discard()
        if running.stopped:
            raise InputError("the run was stopped before it had sent any data")
        raise InputError(
            f"pilots and travel took nearly all {keys.symbols} symbols; raise run.symbols"
        )
    stopped, early = running.symbols < keys.symbols and running.stopped, min(early, running.symbols)
    ran = loop.scenario.replace(run={"symbols": running.symbols}) if stopped else loop.scenario
    baseline = None
    compared = keys.baseline and loop is not scenario and radio is None
    if compared and loop.scenario.control.scheme not in ("fpa", fpa) and early_measurement.symbols:
        fixed = _fixed_antennas(loop.scenario, paths, early)
        baseline = Baseline(symbols=early, mse_fixed=fixed, mse=early_measurement.mse)
    users, formula, counts = loop.scenario.channel.users, loop.formula, loop.aggregator.tag_counts
    problem, prediction = (
        (loop.problem, formula.prediction) if formula else _foretold(loop, measurement)
    )
    ticks = {name: counts[name] for name in ("data", "pilot", "moving")}
    if sync := counts["preamble"] + counts["call"] + counts["silent"]:
        ticks["sync"] = sync
    # Sending nothing gives an MSE of K, unless the symbols are the user's own, of any power.
    nothing = users if isinstance(getattr(loop.source, "symbols", None), str) else math.inf
    result = Result(
        scenario=ran,
        problem=problem,
        design=design,
        measurement=measurement,
        prediction=prediction,
        ticks=ticks,
        caveats=(
            *model_caveats(loop),
            *sample_caveats(
                prediction.mse, symbols=measurement.symbols, users=users, dtype=keys.dtype
            ),
            *compare(measurement, prediction).caveats,
        ),
        warnings=(*near_nothing(loop, measurement.mse, nothing), *lost_move(loop, baseline)),
        simulated=formula is not None,
        **_waveform_figures(sent),
        sounding=loop.controller.sounding,
        solution=loop.controller.solution,
        travel=loop.channel.travel,
        baseline=baseline,
        seconds=running.seconds,
    )
    if outputs:
        outputs.write(result)
    for warning in result.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=2)
    return result


def _foretold(loop: Loop, measurement: Measurement) -> tuple[Problem, Prediction]:
    """What the controller's estimate says, where nothing knows the truth."""
    problem, misalignment, noise = loop.controller.foretell()
    by_subcarrier, history = np.zeros(problem.numerology.subcarriers), measurement.history
    by_subcarrier[problem.numerology.active] = misalignment + noise
    parts = float(misalignment.mean()), float(noise.mean())
    steady = attrs.evolve(history, mse=np.where(history.symbols, sum(parts), np.nan))
    return problem, Prediction(measurement.symbols, *parts, 0.0, by_subcarrier, steady)


def _waveform_figures(sent: Probe) -> dict[str, Any]:
    grid, ticks = sent.spec.numerology, sent.data
    if not len(peaks := papr_db(ticks)):
        return {}
    samples = ticks.swapaxes(1, 2).reshape(-1, ticks.shape[1])
    leak = aclr_db(samples, grid) if grid.oversampling > 1 else None
    return {"papr_db": float(np.quantile(peaks, 0.99)), "aclr_db": leak}


def _check_length(loop: Loop) -> None:
    keys = loop.scenario.run
    first = max(loop.controller.first_data_tick, keys.warmup)
    if keys.symbols < first + 2:
        raise InputError(
            f"run.symbols must be at least {first + 2}, to leave data after sounding, travel and "
            f"run.warmup; got {keys.symbols}"
        )


def _fixed_antennas(scenario: Scenario, paths: PathsLike, symbols: int) -> float:
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        loop = build_loop(scenario.replace(control={"scheme": "fpa"}), paths=paths)
        with loop.start() as running:
            running.advance(symbols)
    return loop.aggregator.measurement.mse

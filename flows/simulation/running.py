"""The main job: run a scenario's closed loop, and check its MSE."""

import math
import warnings

from ofdmfas.errors import InputError, ModelWarning, ResultWarning
from ofdmfas.files import PathLike
from ofdmfas.flows.progress import progress_bar
from ofdmfas.flows.result import Baseline, Result, compare
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.settings import ScenarioLike, as_scenario
from ofdmfas.flows.simulation.channels import PathsLike, as_channel
from ofdmfas.flows.simulation.diagnosis import lost_move, model_caveats, near_nothing
from ofdmfas.flows.simulation.loop import Loop, build_loop
from ofdmfas.metrics.check import sample_caveats
from ofdmfas.optimize import fpa

BASELINE_SYMBOLS = 10_000  # after the warm-up; enough for the gain to a hundredth of a dB


def run(
    scenario: ScenarioLike | Loop = None,
    *,
    paths: PathsLike = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Run the whole chain, on the scenario's channel or on ``paths`` (or their file).

    With ``out``, that folder gets the capture, result.json, the pictures and a report.
    A ``Loop`` that you have tapped or spliced runs as it is, with no fixed-antenna baseline.
    """
    if isinstance(scenario, Loop):
        if paths is not None:
            raise InputError("a Loop has its channel already; pass paths to build_loop")
        loop = scenario
    else:
        scenario = as_scenario(scenario)
        paths = as_channel(paths, scenario.ofdm)  # read once, for the baseline too
        loop = build_loop(scenario, paths=paths)
    keys = loop.scenario.run
    outputs = None
    if out is not None:
        from ofdmfas.flows.simulation.outputs import Outputs

        outputs = Outputs(loop, out, overwrite=overwrite)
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
        raise InputError(
            f"pilots and travel took nearly all {keys.symbols} symbols; raise run.symbols"
        )
    baseline = None
    compared = keys.baseline and loop is not scenario
    if compared and loop.scenario.control.scheme not in ("fpa", fpa) and early_measurement.symbols:
        fixed = _fixed_antennas(loop.scenario, paths, early)
        baseline = Baseline(symbols=early, mse_fixed=fixed, mse=early_measurement.mse)
    users, prediction = loop.scenario.channel.users, loop.formula.prediction
    # Sending nothing gives an MSE of K, unless the symbols are the user's own, of any power.
    nothing = users if "symbols" not in loop.formula.specs else math.inf
    result = Result(
        scenario=loop.scenario,
        problem=loop.problem,
        design=design,
        measurement=measurement,
        prediction=prediction,
        ticks={name: loop.aggregator.tag_counts[name] for name in ("data", "pilot", "moving")},
        caveats=(
            *model_caveats(loop),
            *sample_caveats(
                prediction.mse, symbols=measurement.symbols, users=users, dtype=keys.dtype
            ),
            *compare(measurement, prediction).caveats,
        ),
        warnings=(*near_nothing(loop, measurement.mse, nothing), *lost_move(loop, baseline)),
        sounding=loop.controller.sounding,
        travel=loop.channel.travel,
        baseline=baseline,
        seconds=running.seconds,
    )
    if outputs:
        outputs.write(result)
    for warning in result.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=2)
    return result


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

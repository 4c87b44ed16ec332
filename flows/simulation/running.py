"""The main job: run a scenario's closed loop, and check its MSE."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

from ofdmfas.blocks import Probe
from ofdmfas.blocks.controller import schedule_of
from ofdmfas.blocks.radio import announce_end, health_of
from ofdmfas.control.policy import Policy
from ofdmfas.control.sounding import shortest_opening
from ofdmfas.dsp.peaks import aclr_db, papr_db
from ofdmfas.errors import InputError, ModelWarning, ResultWarning
from ofdmfas.flows.result import Baseline, Measurement, Result, compare
from ofdmfas.flows.simulation.diagnosis import (
    events_of,
    guarded,
    lost_move,
    near_nothing,
    radio_faults,
    replaced_transceivers,
)
from ofdmfas.flows.simulation.interrupts import deferred_interrupt
from ofdmfas.flows.simulation.watching import watch
from ofdmfas.io.radio import AnyRadio
from ofdmfas.link.channels import PathsLike, as_channel, is_model
from ofdmfas.link.loop import Loop
from ofdmfas.link.wiring import build_loop, medium_of
from ofdmfas.model.pilots import round_ticks
from ofdmfas.model.synchronization import RANGING, Preamble
from ofdmfas.optimize import fpa
from ofdmfas.optimize.search import warm_up
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.runtime import Run
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.scenario import Scenario, pilots_of
from ofdmfas.theory.check import sample_caveats
from ofdmfas.theory.prediction import Prediction

KEPT = 2**18  # of the last samples sent, for their peaks and their leakage
BASELINE_SYMBOLS = 10_000  # after the warm-up; enough for the gain to a hundredth of a dB


def run(
    scenario: ScenarioLike | Loop = None,
    *,
    paths: PathsLike = None,
    radio: AnyRadio | None = None,
    out: PathLike | None = None,
    capture: Mapping[str, Any] | Literal[False] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    live: bool | Callable[..., Any] = False,
) -> Result:
    """Run the whole chain, on the scenario's channel or on ``paths`` (or their file).

    With ``out``, that folder gets the capture, result.json, the pictures and a report.
    ``capture`` gives its datatype, scale, description, author, hardware, start_time and own keys;
    False leaves it out.
    ``live`` shows the run in a window or a notebook, or hands each frame to a function. If the
    window is closed, the result is that of the symbols so far. After Ctrl-C that result is
    written too, and is the ``result`` of the ``KeyboardInterrupt``.
    A ``radio`` takes the place of the channel and the noise. A ``Loop`` that you have tapped or
    spliced runs as it is. Neither has a fixed-antenna baseline.

    >>> result = run({"snr_db": 20, "control.scheme": "mm", "run.symbols": 500})
    >>> result.verdict, result.baseline.gain_db > 0
    ('passed', True)
    """
    if capture and out is None:
        raise InputError("a capture is written only into a folder; give out (--out)")
    if isinstance(scenario, Loop):
        if paths is not None or radio is not None:
            raise InputError("a Loop has its channel already; pass paths or a radio to build_loop")
        loop, compared = scenario, False
    else:
        scenario = as_scenario(scenario)
        if not is_model(paths):  # a file is read once, for the baseline too
            paths = as_channel(paths, scenario.ofdm, scenario.file)
        loop = build_loop(scenario, paths=paths, radio=radio)
        moves = scenario.control.scheme not in ("fpa", fpa)
        compared = scenario.run.baseline and moves and medium_of(loop).simulated
    users, grid = loop.scenario.channel.users, loop.scenario.ofdm
    sent = Probe(max(KEPT // (users * grid.symbol_samples), 1))
    with ExitStack() as stack:
        if out is not None:
            from ofdmfas.flows.simulation.outputs import Outputs  # matplotlib is slow to import

            outputs = Outputs(loop, out, overwrite=overwrite, sent=sent, capture=capture)
            stack.enter_context(outputs)
        loop.flowgraph.connect(loop.transmitted, sent)
        if live:
            watch(loop, live if callable(live) else None)
        running, early, interrupted = _advance(loop, progress)
        baseline = None
        if compared and early.measurement.symbols and not interrupted:
            try:
                fixed = _fixed_antennas(loop.scenario, paths, early.symbols)
                baseline = Baseline(
                    symbols=early.symbols, mse_fixed=fixed, mse=early.measurement.mse
                )
            except KeyboardInterrupt:
                interrupted = True
        result = _result(loop, running, baseline, sent)
        if out is not None:
            outputs.write(result)
    for warning in result.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=2)
    if interrupted:
        stop = KeyboardInterrupt()
        stop.__dict__["result"] = result
        stop.add_note(f"the result is that of the first {running.symbols:,} symbols")
        raise stop
    return result


class _Early(NamedTuple):
    """The part of a run that is compared with fixed antennas."""

    symbols: int
    measurement: Measurement


def _advance(loop: Loop, progress: bool) -> tuple[Run, _Early, bool]:
    """Run the loop to its end, or until it is stopped. Also says whether Ctrl-C did that."""
    keys = loop.scenario.run
    _check_length(loop, _earliest_data(loop))
    warm_up.begin()
    first = min(keys.symbols, keys.warmup + BASELINE_SYMBOLS)
    with loop.start() as running, progress_bar(keys.symbols, "symbols", shown=progress) as bar:

        def stop_if_scoring() -> bool:
            if (
                scoring := loop.aggregator.tag_counts["data"] >= 2
                and running.symbols > keys.warmup + 1
            ):
                running.stop()
            return scoring

        _check_length(loop, loop.controller.first_data_tick)
        announce_end(loop.channel, keys.symbols)
        with deferred_interrupt(stop_if_scoring) as interrupted:
            early = _Early(running.advance(first, progress=bar.update), loop.aggregator.measurement)
            running.advance(keys.symbols - first, progress=bar.update)
    if loop.controller.design is None or loop.aggregator.measurement.symbols < 2:
        if interrupted.is_set():
            raise KeyboardInterrupt
        if running.stopped:
            raise InputError("the run was stopped before it had sent any data")
        if faults := radio_faults(loop):
            raise InputError(f"no data came through: {'; '.join(faults)}")
        raise InputError(
            f"pilots and travel took nearly all {keys.symbols} symbols; raise run.symbols"
        )
    return running, early, interrupted.is_set()


def _result(loop: Loop, running: Run, baseline: Baseline | None, sent: Probe) -> Result:
    scenario, medium, controller = loop.scenario, medium_of(loop), loop.controller
    if running.stopped and running.symbols < scenario.run.symbols:
        scenario = scenario.replace(run={"symbols": running.symbols})
    measurement, counts = loop.aggregator.measurement, loop.aggregator.tag_counts
    users, (problem, prediction) = scenario.channel.users, medium.prediction(loop, measurement)
    ticks = {name: counts[name] for name in ("data", "pilot", "moving")}
    if counts["listen"]:
        ticks["listening"] = counts["listen"]
    if sync := counts["preamble"] + counts[RANGING] + counts["silent"]:
        ticks["sync"] = sync
    health, link = health_of(loop.channel), schedule_of(controller).feedback
    if feedback := link.account(running.symbols) if link else None:
        ticks["feedback"] = feedback.symbols
        prediction = _with_feedback(prediction, feedback.mse, counted=medium.simulated)
    # Sending nothing gives an MSE of K, unless the symbols are the user's own, of any power.
    nothing = (
        float(problem.weights @ problem.weights)
        if isinstance(getattr(loop.source, "symbols", None), str)
        else math.inf
    )
    assert controller.design is not None
    return Result(
        scenario=scenario,
        problem=problem,
        design=controller.design,
        measurement=measurement,
        prediction=prediction,
        ticks=ticks,
        caveats=(
            *medium.caveats(loop),
            *sample_caveats(
                prediction.mse, symbols=measurement.symbols, users=users, dtype=scenario.run.dtype
            ),
            *compare(measurement, prediction).caveats,
        ),
        warnings=(
            *radio_faults(loop),
            *near_nothing(loop, measurement.mse, nothing),
            *lost_move(loop, baseline),
            *replaced_transceivers(loop),
            *guarded(loop),
        ),
        events=events_of(loop),
        radio=health.figures() if health else None,
        feedback=feedback,
        simulated=medium.simulated,
        refitted=schedule_of(controller).refitted,
        **_waveform_figures(sent),
        sounding=controller.sounding,
        solution=controller.solution,
        travel=loop.channel.travel,
        baseline=baseline,
        seconds=running.seconds,
    )


def _with_feedback(prediction: Prediction, added: float, *, counted: bool) -> Prediction:
    """Gives the control link its own term. A formula has ``counted`` it as misalignment."""
    terms, added = dict(prediction.terms), max(added, 0)
    if counted:
        added = min(added, terms["misalignment"])
        terms["misalignment"] -= added
    return attrs.evolve(prediction, terms=terms | {"feedback": added})


def _waveform_figures(sent: Probe) -> dict[str, Any]:
    grid, ticks = sent.spec.numerology, sent.data
    if not len(peaks := papr_db(ticks)):
        return {}
    samples = ticks.swapaxes(1, 2).reshape(-1, ticks.shape[1])
    leak = aclr_db(samples, grid) if grid.oversampling > 1 else None
    return {"papr_db": float(np.quantile(peaks, 0.99)), "aclr_db": leak}


def _earliest_data(loop: Loop) -> int:
    """What is known of that before any block has taken its memory."""
    scenario, controller, received = (
        loop.scenario,
        loop.controller,
        loop.flowgraph.spec(loop.received),
    )
    if controller.paths:
        return 0
    users, latency = scenario.channel.users, scenario.control.latency + received.lag
    ticks = shortest_opening(
        Policy.of(controller),
        round_ticks(pilots_of(scenario), users),
        scenario.array.antennas,
        latency,
    )
    if received.metadata.get("framed"):
        ticks += Preamble(users, scenario.ofdm).opening_ticks + latency
    return ticks


def _check_length(loop: Loop, first_data: int) -> None:
    keys = loop.scenario.run
    first = max(first_data, keys.warmup)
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

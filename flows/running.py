"""The main job: run a flowgraph, check its MSE, and say what is wrong with it."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import attrs
import numpy as np

from ofdmfas import blocks
from ofdmfas.blocks import Probe
from ofdmfas.blocks.streams import in_time, nearest
from ofdmfas.blocks.watching import probe_on
from ofdmfas.control.commands import Feedback
from ofdmfas.control.planner import CoherentForecast, Policy
from ofdmfas.control.reciprocal import OPENING
from ofdmfas.control.sounding import shortest_opening
from ofdmfas.dsp.measurement import aclr_db, papr_db
from ofdmfas.errors import InputError, ResultWarning, notify, quietly
from ofdmfas.flows.diagnosis import diagnose, events_of, radio_faults, shorter_way
from ofdmfas.flows.result import Baseline, Result, compare, numbers_text, radio_rows, snr_db
from ofdmfas.io.radio import AnyRadio
from ofdmfas.model import Problem, Region
from ofdmfas.model.pilots import round_ticks
from ofdmfas.model.synchronization import RANGING, Preamble
from ofdmfas.optimize import fpa
from ofdmfas.optimize.registry import is_own_scheme
from ofdmfas.optimize.search import warm_up
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.runtime import Flowgraph, Run
from ofdmfas.runtime.scheduler import FOREVER
from ofdmfas.scenario.draws import PathsLike, Realization
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.parts import part_name
from ofdmfas.scenario.scenario import Call, Scenario
from ofdmfas.scenario.wiring import Loop, draw_and_build, read_in_a_run, wire
from ofdmfas.theory.rated import ratings_of

SHORTEST = 12.0  # seconds that a watched run lasts, or it would be over before it was seen
KEPT = 2**18  # of the last samples sent, for their peaks and their leakage
BASELINE_SYMBOLS = 10_000  # after the warm-up; enough for the gain to a hundredth of a dB


def run(
    scenario: ScenarioLike | Loop | Flowgraph = None,
    *,
    symbols: int | None = None,
    seed: int | None = None,
    paths: PathsLike = None,
    radio: AnyRadio | None = None,
    out: PathLike | None = None,
    capture: Mapping[str, Any] | Literal[False] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    live: bool | Callable[..., Any] = False,
) -> Result:
    """Run a scenario's closed loop, or any flowgraph with an ``Aggregator``, and check its MSE.

    A flowgraph gets a ``Formula`` if it has none, and is itself left as it is. Only a simulated
    scenario has a fixed-antenna baseline. If the live window is closed, the result is that of the
    symbols so far. After Ctrl-C that result is written too, and is the ``result`` of the
    ``KeyboardInterrupt``.

    Args:
        scenario: A ``Scenario``, a dict of its keys or a TOML file; or a ``Loop`` or ``Flowgraph``.
        symbols: The ticks (OFDM symbols) to run. By default a scenario's ``run.symbols``; a
            flowgraph runs until a source ends, or for 2,000 if none does.
        seed: The seed of all random draws; by default the scenario's.
        paths: A channel, a channel model, or a file of paths, in place of the scenario's channel.
        radio: A ``Radio`` or ``BurstRadio``, in place of the channel and the noise.
        out: A folder for the capture, result.json, the pictures and a report.
        capture: A dict of the capture's datatype, scale, description, author, hardware, start_time,
            layout and own keys. With ``transmitted`` the users' samples are recorded too. False
            leaves the capture out.
        overwrite: Whether existing files may be replaced.
        progress: Whether to show a progress bar.
        live: True shows the run in a notebook, or in a window that stays open afterwards. A
            function is handed each frame.

    Returns:
        The result.

    Example:
        >>> from ofdmfas.flows import run
        >>> result = run({"snr_db": 20, "control.scheme": "mm"}, symbols=500)
        >>> result.verdict, result.baseline.gain_db > 0
        ('passed', True)
    """
    if capture and out is None:
        raise InputError("a capture is written only into a folder; give out (--out)")
    stated = {k: v for k, v in {"run.symbols": symbols, "seed": seed}.items() if v is not None}
    with Call(None).watching() as whole, ExitStack() as stack:
        truth = None
        if not isinstance(scenario, Loop | Flowgraph):
            keys = as_scenario(scenario).replace(stated) if stated else as_scenario(scenario)
            scenario, drawn = draw_and_build(keys, paths, None, radio)
            moves = scenario.controller and keys.control.scheme not in ("fpa", fpa)
            truth = drawn if moves and radio is None else None
        elif paths is not None or radio is not None:
            raise InputError(
                "a flowgraph has its channel already; give paths or a radio to build_loop"
            )
        loop, keys = _prepared(scenario, stated)
        ends = loop.scenario is None and symbols is None and not loop.source.endless
        if out is not None:
            from ofdmfas.flows.outputs import Outputs  # matplotlib is slow to import

            outputs = Outputs(loop, out, overwrite, capture)
            stack.enter_context(outputs.kept())
        sent = probe_on(loop.flowgraph, loop.transmitted, KEPT) if loop.transmitted else None
        if live:
            _watch(loop, keys.run.symbols, live if callable(live) else None)
        with Call(loop.scenario, read_in_a_run).watching() as controlling:
            running, early, interrupted = _advance(
                loop, keys, None if ends else keys.run.symbols, progress
            )
            compared = keys.run.baseline and early and not interrupted
            feedback = loop.controller.feedback if loop.controller else None
            controlling.name_unread("this run's controller")
        baseline = None
        if truth and compared:
            try:
                baseline = _against_fixed_antennas(truth, *early)
            except KeyboardInterrupt:
                interrupted = True
        result = attrs.evolve(_result(loop, running, baseline, feedback), **_waveform_figures(sent))
        for warning in result.warnings:
            notify(warning, ResultWarning)
        result = attrs.evolve(result, warnings=tuple(dict.fromkeys(loop.warnings + whole.warnings)))
        if out is not None:
            outputs.write(result, sent, finished=not (interrupted or (live and running.stopped)))
    if interrupted:
        stop = KeyboardInterrupt()
        stop.__dict__["result"] = result
        stop.add_note(f"the result is that of the first {running.symbols:,} symbols")
        raise stop
    return result


def _prepared(given: Loop | Flowgraph, stated: Mapping[str, Any]) -> tuple[Loop, Scenario]:
    """A copy to tap and run, which has a formula, and the keys that say how to run it."""
    if isinstance(given, Flowgraph):
        loop, keys = Loop.of(given), Scenario(stated)
    else:
        keys = given.scenario or Scenario()
        keys = keys.replace(stated) if stated else keys
        known = {"problem": given.problem, "warnings": given.warnings}
        loop = Loop.of(given.flowgraph, scenario=given.scenario and keys, **known)
    if loop.formula:
        return loop, keys
    formula = blocks.Formula(warmup=loop.aggregator.warmup)
    loop.flowgraph.connect(loop.aggregator, formula.estimate)
    return attrs.evolve(loop, formula=formula), keys


def _advance(
    loop: Loop, keys: Scenario, length: int | None, progress: bool
) -> tuple[Run, tuple[int, float] | tuple[()], bool]:
    """Run the loop to its end, or until it is stopped.

    Also returns the ticks and the MSE to compare with fixed antennas, and whether Ctrl-C came.
    """
    aggregator, controller, most = loop.aggregator, loop.controller, length or FOREVER
    _check_length(loop, most, _earliest_data(loop))
    if controller:
        warm_up.begin()
    first = min(most, aggregator.warmup + BASELINE_SYMBOLS)
    started = attrs.evolve(loop, scenario=keys)
    with started.start(length) as running, progress_bar(length, "symbols", shown=progress) as bar:
        _check_length(loop, most, controller.first_data_tick if controller else 0)
        with _deferred_interrupt(loop, running) as interrupted:
            ticks, early = running.advance(first, progress=bar.update), aggregator.measurement
            running.advance(most - first, progress=bar.update)
    if (controller and controller.design is None) or aggregator.measurement.symbols < 2:
        if interrupted.is_set():
            raise KeyboardInterrupt
        if running.stopped:
            raise InputError("the run was stopped before it had sent any data")
        if loop.health and (faults := radio_faults(loop.health)):
            raise InputError(f"no data came through: {'; '.join(faults)}")
        raise InputError(
            f"pilots and travel took nearly all {running.symbols} symbols; raise "
            + _length_key(loop)
        )
    return running, (ticks, early.mse) if early.symbols else (), interrupted.is_set()


@contextmanager
def _deferred_interrupt(loop: Loop, running: Run) -> Iterator[threading.Event]:
    """Once data is scored, the first Ctrl-C stops the run and sets the event. Any other is raised.

    A program that has its own handler keeps it.
    """
    interrupted = threading.Event()

    def handle(*_: Any) -> None:
        if interrupted.is_set() or loop.aggregator.measurement.symbols < 2:
            raise KeyboardInterrupt
        running.stop()
        interrupted.set()

    on_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as undo:
        if on_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            undo.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGINT, handle)
        yield interrupted


def _result(
    loop: Loop, running: Run, baseline: Baseline | None, feedback: Feedback | None
) -> Result:
    scenario, controller, formula = loop.scenario, loop.controller, loop.formula
    assert formula is not None
    if scenario and running.stopped and running.symbols < scenario.run.symbols:
        scenario = scenario.replace(run={"symbols": running.symbols})
    measurement = loop.aggregator.measurement
    counts = loop.aggregator.tag_counts
    prediction = formula.prediction
    ticks = {"data": counts.get("data", running.symbols)}
    ticks |= {name: counts[name] for name in ("pilot", "moving")}
    sync = counts["preamble"] + counts[RANGING] + counts["silent"]
    ticks |= {name: n for name, n in (("listening", counts["listen"]), ("sync", sync)) if n}
    if loop.coordinator:
        ticks |= {"pilot": counts["reply"], "downlink": counts["downlink"]}
    simulated = formula.chain is not None
    if feedback:
        ticks["feedback"] = feedback.symbols
        prediction = prediction.with_term("feedback", feedback.mse, counted=simulated)
    problem = _problem_of(loop)
    return Result(
        **diagnose(
            attrs.evolve(loop, problem=problem),
            compare(measurement, prediction),
            symbols=measurement.symbols,
            nothing=loop.aggregator.mse_of_nothing,
            baseline=baseline,
        ),
        scenario=scenario,
        problem=problem,
        design=loop.design,
        scheme="fpa, reciprocal CSI" if loop.coordinator else _scheme_text(controller),
        symbols=running.symbols,
        measurement=measurement,
        prediction=prediction,
        ticks=ticks,
        events=events_of(loop),
        status=loop.status,
        radio=loop.health.figures(ticks["data"]) if loop.health else None,
        feedback=feedback,
        simulated=simulated,
        refitted=bool(controller and controller.refitted),
        sounding=controller.sounding if controller else None,
        solution=controller.solution if controller else None,
        travel=loop.channel.travel if loop.channel else 0.0,
        baseline=baseline,
        seconds=running.seconds,
    )


def _problem_of(loop: Loop) -> Problem | None:
    """The design problem as it was drawn, as the blocks declare it, or else as it was estimated."""
    formula, controller = loop.formula, loop.controller
    if formula and formula.chain and loop.problem:
        return loop.problem
    if not (formula and (chain := formula.chain) and chain.air and (design := formula.design)):
        forecast = controller and controller.forecast
        return forecast.problem if isinstance(forecast, CoherentForecast) else None
    noise = chain.noise or 1.0
    power = (abs(design.b) ** 2).max(1) if chain.power is None else chain.power
    limits: dict[str, Any] = {
        "region": Region(max(Region().width, 2 * abs(design.positions).max()))
    }
    if controller:
        power = power if controller.power is None else np.asarray(controller.power)
        limits = {name: getattr(controller, name) for name in ("region", "limit", "weights")}
    return Problem(
        chain.air.channel,
        power=power / noise,
        antennas=len(design.positions),
        numerology=chain.numerology,
        noise_covariance=chain.interference(noise),
        **limits,
    )


def _scheme_text(controller: blocks.Controller | None) -> str:
    if controller is None:
        return "your own design"
    scheme = controller.scheme
    refitted = ", with its b and w refitted" * (controller.refitted and is_own_scheme(scheme))
    scheme = scheme if isinstance(scheme, str) else part_name(scheme)
    return f"{scheme}, {'perfect' if controller.paths else 'estimated'} CSI{refitted}"


def _waveform_figures(sent: Probe | None) -> dict[str, Any]:
    if not (sent and len(peaks := papr_db(ticks := sent.data))):
        return {}
    grid = sent.spec.numerology
    leak = aclr_db(in_time(ticks), grid) if grid.oversampling > 1 else None
    return {"papr_db": float(np.quantile(peaks, 0.99)), "aclr_db": leak}


def _earliest_data(loop: Loop) -> int:
    """What is known of that before any block has taken its memory."""
    if loop.coordinator:
        return OPENING
    if not (loop.controller and loop.received) or loop.controller.paths:
        return 0
    spec = loop.flowgraph.spec(loop.received)
    if "power" not in spec.metadata:
        return 0
    users, latency = len(spec.metadata["power"]), spec.lag
    latency += loop.scenario.control.latency if loop.scenario else 0
    rounds = round_ticks(spec.metadata["pilot_plan"], users)
    ticks = shortest_opening(Policy.of(loop.controller), rounds, spec.axes["antenna"], latency)
    return ticks + (
        Preamble(users, spec.numerology).opening_ticks + latency if ratings_of(spec).framed else 0
    )


def _check_length(loop: Loop, symbols: int, first_data: int) -> None:
    if symbols < (least := max(first_data, loop.aggregator.warmup) + 2):
        raise InputError(
            f"{_length_key(loop)} must be at least {least}, to leave data after sounding, travel "
            f"and the warm-up; got {symbols}{shorter_way(loop, first_data)}"
        )


def _length_key(loop: Loop) -> str:
    return "run.symbols" if loop.scenario else "symbols"


def _against_fixed_antennas(truth: Realization, symbols: int, mse: float) -> Baseline:
    """Run the same draws with the scheme fpa."""
    fixed = attrs.evolve(truth, scenario=truth.scenario.replace(control={"scheme": "fpa"}))
    with quietly(), (loop := wire(fixed, None, None)).start() as running:
        running.advance(symbols)
    return Baseline(symbols=symbols, mse_fixed=loop.aggregator.measurement.mse, mse=mse)


def _watch(loop: Loop, symbols: int, show: Callable[..., Any] | None) -> None:
    """Tap the loop, and slow a simulated one down to a pace that the eye can follow."""
    fg, region = loop.flowgraph, loop.controller.region if loop.controller else None
    view = blocks.LiveView(
        region=region, show=show, status=lambda: _status(loop), formula=loop.formula
    )
    if loop.received:
        rate = symbols * fg.spec(loop.received).shape[-1] / SHORTEST
        simulated = isinstance(loop.channel, blocks.FluidChannel | None)
        fg.connect(loop.received, *[blocks.Throttle(rate)] * simulated, view.samples)
    if loop.channel:
        fg.connect(loop.channel.positions, view.positions)
    fg.connect(loop.aggregator, view.estimate)
    fg.connect(loop.reference, view.reference)


def _status(loop: Loop) -> str:
    """The controller's state, each user's SNR and CFO, and below those a radio's health."""
    controller, health = loop.controller, loop.health
    parts = [f"controller: {loop.status}"] if loop.status else []
    if problem := _problem_of(loop):
        here = controller.design.positions if health and controller and controller.design else None
        parts.append(f"SNR {numbers_text(snr_db(problem, here))} dB")
    estimator = nearest(loop.flowgraph.blocks.values(), blocks.Estimator)
    if estimator and (estimate := estimator.estimate):
        grid, corrected = estimate.numerology, estimate.clock_correction
        cfo = estimate.frequency - (corrected.carrier if corrected else 0)
        khz = (cfo + (health.offsets if health else 0)) * grid.bandwidth_hz / grid.subcarriers / 1e3
        parts.append(f"CFO {numbers_text(khz, '+.2f')} kHz")
    rows = radio_rows(health.figures(loop.aggregator.tag_counts["data"])) if health else []
    bench = [f"{label}: {text}" for label, text in rows]
    return "\n".join("    ".join(line) for line in (parts, bench[:1], bench[1:]))

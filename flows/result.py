"""What a run found, and whether the MSE check holds."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ofdmfas.channel import NearField
from ofdmfas.channel.coupling import uncoupled
from ofdmfas.control.commands import Event, Feedback, Status
from ofdmfas.control.sounding import Sounding
from ofdmfas.dsp.measurement import Measurement
from ofdmfas.model import Design, Interference, Problem
from ofdmfas.model.channel import Channel
from ofdmfas.model.paths import is_rays
from ofdmfas.model.taps import tap_powers
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.optimize import Solution
from ofdmfas.output.display import Rows, Summary, positions_text, terms_text
from ofdmfas.scenario.scenario import Scenario, doppler_of
from ofdmfas.theory.check import Comparison
from ofdmfas.theory.prediction import Prediction
from ofdmfas.validation.checks import check_kind
from ofdmfas.version import __version__

__all__ = ["Measurement", "Prediction", "Result", "check"]

FORMAT_VERSION = 3
LISTED = 8  # users or antennas
USES = ("data", "pilot", "downlink", "moving", "listening", "sync")  # of ticks
PLAIN = ("data_share", "travel", "refitted", "papr_db", "aclr_db", "seconds")  # as JSON has them
REAL = ("link.", "impairments.speed_kmh", "ofdm.bandwidth_hz", "ofdm.carrier_hz")


def snr_db(problem: Problem, positions: Real | None = None) -> Real:
    """Return each user's SNR at full power, on a subcarrier of one antenna.

    That is the mean over all places, or for a channel that was only measured, over ``positions``.
    """
    gain, grid = tap_powers(uncoupled(problem.channel)[0]).sum(1), problem.numerology
    if positions is not None:
        gain = (abs(problem.channel.response(positions, grid)[grid.active]) ** 2).mean((0, 1))
    return np.asarray(10 * np.log10(np.maximum(problem.power * gain, 1e-30)))


def link_figures(scenario: Scenario, problem: Problem, at: Real | None = None) -> dict[str, Any]:
    """Each user's SNR, the Doppler shift and the spacing, ready for JSON."""
    doppler, spacing = doppler_of(scenario), scenario.ofdm.bandwidth_hz / scenario.ofdm.subcarriers
    shift = {"doppler": doppler, "doppler_hz": doppler * spacing}
    return {"snr_db": snr_db(problem, at).tolist(), "spacing_hz": spacing} | shift


def link_rows(scenario: Scenario, problem: Problem) -> list[tuple[str, str]]:
    """The same for a summary, if the scenario is in real units."""
    if not any(key.startswith(REAL) for key in scenario.changes()):
        return []
    found = link_figures(scenario, problem)
    doppler = f"Doppler {found['doppler_hz']:.4g} Hz ({found['doppler']:.3g} spacings)"
    snr = numbers_text(found["snr_db"])
    return [("link", f"SNR {snr} dB, spacing {found['spacing_hz'] / 1e3:g} kHz, {doppler}")]


def radio_rows(radio: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return a radio's health in words, for the summary, the report and the live view."""
    parts = ["locked" if radio["locked"] else "NO LOCK"]
    parts += [f"peak {radio['peak']:.2g} sent", f"{100 * radio['clipped']:.2g}% over full scale"]
    parts += [f"{kind}: {count:,}" for kind, count in radio["counts"].items() if count]
    if "phase_error" in radio:
        parts += ["phases off by {phase_error:.2f} rad after {turnaround_s:.2g} s".format(**radio)]
    levels, clipped = numbers_text(radio["antenna_dbfs"]), radio["antenna_clipped"]
    return [
        ("radio", ", ".join(parts)),
        ("antennas", f"{levels} dBFS, clipped {numbers_text(clipped, '.1%')}"),
        ("device time", f"{radio['data_time_share']:.1%} carried data"),
    ]


def numbers_text(values: Any, form: str = ".1f") -> str:
    """Return each user's or antenna's number, or of many, their range and median."""
    if len(values) <= LISTED:
        return " ".join(format(value, form) for value in values)
    least, most, middle = np.quantile(values, [0, 1, 0.5])
    return f"{least:{form}} to {most:{form}}, median {middle:{form}}"


def check(measurement: Measurement, prediction: Prediction) -> bool:
    """Tell whether the measured and the analytical MSE agree within 4 standard errors.

    The delay filter's bias is allowed for, with its sign, and so is the stated error of terms
    that are approximations. A large one of either fails the check.

    Args:
        measurement: An ``Aggregator``'s.
        prediction: A ``Formula``'s, over the same ticks.

    Returns:
        True if they agree.

    Example:
        >>> from ofdmfas import flows
        >>> loop = flows.build_loop({"control.scheme": "fpa"})
        >>> _ = loop.flowgraph.run(200)
        >>> flows.check(loop.aggregator.measurement, loop.formula.prediction)
        True
    """
    check_kind("measurement", measurement, Measurement, "aggregator.measurement")
    check_kind("prediction", prediction, Prediction, "formula.prediction")
    comparison = compare(measurement, prediction)
    return comparison.agrees and not comparison.caveats


def compare(measurement: Measurement, prediction: Prediction) -> Comparison:
    return Comparison(
        measured=measurement.mse,
        analytical=prediction.mse,
        filter_bias=prediction.filter_bias,
        standard_error=measurement.standard_error,
        errors=prediction.errors,
    )


@attrs.frozen(kw_only=True)
class Baseline:
    """The measured MSE of fixed antennas, and of the run itself, over its first ``symbols``."""

    symbols: int
    mse_fixed: float
    mse: float

    @property
    def gain_db(self) -> float:
        """By how much the run's MSE is lower."""
        return 10 * math.log10(self.mse_fixed / self.mse)


@attrs.frozen(eq=False, kw_only=True)
class Outcome(Summary):
    """What every run, aggregation and trial on the waveform ends in.

    comparison  of the measured MSE with the analytical one
    caveats     why the formula need not apply; with any, the check is not enforced
    warnings    all that the call warned of
    usable      false where the answer is about as bad as sending nothing, or misses the accuracy
                that was asked for, whatever the verdict
    """

    caveats: tuple[str, ...]
    warnings: tuple[str, ...]
    usable: bool

    if TYPE_CHECKING:

        @property
        def comparison(self) -> Comparison: ...

    @property
    def verdict(self) -> str:
        """The outcome of the MSE check: "passed", "failed" or "not enforced"."""
        return "not enforced" if self.caveats else "passed" if self.comparison.agrees else "failed"

    def as_dict(self) -> dict[str, Any]:
        """Return the whole result as a dict, ready for JSON."""
        found = {"verdict": self.verdict, "usable": self.usable, "caveats": list(self.caveats)}
        return {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            **found,
            "warnings": list(self.warnings),
        }

    def _remarks(self) -> list[tuple[str, str]]:
        """The last rows of a summary."""
        return [("usable", "no")] * (not self.usable) + [("warning", w) for w in self.warnings]


@attrs.frozen(eq=False, kw_only=True)
class Result(Outcome):
    """A finished run. ``print`` it for a summary; a notebook shows that with its picture.

    Attributes:
        scenario: The keys; None for a flowgraph that was wired by hand.
        problem: The true channel and the limits; like ``design``, None if no block tells them.
        design: The last design in force.
        scheme: The controller's scheme and its CSI, in words.
        symbols: The number of ticks that it ran.
        measurement: The MSE as measured.
        prediction: The analytical MSE.
        ticks: How many were tagged "data", "pilot", "downlink", "moving" and "listening", or served
            "sync".
        baseline: The comparison with fixed antennas, if one was made.
        seconds: The time that it took.
        travel: The wavelengths that the antennas went, all together.
        sounding: The ``estimate`` on which the last layout was chosen, its ``tick`` and
            ``positions``.
        solution: What the scheme found on that estimate.
        papr_db: The PAPR in dB that 1% of the last symbols sent exceed.
        aclr_db: Their adjacent-channel leakage ratio, in dB.
        simulated: False through a radio, where ``problem`` and ``prediction`` go by the estimate.
        refitted: Whether the loop fitted b and w to its latest CSI, in place of the scheme's own.
        events: What the guard did and the radio met: each has a ``tick``, a ``kind`` and a
            ``cause``.
        status: The controller's last ``state``, its ``ticks`` in each, and any ``interference``.
        radio: Whether it ended ``locked``, the ``peak`` sent, each antenna's level, and so on.
        feedback: The control link's ``messages``, those ``lost``, their ``symbols`` and ``mse``.
        caveats: Why the formula need not apply. With any, the check is not enforced.
        warnings: All that the call warned of.
        usable: False where the answer is about as bad as sending nothing, whatever the verdict.

    Example:
        >>> from ofdmfas import flows
        >>> result = flows.run({"control.scheme": "fpa"}, symbols=200)
        >>> result.verdict, result.usable, round(result.mse / result.mse_analytical, 1)
        ('passed', True, 1.0)
    """

    _headline = ("scheme", "mse", "mse_analytical", "verdict", "usable")

    scenario: Scenario | None
    problem: Problem | None
    design: Design | None
    scheme: str
    symbols: int
    measurement: Measurement
    prediction: Prediction
    ticks: Mapping[str, int]
    baseline: Baseline | None
    seconds: float
    travel: float = 0.0
    sounding: Sounding | None = None
    solution: Solution | None = None
    papr_db: float | None = None
    aclr_db: float | None = None
    simulated: bool = True
    refitted: bool = False
    events: tuple[Event, ...] = ()
    status: Status | None = None
    radio: Mapping[str, Any] | None = None
    feedback: Feedback | None = None

    @property
    def mse(self) -> float:
        """The MSE as measured on the waveform."""
        return self.measurement.mse

    @property
    def comparison(self) -> Comparison:
        return compare(self.measurement, self.prediction)

    @property
    def standard_error(self) -> float:
        """The standard error of the measured MSE."""
        return self.measurement.standard_error

    @property
    def mse_analytical(self) -> float:
        """The analytical MSE, with each impairment's term."""
        return self.prediction.mse

    @property
    def unexplained(self) -> float:
        """The measured MSE less the analytical one."""
        return self.measurement.mse - self.prediction.mse

    @property
    def allowance(self) -> float:
        """By how much the terms that are approximations may be off, all together."""
        return self.comparison.allowance

    @property
    def data_share(self) -> float:
        """The share of all ticks that carried data, the control link's included."""
        return self.ticks["data"] / (self.symbols + self.ticks.get("feedback", 0))

    @property
    def _measured_at(self) -> Real | None:
        return self.design.positions if self.design and not self.simulated else None

    @property
    def bench(self) -> list[tuple[str, str]]:
        """Labels and words for a radio's health and each user's SNR through it, if there is one."""
        snr = self.problem and f"SNR {numbers_text(snr_db(self.problem, self._measured_at))} dB"
        return radio_rows(self.radio) + ([("link", snr)] if snr else []) if self.radio else []

    def as_dict(self) -> dict[str, Any]:
        """Return the whole result as a dict, ready for JSON."""
        measured, predicted, baseline = self.measurement, self.prediction, self.baseline
        problem, scenario = self.problem, self.scenario
        others = problem and problem.noise_covariance
        figures = {
            "events": [attrs.asdict(event) for event in self.events],
            "status": self.status and attrs.asdict(self.status),
            "radio": self.radio and dict(self.radio),
            "feedback": self.feedback and attrs.asdict(self.feedback),
            "mse_measured": measured.mse,
            "standard_error": measured.standard_error,
            "mse_analytical": predicted.mse,
            "mse_linear": predicted.mse_linear,
            "terms": {cause: finite(term) for cause, term in predicted.terms.items()},
            "allowance": self.allowance,
            "filter_bias": predicted.filter_bias,
            "misalignment": predicted.misalignment,
            "noise": predicted.noise,
            "unexplained": self.unexplained,
            "baseline": baseline and {**attrs.asdict(baseline), "gain_db": baseline.gain_db},
            **{f"{use}_symbols": self.ticks.get(use, 0) for use in USES},
            **{name: getattr(self, name) for name in PLAIN},
            **(design_dict(self.design) if self.design else dict.fromkeys(("positions", "b", "w"))),
            "paths": _paths_dict(problem.channel) if problem and self.simulated else None,
            "interferers": _paths_dict(others.channel)
            if isinstance(others, Interference)
            else None,
            "link": scenario and problem and link_figures(scenario, problem, self._measured_at),
            "scenario": scenario and scenario.as_dict(),
        }
        return super().as_dict() | {name: finite(value) for name, value in figures.items()}

    def _tables(self) -> list[Rows]:
        measured, predicted, scenario = self.measurement, self.prediction, self.scenario
        truth = self.problem if self.simulated else None
        left = self.unexplained - predicted.filter_bias
        error = measured.standard_error
        gap = f"{left / error:+.1f} standard errors apart" if error else f"{left:+.1e} apart"
        if 0 < measured.standard_error < self.allowance < math.inf:
            gap += f" (approximate terms allow for {self.allowance / measured.standard_error:.1f})"
        counts = ", ".join(f"{count:,} {name}" for name, count in self.ticks.items() if count)
        rows = [
            ("scheme", self.scheme),
            *(link_rows(scenario, truth) if scenario and truth else ()),
            ("measured MSE", f"{measured.mse:.5g} +- {measured.standard_error:.2g}"),
            ("analytical MSE", f"{predicted.mse:.5g}"),
            ("check", f"{self.verdict}: {gap}, after a filter bias of {predicted.filter_bias:.1e}"),
            *(("  because", caveat) for caveat in self.caveats),
            ("split", f"{terms_text(predicted.terms)}, unexplained {self.unexplained:.2g}"),
            ("symbols", f"{counts} ({self.data_share:.1%} carried data)"),
            ("positions", positions_text(self.design.positions) if self.design else "not known"),
        ]
        if baseline := self.baseline:
            gain = f"MSE {baseline.mse_fixed:.5g}, so the gain is {baseline.gain_db:.2f} dB"
            whole = baseline.symbols == self.symbols
            span = "" if whole else f" over the first {baseline.symbols:,} symbols"
            rows.insert(-2, ("fixed antennas", gain + span))
        if self.travel:
            rows.append(("travel", f"{self.travel:.1f} wavelengths, all antennas together"))
        return [[*rows, *self.bench, *self._remarks()]]

    def _picture(self) -> Any:
        from ofdmfas.flows import plots  # which import this module

        return plots.overview(self) if self.problem and self.design else plots.mse_over_time(self)


def finite(value: Any) -> Any:
    """None in place of a float that JSON cannot hold."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def design_dict(design: Design) -> dict[str, Any]:
    """Positions, and b and w with [re, im] innermost, and any variables."""
    parts = {"positions": design.positions.tolist(), "b": pairs(design.b), "w": pairs(design.w)}
    variables = {name: value.tolist() for name, value in design.variables.items()}
    return parts | ({"variables": variables} if variables else {})


def _paths_dict(channel: Channel) -> dict[str, Any] | None:
    paths = uncoupled(channel)[0]
    if not is_rays(paths):
        return None
    names = ["delay", "direction", "doppler", *["distance"] * isinstance(paths, NearField)]
    return {"gain": pairs(paths.gain), **{name: getattr(paths, name).tolist() for name in names}}


def pairs(values: Complex) -> Any:
    """Nested lists with [re, im] innermost."""
    return np.stack([values.real, values.imag], axis=-1).tolist()

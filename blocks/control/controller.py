"""Closing the loop."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional
from numpy.typing import ArrayLike

from ofdmfas import limits
from ofdmfas.arrays import Array, Real
from ofdmfas.checks import kind, non_negative_per_user, whole
from ofdmfas.control.learning import Learning
from ofdmfas.control.orders import Orders
from ofdmfas.control.planner import Planner
from ofdmfas.control.policy import Policy
from ofdmfas.control.sounding import Sounding, layout_count
from ofdmfas.control.synchrony import Synchrony
from ofdmfas.control.timetable import Timetable
from ofdmfas.control.told import Told
from ofdmfas.errors import InputError, WiringError
from ofdmfas.model import Design, Problem, Region
from ofdmfas.model.channel import Channel, a_channel
from ofdmfas.model.power import PowerLimit, power_limit
from ofdmfas.model.preamble import Preamble
from ofdmfas.model.region import A_REGION
from ofdmfas.model.travel import Drive
from ofdmfas.optimize import Solution, fixed_layout
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import OWN_MSE, aperture_of, stated
from ofdmfas.runtime import Block, Spec, Update, stream
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.settings import same_as
from ofdmfas.streams import noise_amplitude, numerology_of


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class Controller(Block):
    """Sounds the channel, optimizes on the estimate, and keeps b, w and r up to date.

    It pushes ``b``, ``w``, ``r``, ``mode`` (to the pilot inserter), ``sounding`` (to the
    estimator) and, if that is connected, ``cfo`` (to a ``CarrierOffset`` that corrects the
    transmitters). The design in force stays in ``design``. From the stream it learns K, M, the
    noise variance and the antennas' rated speed.

    With ``sync`` connected to the pilot inserter it opens with a preamble, so that a
    ``FrameSearch`` finds the symbols and the estimator measures the noise. With ``trim`` connected
    too, to a ``Crystal`` and the estimator, it corrects the users' carriers, clocks and timing.

    power    the limit on |b|^2: one number, or one a user; by default the pilots' power
    limit    "subcarrier", "total" for a limit on its mean over them, or a ``PowerLimit``
    region   where the antennas may stand: a ``Region`` or ``Ports``
    symbols  how long the stream will be, if known, so that sounding leaves time for data
    paths    the true channel, for perfect CSI; then no pilot is sent, and the input is not read
    """

    power: ArrayLike | None = None
    limit: str | PowerLimit = "subcarrier"
    region: Region = attrs.field(factory=Region, validator=kind(Region, A_REGION))
    scheme: str | Callable[..., Any] = same_as(Policy, "scheme")
    effort: float = same_as(Policy, "effort")
    layouts: int | None = same_as(Policy, "layouts")
    refit: bool = same_as(Policy, "refit")
    tracking: bool = same_as(Policy, "tracking")
    pilot_share: float = same_as(Policy, "pilot_share")
    robust: bool = same_as(Policy, "robust")
    anchor: bool = same_as(Policy, "anchor", default=False)
    symbols: int | None = attrs.field(default=None, validator=optional(whole(1)))
    paths: Channel | None = attrs.field(default=None, validator=optional(a_channel), repr=False)
    design: Design | None = attrs.field(default=None, init=False, repr=False)
    inputs = stream()
    pushes = ("b", "w", "r", "mode", "sounding")

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, ...]:
        power, antennas = self._sizes(specs["input"])
        limits.check_elements(
            pilots=0 if self.paths else len(power) * layout_count(self.layouts, antennas),
            antennas=antennas,
            subcarriers=numerology_of(specs["input"]).subcarriers,
        )
        fixed_layout(self.region, antennas)  # refuses antennas that cannot fit
        aperture_of(find_scheme(self.scheme), self.region, antennas).can_move(antennas)  # likewise
        if stated(find_scheme(self.scheme), OWN_MSE):
            raise InputError(
                f"the scheme {getattr(self.scheme, '__name__', self.scheme)} is a bound with no "
                "waveform; use ofdmfas optimize, or a study's formula method"
            )
        return ()

    def _sizes(self, spec: Spec) -> tuple[Real, int]:
        """Each user's power limit, and the number of antennas."""
        antennas = spec.axes.get("antenna", spec.facts.get("antennas"))
        if antennas is None or (self.paths is None and spec.dtype != object):
            raise WiringError(f"the input is {spec}; feed it from an Estimator")
        power = spec.facts.get("power") if self.power is None else self.power
        if power is None:
            raise InputError("give the power limit, as there are no pilots to take it from")
        users = self.paths.users if self.paths else len(spec.facts["power"])
        return non_negative_per_user("power", power, users), antennas

    def start(self) -> None:
        needed = {"b", "w", "r"} if self.paths else {"b", "w", "r", "mode", "sounding"}
        if missing := sorted(needed - self.controls):
            raise WiringError(f"connect its {' and '.join(missing)} with Flowgraph.control()")
        spec = self.specs["input"]
        (power, antennas), noise = self._sizes(spec), noise_amplitude(spec)
        planner = Planner(
            Policy.of(self),
            power / noise**2,
            noise,
            antennas,
            self.region,
            spec.numerology,
            self.rng,
            power_limit(self.limit),
        )
        self._orders = orders = Orders(self, Drive.of(spec.facts))
        coded, horizon = spec.facts.get("pilot_plan") == "coded", self.symbols or math.inf
        self._sync = None
        if "sync" in self.controls and not self.paths:
            preamble = Preamble(len(power), spec.numerology)
            self._sync = Synchrony(orders, preamble, framed=spec.facts.get("framed", False))
        self._timetable: Timetable = (
            Told(orders, planner, self.paths)
            if self.paths
            else Learning(orders, planner, coded=coded, horizon=horizon, sync=self._sync)
        )
        self.design = None
        self._steps = self._timetable.steps()
        self._window = next(self._steps, None)

    @property
    def first_data_tick(self) -> int:
        """Once started: the earliest tick at which data may flow."""
        self._require_run()
        return self._timetable.first_data

    def foretell(self) -> tuple[Problem, Real, Real]:
        """The problem by the estimate, and its latest design's misalignment and noise (n,)."""
        self._require_run()
        return self._timetable.foretell()

    @property
    def sounding(self) -> Sounding | None:
        """The ``estimate`` on which the last layout was chosen, its ``tick`` and ``positions``."""
        self._require_run()
        return self._timetable.sounding

    @property
    def solution(self) -> Solution | None:
        """What the scheme found, on the estimate, when it chose the latest layout."""
        self._require_run()
        return self._timetable.setting.solution if self.design else None

    def work(self, estimates: Array) -> None:
        if self._sync and len(calls := np.flatnonzero(self.tags["call"])):
            self._sync.offsets = estimates[calls[-1]]
        if self.paths is None and len(pilots := np.flatnonzero(self.tags["pilot"])):
            self._timetable.estimate = estimates[pilots[-1]]

    def on_update(self, update: Update) -> None:
        self.design = self._orders.landed(update.tick) or self.design

    def window(self) -> range | None:
        return self._window

    def decide(self) -> None:
        self._orders.free = max(self._orders.free, self.tick + self.latency)
        self._window = next(self._steps, None)

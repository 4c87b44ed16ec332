"""The users' end: precoders, pilots and the modulator, alone and as one block."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from ofdmfas.blocks.streams import MODES, numerology_of, shared_out
from ofdmfas.dsp.ofdm import modulation, pulse
from ofdmfas.errors import InputError
from ofdmfas.model.pilots import a_plan, pilot_plan, plan_for
from ofdmfas.model.synchronization import LENGTH, SIGNALS, Preamble
from ofdmfas.numerics.arrays import ArrayLike, Complex, Integers
from ofdmfas.runtime import (
    Block,
    Flowgraph,
    Hierarchy,
    Spec,
    Update,
    frequency_domain,
    time_domain,
    tunable,
)
from ofdmfas.runtime.block import fixed_in_a_run, keyword
from ofdmfas.runtime.stock import Fifo
from ofdmfas.theory.effects import Precodes
from ofdmfas.validation.checks import non_negative_per_user, one_of, whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Precoder(Block):
    r"""Multiplies each user's symbols by its precoder on each subcarrier.

    $$d_{k,n} = b_{k,n} \, c_{k,n}$$

    Args:
        b: The precoders (K, N), as amplitudes against unit noise. Tunable.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Precoder([[2, 3]]), [[[1j, 1j]]]).imag.tolist()
        [[[2.0, 3.0]]]
    """

    b: Complex | None = tunable("user subcarrier", repr=False)
    inputs = outputs = frequency_domain("user subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        return specs["input"].declare(Precodes())

    def work(self, c: Complex) -> Complex:
        if self.b is None:
            raise InputError("b is not set; pass it in, or connect a controller to it")
        return c * self.b.astype(c.dtype)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class PilotInserter(Block):
    """Passes data, or replaces it by pilots or silence, and tags ticks "data" or "pilot".

    Args:
        power: The pilots' power on each subcarrier, against unit noise: one number, or one a user.
            The estimator and the controller downstream read it from the stream.
        plan: "tdm": on tick t, user t mod K alone sends. "coded": all do, for K times the energy.
            "shifted": all do, under cyclic shifts, so that one tick is enough on a wide band. By
            default they are coded, or shifted on a wide band, or TDM for a ``PowerEstimator``.
        mode: "data", "pilot" or "idle"; "listen" or "downlink", which are idle and tagged so; or
            "reply", which sends the tunable ``reply`` (K, N) that a ``Responder`` sets. Tunable.
        sync: While idle, send the "opening" or a "preamble", counted from the update. Tunable.
        frame: Without a controller: send the opening first, then a preamble and a round of pilots
            every so many ticks, a multiple of K.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> inserter = blocks.PilotInserter(power=4, plan="tdm", mode="pilot")
        >>> sent = run_block(inserter, np.zeros((2, 2, 64), complex), numerology=Numerology())
        >>> abs(sent[:, :, 0]).round().tolist()  # the users take turns
        [[2.0, 0.0], [0.0, 2.0]]
    """

    power: ArrayLike
    plan: str | None = keyword(None, a_plan)
    mode: str = tunable(default="data", validator=one_of(*MODES), kw_only=True)
    sync: str | None = tunable(validator=optional(one_of(*SIGNALS)), kw_only=True)
    reply: Complex | None = tunable("user subcarrier", logged=False, init=False, repr=False)
    frame: int | None = keyword(None, whole(1))
    inputs = outputs = frequency_domain("user subcarrier")
    _wanted = "coded"

    def complete(self, flowgraph: Flowgraph) -> None:
        wishes = (getattr(block, "needs_plan", None) for block in flowgraph.downstream(self))
        self._wanted = next(filter(None, wishes), "coded")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        power = non_negative_per_user("power", self.power, spec.axes["user"])
        if self.frame:
            least = Preamble(len(power), numerology_of(spec)).opening_ticks
            if self.frame % len(power) or self.frame < least:
                raise InputError(
                    f"frame must be a multiple of {len(power)} from {least} up, got {self.frame}"
                )
        plan = self.plan or plan_for(self._wanted, None, len(power), numerology_of(spec))
        return spec.declare(power=power, pilot_plan=plan)

    def start(self) -> None:
        spec = self.specs["output"]
        self._plan = pilot_plan(
            spec.metadata["pilot_plan"], spec.metadata["power"], numerology_of(spec)
        )
        self._began = 0

    def on_update(self, update: Update) -> None:
        if "sync" in update.values:
            self._began = update.tick

    def work(self, d: Complex) -> Complex:
        ticks = np.arange(self.tick, self.tick + len(d))
        if not self.frame:
            return self._send(d, ticks, self.mode, self.sync, ticks - self._began)
        sent, place = np.empty_like(d), ticks % self.frame
        opening, users = ticks < self._preamble.opening_ticks, self._plan.users
        pilot = (ticks >= self.frame) & (place >= LENGTH) & (place < LENGTH + users)
        preamble = ~opening & (place < LENGTH)
        for part, mode, sync in (
            (opening, "idle", "opening"),
            (preamble, "idle", "preamble"),
            (pilot, "pilot", None),
            (~(opening | preamble | pilot), self.mode, None),
        ):
            sent[part] = self._send(d[part], ticks[part], mode, sync, place[part])
        return sent

    def _send(
        self, d: Complex, ticks: Integers, mode: str, sync: str | None, elapsed: Integers
    ) -> Complex:
        """What goes out on these ticks of the chunk, which get their tags."""
        marks: dict[str, Any] = {"data": mode == "data", "pilot": mode == "pilot"}
        sent: Complex = d if mode == "data" else np.zeros_like(d)
        if mode == "pilot":
            sent = self._plan.sent(ticks)
        elif mode not in ("data", "idle"):
            marks[mode] = True
            sent = sent + self.reply if mode == "reply" and self.reply is not None else sent
        elif mode == "idle" and sync:
            marks |= self._preamble.marks(sync, elapsed)
            sent = self._preamble.sent(sync, elapsed, self.specs["output"].metadata["power"])
        for name, marked in marks.items():
            whole = self.tags[name].copy()
            whole[ticks - self.tick] = marked
            self.tag(name, whole)
        return sent.astype(d.dtype, copy=False)

    @property
    def _preamble(self) -> Preamble:
        return _preamble(self._plan.users, self._plan.numerology)


_preamble = functools.lru_cache(maxsize=8)(Preamble)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Modulator(Block):
    r"""Modulates OFDM: takes the unitary inverse DFT, and puts the cyclic prefix before it.

    $$x_i = \frac{1}{\sqrt{F}} \sum_n d_n \, e^{j 2 \pi n i / F}$$

    F is N times the oversampling. Both come from the stream's numerology, like the prefix and
    the window, over which each symbol fades in while the one before it fades out.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> d = np.ones((3, 5, 64), complex)
        >>> run_block(blocks.Modulator(), d, numerology=Numerology()).shape
        (3, 5, 160)
    """

    heavy = True
    inputs = frequency_domain("* subcarrier")
    outputs = time_domain("* sample")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        grid, (axis, size) = numerology_of(spec), next(iter(spec.axes.items()))
        axes = {axis: size, "sample": grid.symbol_samples}
        return spec.replace(axes=axes, domain="time", sample_rate=grid.sample_rate)

    def start(self) -> None:
        spec = self.specs["input"]
        self._modulate, self._tails = modulation(spec.numerology, spec.dtype), Fifo(1)

    def work(self, d: Complex) -> Complex:
        grid = self.specs["input"].numerology
        x = self._modulate(d)
        if overlap := grid.window * grid.oversampling:
            rise = pulse(np.arange(overlap), grid).astype(x.real.dtype)
            going_on = x[..., -grid.fft_size :].take(range(overlap), axis=-1, mode="wrap")
            x[..., :overlap] = rise * x[..., :overlap] + (1 - rise) * self._tails(going_on)
        return x


class Transmitter(Hierarchy):
    """The whole sending end: a ``Precoder``, a ``PilotInserter`` and a ``Modulator``.

    Its parts are ``precoder``, ``pilots`` and ``modulator``. Give any of them to replace it.

    Args:
        power: Each user's limit P against unit noise: one number, or one a user.
        precoder: In place of the default ``Precoder``.
        pilots: In place of the default ``PilotInserter``.
        modulator: In place of the default ``Modulator``.
        **options: The keywords of the ``PilotInserter``, such as plan and frame.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, chain, run_block
        >>> transmitter = blocks.Transmitter(precoder=blocks.Precoder(np.ones((5, 64))))
        >>> run_block(chain(blocks.SymbolSource(), transmitter), symbols=3).shape
        (3, 5, 160)
    """

    def __init__(
        self,
        power: ArrayLike = 10.0,
        *,
        precoder: Block | None = None,
        pilots: Block | None = None,
        modulator: Block | None = None,
        name: str | None = None,
        **options: Any,
    ) -> None:
        (own,) = shared_out(options, [(PilotInserter, pilots)])
        self.precoder, self.modulator = precoder or Precoder(), modulator or Modulator()
        self.pilots = pilots or PilotInserter(power, name="pilots", **own)
        inner = Flowgraph()
        inner.connect(self.precoder, self.pilots, self.modulator)
        super().__init__(
            inner, inputs={"input": self.precoder}, outputs={"output": self.modulator}, name=name
        )

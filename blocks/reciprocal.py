"""Optimizing over a reciprocal channel: the array's controller, and the users'."""

import math
from collections import deque
from collections.abc import Generator, Iterable

import attrs
import numpy as np

from ofdmfas.blocks.channel import FluidChannel
from ofdmfas.blocks.controller import correct_carriers
from ofdmfas.blocks.streams import nearest, noise_amplitude, numerology_of
from ofdmfas.control.commands import CommandQueue, State, Status, Steps
from ofdmfas.control.planner import Policy
from ofdmfas.control.reciprocal import PILOTS, ROUNDS, Call, Descent, mean_power, probe_symbols
from ofdmfas.control.schedule import LONGEST_GAP
from ofdmfas.dsp.ofdm import demodulation
from ofdmfas.dsp.oscillator import Oscillator
from ofdmfas.model import Region
from ofdmfas.model.aperture import Aperture, an_aperture
from ofdmfas.model.channel import delay_response
from ofdmfas.modems import LinkError
from ofdmfas.numerics.arrays import Complex
from ofdmfas.optimize.registry import find_scheme
from ofdmfas.optimize.scheme import aperture_of
from ofdmfas.runtime import Block, Flowgraph, Update, frequency_domain, time_domain, tunable
from ofdmfas.runtime.block import fixed_in_a_run
from ofdmfas.theory.rated import ratings_of
from ofdmfas.validation.checks import number
from ofdmfas.validation.settings import same_as

PROBE_NOISE = 2.15  # in the difference of two probes, with a little to spare


@attrs.define(eq=False, kw_only=True, field_transformer=fixed_in_a_run)
class Coordinator(Block):
    """Finds w from what the array hears of all users at once, in the place of a ``Controller``.

    Its output is the array's downlink, pilots through conj(w), for a ``Modulator`` and a
    ``Downlink``. It pushes ``w``, the fixed layout ``r``, the ``mode`` of each tick, and to the
    ``Responder`` each downlink's ``call``. It learns no user's channel and no b.

    Args:
        downlink_db: The array's power, all antennas together, over a user's mean limit.
        region: Across which the antennas stand, as those of ``fpa`` do.
        tracking: Whether to probe the channel, and renew w and b once it has changed.
        pilot_share: The most of the stream that renewals take.

    Attributes:
        link_error: The parts of the MSE as it has last measured them, once data flows.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, flows, random_paths
        >>> source, transmitter = blocks.SymbolSource(users=30), blocks.Transmitter(power=10)
        >>> channel = blocks.FluidChannel(random_paths(7, users=30), antennas=4)
        >>> receiver = blocks.Receiver(controller=(array := blocks.Coordinator()))
        >>> users, fg = blocks.Responder(), Flowgraph()
        >>> fg.connect(source, transmitter, channel, blocks.Noise(), receiver)
        >>> fg.connect(source, receiver.reference)
        >>> fg.connect(array, blocks.Modulator(), blocks.Downlink(), blocks.Noise(), users)
        >>> fg.control(array, transmitter, channel, users)
        >>> fg.control(users, transmitter)
        >>> flows.run(fg, symbols=300).mse < 0.5
        True
    """

    downlink_db: float = attrs.field(default=20.0, validator=number(-20, 100))
    region: Aperture = attrs.field(factory=Region, validator=an_aperture)
    tracking: bool = same_as(Policy, "tracking")
    pilot_share: float = same_as(Policy, "pilot_share")
    link_error: LinkError | None = attrs.field(default=None, init=False, repr=False)
    inputs = outputs = frequency_domain("antenna subcarrier")
    pushes = ("w", "r", "mode", "call")
    scheme = "fpa"

    def start(self) -> None:
        self._commands = CommandQueue(self, {"w", "mode", "call"})
        spec, self._policy = self.specs["input"], Policy.of(self)
        self._grid, self._noise = numerology_of(spec), noise_amplitude(spec)
        self._users, self._advantage = len(spec.metadata["power"]), 10 ** (self.downlink_db / 10)
        self._downlinks: dict[int, Complex] = {}  # by tick, like the next
        self._replies: dict[int, Complex] = {}
        self._beacons, self._beaconed = bool(ratings_of(spec).tolerances.cfo), 0
        self._beacon_w = self.rng.standard_normal((self._grid.active.sum(), spec.shape[0])) + 0j
        aperture = aperture_of(find_scheme(self._policy.scheme), self.region, spec.shape[0])
        self._commands.push(r=aperture.sample(spec.shape[0], self.rng))
        self._commands.push(w=self._on_grid(0 * self._beacon_w))
        self.link_error = None
        self._between = "idle"  # the mode while it waits for a reply
        self._steps = self._run()
        self._window = next(self._steps, None)

    def work(self, y: Complex) -> Complex:
        sent = np.zeros_like(y)
        for index in np.flatnonzero(self.tags["reply"]).tolist():
            self._replies[self.tick + index] = y[index].T[self._grid.active] / self._noise
        for index in np.flatnonzero(self.tags["downlink"]).tolist():
            sent[index] = self._downlinks.pop(self.tick + index)
        return sent

    def window(self) -> range | None:
        return self._window

    def decide(self) -> None:
        self._commands.wait_until(self.tick + self.latency)
        self._window = next(self._steps, None)

    @property
    def status(self) -> Status:
        """Its ``state`` now, and the ``ticks`` spent in each."""
        return self._commands.status(self.ticks_done)

    def _run(self) -> Steps:
        """Find w and b, and then renew them whenever probes show that the channel has changed."""
        commands = self._commands
        commands.enter(State.SOUNDING)
        self._beacon()
        probed, reference = yield from self._probe()
        self._descent = descent = Descent(reference, self._users, self.rng)
        for w in descent.ladder():
            descent.gauge(w, (yield from self._hear(self._round(w, 1e9))))
        yield from self._descend(map(descent.cool, np.arange(ROUNDS) / ROUNDS))
        settled, pause = (yield from self._settle(PILOTS)), 0.0
        while self._policy.tracking:
            commands.wait_until(commands.free + math.ceil(pause))
            tick, probe = yield from self._probe()
            change = max(mean_power(probe - reference) - PROBE_NOISE, 1e-12) / mean_power(reference)
            life = descent.life(rate := math.sqrt(change) / (tick - probed))
            pause = min(settled + life - commands.free, tick - probed, LONGEST_GAP)
            if commands.free > settled + 0.75 * life:
                probed, reference, overhead = tick, probe, commands.overhead - 1 - self._beacons
                # So many pilots balance their own airtime against the users' error.
                best = math.sqrt(life * 2.4 * math.sqrt(self._users) / self._advantage)
                pilots, step = min(math.ceil(best), PILOTS), min(3 * rate * (tick - settled), 1)
                commands.enter(State.SETTLING)
                yield from self._descend(np.linspace(step, 0, 1 + pilots // 2, endpoint=False))
                settled, spent = (yield from self._settle(pilots)), commands.overhead - overhead
                pause = max(
                    settled + life - commands.free, spent / self._policy.pilot_share - spent
                )

    def _probe(self) -> Generator[range, None, tuple[int, Complex]]:
        """Have all users send known symbols at full power. Returns the tick, and what is heard."""
        self._beacon()
        return (tick := self._ask()), (yield from self._hear(tick))

    def _descend(self, steps: Iterable[float]) -> Steps:
        """Run a round for each step. Under latency, two are on their way at once."""
        descent, asked = self._descent, deque[tuple[int, Complex, float, float]]()

        def follow(leaving: int) -> Steps:
            while len(asked) > leaving:
                tick, w, scale, step = asked.popleft()
                descent.step(w, (yield from self._hear(tick)) / scale, step)

        for step in steps:
            tick = self._round(descent.w, descent.boost)
            asked.append((tick, descent.w, descent.boost * descent.noise, step))
            yield from follow(min(self.latency, 1))
        yield from follow(0)

    def _round(self, w: Complex, boost: float) -> int:
        """Command a pilot through w, and return the tick of the reply to it."""
        if self._commands.free > 2 * self._beaconed:  # ever rarer, as the offsets get known
            self._beacon()
        self._call("round", w, 1, boost)
        return self._ask()

    def _settle(self, pilots: int) -> Generator[range, None, float]:
        """Have the users set b, measure the MSE, and send data. Returns the pilots' mean tick."""
        commands, w, self._between = self._commands, self._descent.w, "data"
        commands.enter(State.SETTLING)
        self._call("settle", w, pilots)
        commands.push(w=self._on_grid(w))
        tick = self._ask()
        commands.enter(State.TRACKING if self._policy.tracking else State.HOLDING)
        wanted = probe_symbols(self._users, self._grid).sum(0)[self._grid.active]
        mse = mean_power((w.conj() * (yield from self._hear(tick))).sum(1) - wanted)
        noise = (abs(w) ** 2).sum(1)
        self.link_error = LinkError(noise, 0 * noise + max(mse - noise.mean(), 0), 0 * noise)
        return tick - pilots / 2

    def _beacon(self) -> None:
        if self._beacons:
            self._beaconed = self._commands.free
            self._call("beacon", self._beacon_w, 1)

    def _call(self, kind: str, w: Complex, ticks: int, boost: float = 1.0) -> None:
        """Send pilots through conj(w) at the array's mean power, and let the users take them in."""
        commands, spec, w = self._commands, self.specs["input"], self._on_grid(w)
        energy = self._advantage * spec.metadata["power"].mean() * self._grid.active.sum()
        call = Call(kind, ticks, math.sqrt(energy) / float(np.linalg.norm(w)), boost)
        commands.push(call=call, quiet=True)
        span = commands.spend(ticks, mode="downlink")
        self._downlinks |= zip(
            span, call.pilots(span, self._grid)[:, None] * w.T.conj(), strict=True
        )
        commands.spend(spec.lag, mode="idle")

    def _ask(self) -> int:
        """Have the users reply on the first free tick, which is returned."""
        self._commands.spend(1, mode="reply")
        return self._commands.push(mode=self._between) - 1

    def _hear(self, tick: int) -> Generator[range, None, Complex]:
        """Wait for the reply on that tick. Returns it as (n, M), in unit noise."""
        yield range(tick, tick + 1)
        return self._replies.pop(tick)

    def _on_grid(self, w: Complex) -> Complex:
        whole = np.zeros((self._grid.subcarriers, w.shape[1]), complex)
        whole[self._grid.active] = w / self._noise
        return whole


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Responder(Block):
    """Sets each user's b from the downlink that this user hears, and from nothing else.

    The pilots give e = w^H h, and b = 1 / e up to the limit. In a round the user replies with b
    times its shortfall, max(0, 1 - sqrt(P) |e|). It pushes ``b`` and that ``reply`` to the
    ``Transmitter``. Where the oscillators are rated to be off, each user measures its offset on
    beacons, and undoes it in what it hears and, through ``cfo``, in what it sends.

    Attributes:
        call: Tunable, from the ``Coordinator``: the header of the downlink that begins.

    Example:
        >>> from ofdmfas import flows
        >>> fg = flows.build_loop({"control.csi": "reciprocal"}).flowgraph
        >>> sorted(fg.steered(fg.blocks["responder"]))
        ['b', 'reply']
    """

    call: Call | None = tunable(logged=False, init=False, repr=False)
    inputs = time_domain("user sample")
    pushes = ("b", "reply")

    def complete(self, flowgraph: Flowgraph) -> None:
        air = nearest(flowgraph.upstream(self), FluidChannel)
        if air and flowgraph.steered(self) and ratings_of(flowgraph.spec(air)).tolerances.cfo:
            correct_carriers(flowgraph, self, air)

    def start(self) -> None:
        spec = self.specs["input"]
        self._grid = grid = numerology_of(spec)
        advance = delay_response(grid.indices, -spec.delay, grid.fft_size)
        self._demodulate = demodulation(grid, advance.astype(spec.dtype))
        self._limit = np.sqrt(spec.metadata["power"])[:, None]
        self._symbols = probe_symbols(len(self._limit), self._grid)
        self._b, self._settled = 0 * self._symbols, 0.0
        self._cfo, self._turn = np.zeros(len(self._limit)), np.ones_like(self._limit, complex)
        self._oscillator: Oscillator | None = None
        self._first: tuple[int, Complex] | None = None  # beacon, with its tick
        self._listening = range(0)
        self.push(b=self._b)
        self._prepare_probe(0)

    def on_update(self, update: Update) -> None:
        if self.call and "call" in update.values:
            self._listening, self._sum = range(update.tick, update.tick + self.call.ticks), 0j

    def window(self) -> range | None:
        return self._listening if self._listening.stop > self.tick else None

    def work(self, x: Complex) -> None:
        if not (self.call and self.tick in self._listening):
            return
        if self.call.kind == "beacon":
            self._measure_offsets(x[0, :, -self._grid.fft_size :])
            return
        pilots = self.call.pilots(range(self.tick, self.tick + len(x)), self._grid)
        heard = self._demodulate(self._oscillator.mix(x, self.tick) if self._oscillator else x)
        self._sum += np.einsum("tkn,tn->kn", heard, pilots.conj() / self.call.gain**2)

    def decide(self) -> None:
        assert self.call is not None
        landing, grid = self.tick + self.latency, self._grid
        if self.call.kind == "beacon":
            # The correction starts from phase zero as it lands, so what it has turned goes into b.
            time = landing * grid.symbol_samples / grid.fft_size
            self._turn = np.exp(-2j * np.pi * self._cfo * time)[:, None]
            self.push(cfo=-self._cfo, b=self._b * self._turn)
            self._prepare_probe(landing)
            return
        size = np.maximum(abs(self._sum) / self.call.ticks, 1e-100)
        phase = np.conj(self._sum) / (size * self.call.ticks)
        if self.call.kind == "round":
            shortfall = np.clip(self.call.boost * (1 - self._limit * size), 0, 1)
            self.push(quiet=True, reply=phase * self._limit * shortfall * self._turn)
            return
        self._b = phase * np.minimum(1 / size, self._limit)
        self._settled = float(grid.centre(np.mean(self._listening)))
        self.push(b=(b := self._b * self._turn))
        self.push(quiet=True, reply=b * self._symbols)
        self._prepare_probe(landing + 1)

    def _prepare_probe(self, tick: int) -> None:
        self.push(at=tick, quiet=True, reply=self._limit * self._symbols * self._turn)

    def _measure_offsets(self, beacon: Complex) -> None:
        """Take the phase that a beacon has lost since the first as the oscillator's lead."""
        began, first = self._first = self._first or (self.tick, beacon)
        if time := (self.tick - began) * self._grid.symbol_samples / self._grid.fft_size:
            lead = (first * beacon.conj()).sum(1) * np.exp(-2j * np.pi * self._cfo * time)
            more = np.angle(lead) / (2 * np.pi * time)
            self._cfo = self._cfo + more
            self._b = self._b * np.exp(-2j * np.pi * more * self._settled)[:, None]
            self._oscillator = Oscillator(self._cfo, self._grid)

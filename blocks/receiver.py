"""The array's signal path: frame search, demodulator, detectors, and the scoring of the sum."""

import copy
import itertools
from collections import Counter
from collections.abc import Mapping

import attrs
import numpy as np

from ofdmfas.blocks.streams import framed, lagged_output, numerology_of, scored_ticks
from ofdmfas.dsp.framing import BlindFramer, GuidedFramer, lag_for
from ofdmfas.dsp.measurement import ErrorMeter, Measurement
from ofdmfas.dsp.ofdm import combine, demodulation
from ofdmfas.errors import InputError, NotFiniteError, ResultWarning, WiringError, notify
from ofdmfas.model.channel import delay_response
from ofdmfas.model.synchronization import OPENINGS, Preamble
from ofdmfas.numerics.arrays import Array, Complex
from ofdmfas.radio.settings import LONGEST_DELAY
from ofdmfas.runtime import Block, Flowgraph, Spec, frequency_domain, stream, time_domain, tunable
from ofdmfas.runtime.block import LIVE, fixed_in_a_run, keyword
from ofdmfas.theory.effects import Demodulates, Detects
from ofdmfas.theory.rated import ratings_of
from ofdmfas.validation import limits
from ofdmfas.validation.checks import whole

SAMPLED = 64  # ticks, that tell the power of the true sums


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class FrameSearch(Block):
    """Cuts raw samples into symbols at the preambles, and again after samples were lost.

    The output lags. ``offset`` gives for each tick how many samples late it was found.

    Behind a ``PilotInserter`` it knows when preambles were sent, keeps the sender's ticks and
    tags, and fails if the first one does not come. With ``users`` it knows nothing, as on a
    recording: it puts each preamble on a tick that K divides, so that pilots have their owners,
    and tags ticks "preamble", "silent", "call" (ranging), "pilot" or else "data". Either way,
    those before the first preamble that is found are tagged "searching".

    Args:
        max_delay: Behind an inserter: how many samples late the stream may be, or slip at once; by
            default what a ``StartOffset`` upstream declares, and a symbol more. Behind a block that
            declares nothing, and so may hide a delay, it is at least 8,192.
        attempts: Behind an inserter: the preambles to miss at the start before it fails.
        users: K, for a stream that comes from elsewhere.

    Example:
        >>> from ofdmfas import Flowgraph, blocks, flows, random_paths
        >>> source, transmitter = blocks.SymbolSource(), blocks.Transmitter(power=10)
        >>> channel = blocks.FluidChannel(random_paths(7), antennas=4)
        >>> fg, receiver = Flowgraph(), blocks.Receiver(scheme="fpa")
        >>> late, search = blocks.StartOffset(100), blocks.FrameSearch()
        >>> fg.connect(source, transmitter, channel, late, blocks.Noise(), search, receiver)
        >>> fg.connect(source, receiver.reference)
        >>> fg.control(receiver, transmitter, channel)
        >>> flows.run(fg, symbols=300).usable
        True
    """

    max_delay: int | None = keyword(None, whole(0, 2 * limits.START_OFFSET * limits.OVERSAMPLING))
    attempts: int = keyword(OPENINGS, whole(1))
    users: int | None = keyword(None, whole(1, limits.USERS))
    inputs = time_domain("antenna sample")
    outputs = {"output": time_domain("antenna sample"), "offset": stream("")}
    _hidden_delay = LONGEST_DELAY

    def complete(self, flowgraph: Flowgraph) -> None:
        specs = map(flowgraph.spec, flowgraph.upstream(self))
        counts = [len(spec.declarations) for spec in specs if spec.domain == "time"]
        silent = any(after == before for after, before in itertools.pairwise(counts))
        self._hidden_delay = LONGEST_DELAY * silent

    def describe(self, specs: Mapping[str, Spec]) -> tuple[Spec, Spec]:
        spec = specs["input"]
        if self.users is None and "power" not in spec.metadata:
            raise WiringError("put a PilotInserter upstream, or give the number of users")
        lag = lag_for(0 if self.users else self._reach(spec), numerology_of(spec))
        return framed(spec, lag), Spec({}, dtype=int)

    def _reach(self, spec: Spec) -> int:
        rated = ratings_of(spec).tolerances.search_range(numerology_of(spec))
        return max(rated, self._hidden_delay) if self.max_delay is None else self.max_delay

    def start(self) -> None:
        spec = self.specs["input"]
        preamble = Preamble(self.users or len(spec.metadata["power"]), spec.numerology)
        stream = preamble, spec.axes["antenna"], spec.dtype
        self._framer = (
            BlindFramer(*stream)
            if self.users
            else GuidedFramer(*stream, self._reach(spec), attempts=self.attempts)
        )
        self._searched = 0

    def work(self, x: Complex) -> tuple[Array, ...]:
        if not self._framer.locked and not np.isfinite(x).all():
            raise NotFiniteError
        self._framer.feed(np.concatenate(x, axis=1))
        if isinstance(self._framer, GuidedFramer):
            self._framer.expect(self.tick, self.tags["preamble"])
        return lagged_output(self, self._take)

    def _take(self, tick: int, stop: int) -> tuple[Array, ...]:
        samples, offsets, marks = self._framer.take(tick, stop)
        for name, marked in marks.items():
            self.tag(name, marked)
        self._searched = stop
        return samples, offsets

    def close(self) -> None:
        if self._searched and not self._framer.locked:
            notify(f"no signal: no preamble was found in {self._searched:,} ticks", ResultWarning)

    @property
    def locked(self) -> bool:
        """Whether a preamble has been found."""
        return self._framer.locked


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Demodulator(Block):
    r"""Demodulates OFDM: drops the cyclic prefix and takes the unitary DFT.

    $$y_n = \frac{1}{\sqrt{F}} \sum_{i=0}^{F-1} x_i \, e^{-j 2 \pi n i / F}$$

    Guards come out as zero.

    F is N times the oversampling.

    It also undoes the phase slope of the bulk delay that filters upstream have declared.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> x = np.ones((3, 4, 160), complex)
        >>> run_block(blocks.Demodulator(), x, numerology=Numerology()).shape
        (3, 4, 64)
    """

    heavy = True
    inputs = time_domain("* sample")
    outputs = frequency_domain("* subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"]
        grid, (axis, size) = numerology_of(spec), next(iter(spec.axes.items()))
        axes = {axis: size, "subcarrier": grid.subcarriers}
        spec = spec.declare(Demodulates(spec.delay, ratings_of(spec).framed))
        return spec.replace(axes=axes, domain="frequency", sample_rate=None, delay=0)

    def start(self) -> None:
        spec = self.specs["input"]
        grid = spec.numerology
        advance = delay_response(grid.indices, -spec.delay, grid.fft_size)
        self._demodulate = demodulation(grid, (advance * grid.active).astype(spec.dtype))

    def work(self, y: Complex) -> Complex:
        return self._demodulate(y)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class _Detector(Block):
    w: Complex | None = tunable("subcarrier antenna", repr=False)
    coherent = True
    inputs = frequency_domain("antenna subcarrier")
    outputs = frequency_domain("subcarrier")

    def describe(self, specs: Mapping[str, Spec]) -> Spec:
        spec = specs["input"].declare(Detects(self.coherent))
        return spec.replace(axes={"subcarrier": spec.axes["subcarrier"]})

    @property
    def _weights(self) -> Complex:
        if self.w is None:
            raise InputError("w is not set; pass it in, or connect a controller to it")
        return self.w.T


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Combiner(_Detector):
    r"""Combines the antennas on each subcarrier into the estimate of the sum.

    $$s_n = \mathbf{w}_n^H \mathbf{y}_n$$

    Args:
        w: The combiners (N, M). Tunable.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> y = np.array([[[1], [3j]]])  # one tick, two antennas, one subcarrier
        >>> run_block(blocks.Combiner([[1, 1j]]), y).item()
        (4+0j)
    """

    def work(self, y: Complex) -> Complex:
        s = np.zeros((len(y), y.shape[2]), y.dtype)
        combine(y, self._weights.conj().astype(y.dtype, order="C"), s)
        return s


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class EnergyDetector(_Detector):
    r"""Adds up the antennas' energies, in the place of a ``Combiner``. The imaginary part is 0.

    $$s_n = \sum_m |w_{n,m} \, y_{m,n}|^2$$

    Args:
        w: The weights (N, M). Tunable.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.EnergyDetector([[1, 1]]), np.array([[[3], [4j]]])).item()
        (25+0j)
    """

    coherent = False

    def work(self, y: Complex) -> Complex:
        return np.asarray((abs(y * self._weights) ** 2).sum(1), y.dtype)


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class Aggregator(Block):
    r"""Measures the MSE of the estimate s against the sum of the symbols c, and passes s on.

    $$\mathrm{MSE} = \mathrm{mean}_{t,n} \, |s_n - \sum_k c_{k,n}|^2$$

    After an ``EnergyDetector`` the target is sum_k |c[k, n]|^2.
    Only data ticks with the antennas at rest count. Read ``measurement`` during or after a run,
    and ``tag_counts`` for how many ticks bore each tag. A tick tagged "slipped" takes back the data
    since the last preamble.

    Args:
        warmup: The ticks at the start that are not scored.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology, blocks, run_block
        >>> s, c = np.full((9, 64), 2.5 + 0j), np.ones((9, 2, 64), complex)
        >>> _ = run_block(aggregator := blocks.Aggregator(), s, c, numerology=Numerology())
        >>> aggregator.measurement.mse
        0.25
    """

    warmup: int = keyword(0, whole(0), on_setattr=LIVE)
    inputs = {
        "input": frequency_domain("subcarrier"),
        "reference": frequency_domain("user subcarrier"),
    }
    outputs = frequency_domain("subcarrier")

    def start(self) -> None:
        self._meter = ErrorMeter(numerology_of(self.specs["input"]).active)
        self.tag_counts: Counter[str] = Counter()
        self._vouched = copy.deepcopy(self._meter), 0
        self._sums: list[Complex] = []
        self._energies = self.specs["input"].declared(Detects) == Detects(coherent=False)

    def work(self, s: Complex, c: Complex) -> Complex:
        tags, scored = self.tags, scored_ticks(self, self.warmup)
        c = c * c.conj() if self._energies else c
        for name, marks in tags.marks.items():
            self.tag_counts[name] += int(np.count_nonzero(marks))
        if len(self._sums) < SAMPLED:
            self._sums += list(c[scored][: SAMPLED - len(self._sums)].sum(1))
        first = 0
        for index in np.flatnonzero(tags["preamble"] | tags["slipped"]).tolist():
            self._meter.add(self.tick + first, s[first:index], c[first:index], scored[first:index])
            first, later = index, int(tags["data"][index:].sum())
            if tags["slipped"][index]:
                self._meter = self._vouched[0]
                self.tag_counts["data"] = self._vouched[1] + later
            self._vouched = copy.deepcopy(self._meter), self.tag_counts["data"] - later
        self._meter.add(self.tick + first, s[first:], c[first:], scored[first:])
        return s

    @property
    def mse_of_nothing(self) -> float:
        """The MSE that an estimate of 0 would have, by the first ticks that were scored."""
        active = self.specs["input"].numerology.active
        return float((abs(np.array(self._sums)[:, active]) ** 2).mean())

    @property
    def measurement(self) -> Measurement:
        """The MSE so far with its standard error: overall, by subcarrier and over time."""
        return self._meter.measurement()

"""Functions of users' own data, computed through the waveform chain."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Self

import attrs
import numpy as np
from scipy.special import pdtrc

from ofdmfas.errors import InputError, ResultWarning, listed, notify
from ofdmfas.flows.aggregation.counting import Histogram, Quantile
from ofdmfas.flows.aggregation.functions import Function, fit, known_name, quantile_of
from ofdmfas.flows.aggregation.nomographic import Nomographic
from ofdmfas.flows.aggregation.result import Aggregation
from ofdmfas.flows.aggregation.summation import Summation, UnheardError
from ofdmfas.flows.aggregation.task import Spool, Task, holding, vector_file
from ofdmfas.flows.aggregation.transport import FormulaTransport, Transport
from ofdmfas.flows.aggregation.user_data import DataLike, UserData
from ofdmfas.flows.diagnosis import cause_of, diagnose, near_nothing
from ofdmfas.io.radio import AnyRadio
from ofdmfas.model import Design
from ofdmfas.modems import Modem
from ofdmfas.modems.modem import OutOfReachError
from ofdmfas.modems.settings import AggregateKeys, as_modem, name_of
from ofdmfas.numerics.arrays import ArrayLike, Integers, Real
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.radio.shared import SharedRadio
from ofdmfas.runtime.context import generator
from ofdmfas.scenario.draws import PathsLike, Realization, as_channel, is_model, realize
from ofdmfas.scenario.keys import DEFAULTS
from ofdmfas.scenario.loading import ScenarioLike, as_scenario
from ofdmfas.scenario.scenario import Call
from ofdmfas.scenario.wiring import check_medium, realize_for
from ofdmfas.theory.check import NEARLY_NOTHING
from ofdmfas.validation.checks import check_choice, check_whole

TRANSPORTS = {"waveform": Transport, "formula": FormulaTransport}
# What a link by formula leaves out, so that a call names any of them that is stated.
IDEAL = {
    key: DEFAULTS[key] for key in DEFAULTS if key.startswith(("impairments.", "control.feedback_"))
}


def aggregate(
    data: DataLike,
    function: str | Function = "mean",
    *,
    scenario: ScenarioLike = None,
    paths: PathsLike = None,
    radio: AnyRadio | None = None,
    weights: ArrayLike | None = None,
    leave_out: int | str = 0,
    modem: str | Modem | None = None,
    bits: int | None = None,
    value_range: tuple[float, float] | None = None,
    repeats: int | None = None,
    error_rate: float | None = None,
    out: Real | PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Aggregation:
    """Compute a function of the users' vectors over the air, column by column, on a new link.

    Args:
        data: One row for each user: an array, a list of vectors, a ``DataTable``, or a table or
            .npy file.
        function: "sum", "mean", "weighted-mean", "geometric-mean", "norm", "majority", a
            ``Function``, "max", "min", "median", "quantile:0.9" or "histogram".
        scenario: A ``Scenario``, a dict of its keys, or a TOML file; None for the defaults.
        paths: A channel, a channel model, or a file of paths, in place of the scenario's channel.
        radio: A ``Radio`` or ``BurstRadio``, in place of the channel and the noise.
        weights: One for each user, for a weighted mean.
        leave_out: How many of the weakest users to leave out of a mean, or "auto" for as many as
            pays.
        modem: "analog", "energy", "digital" or a ``Modem``. Like the next four, it stands for a key
            of the scenario's section ``aggregate``.
        bits: The bits of a digital value, the rounds of a quantile, or log2 of a histogram's bins.
        value_range: The range that all values are known to lie in, in the data's units.
        repeats: How many times each value is sent.
        error_rate: The share of exact answers that may be wrong.
        out: An array to fill with the estimate, or a .npy or .csv file to write it to.
        overwrite: Whether existing files may be replaced.
        progress: Whether to show a progress bar.

    Returns:
        The estimate beside the exact answer, with its errors and its airtime.

    Example:
        >>> from ofdmfas import flows
        >>> data = [[20.0, 21.0, 19.0], [22.0, 23.0, 25.0]]
        >>> keys = {"snr_db": 40, "control.scheme": "fpa"}
        >>> flows.aggregate(data, "mean", scenario=keys).estimate.round(1)
        array([21., 22., 22.])
    """
    with Link(scenario, paths=paths, radio=radio, modem=modem) as link:
        return link(
            data,
            function,
            weights=weights,
            leave_out=leave_out,
            bits=bits,
            value_range=value_range,
            repeats=repeats,
            error_rate=error_rate,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )


class Link:
    """A closed loop that stays up between aggregations. Call it as you would ``aggregate``.

    The first call fixes the number of users, sounds the channel and places the antennas. Later
    ones go on from where the last stopped. Use it in a ``with`` statement, or ``close`` it.

    With ``method="formula"`` the CSI is perfect and no data goes through the waveform: the sums are
    the linear model's, with drawn noise and interference, and without any impairment.

    Args:
        scenario: A ``Scenario``, a dict of its keys, or a TOML file; None for the defaults.
        paths: A channel, a channel model, or a file of paths, in place of the scenario's channel.
        radio: A ``Radio`` or ``BurstRadio``, in place of the channel and the noise.
        modem: "analog", "energy", "digital" or a ``Modem``; by default the scenario's.
        method: "waveform", or "formula" for speed.

    Example:
        >>> from ofdmfas.flows import Link
        >>> with Link({"control.scheme": "fpa"}) as link:
        ...     first, second = link([[1, 2], [3, 5]]), link([[0, 1], [4, 2]], "sum")
        >>> first.pilot_symbols > 0, second.pilot_symbols
        (True, 0)
    """

    _transport: Transport | None = None  # which runs until the draw or the served users change
    _truth: Realization | None = None
    _design: Design | None = None
    _served: tuple[int, ...] = ()
    _users = _draws = _fadings = _transports = _ticks = 0
    _closed = False

    def __init__(
        self,
        scenario: ScenarioLike = None,
        *,
        paths: PathsLike = None,
        radio: AnyRadio | None = None,
        modem: str | Modem | None = None,
        method: str = "waveform",
    ) -> None:
        check_choice("method", method, tuple(TRANSPORTS))
        self._call = Call(scenario := as_scenario(scenario))
        if method == "formula":
            scenario = scenario.replace(IDEAL, control={"csi": "perfect"})
        self._scenario = scenario = scenario.replace(_stated(modem=modem), run={"warmup": 0})
        if scenario.weights is not None:
            raise InputError("an aggregation takes its own weights (--weights), not the scenario's")
        with self._call.watching():
            self._modem = as_modem(scenario.aggregate.modem)
            self._radio = None if radio is None else SharedRadio(radio)
            self._use(paths)
        self._kind, self._rng = TRANSPORTS[method], self._generator("packing")

    @property
    def design(self) -> Design | None:
        """The positions, b and w that the last call ended with; b has a row a served user."""
        return self._design

    def redraw(self, *, paths: PathsLike = None, keep_geometry: bool = False) -> None:
        """Take a new channel draw, or these ``paths``. The next call sounds and optimizes anew.

        With ``keep_geometry`` only the fading is new: each path keeps its direction, delay and
        power, and each user its path loss.
        """
        self._require_open()
        if keep_geometry and (paths is not None or self._radio):
            raise InputError(
                "keep_geometry redraws this link's own paths; give no others, or radio"
            )
        if paths is None and self._given and not keep_geometry:
            raise InputError(
                "this link was given its channel; give redraw the next one as paths, or set "
                "keep_geometry"
            )
        if paths is not None:
            self._use(paths)
        if keep_geometry and self._truth:
            self._faded(self._truth)  # refuses a channel that cannot
        self._stop()
        self._truth, self._ticks = None, 0
        self._draws += not keep_geometry
        self._fadings = self._fadings + 1 if keep_geometry else 0

    def __call__(
        self,
        data: DataLike,
        function: str | Function = "mean",
        *,
        users: Sequence[int] | None = None,
        weights: ArrayLike | None = None,
        leave_out: int | str = 0,
        bits: int | None = None,
        value_range: tuple[float, float] | None = None,
        repeats: int | None = None,
        error_rate: float | None = None,
        out: Real | PathLike | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> Aggregation:
        """One aggregation. Bad data is refused before anything is sent, and the link stays up.

        ``users`` says whose the rows are, counting from 0. The others stay silent, and the link
        sounds and optimizes for these alone.
        """
        stated = _stated(bits=bits, range=value_range, repeats=repeats, error_rate=error_rate)
        with self._call.watching() as call, ExitStack() as held:
            keys = self._scenario.replace(stated).aggregate
            rows = UserData(data)
            task = _task(rows, function, weights, leave_out, keys)
            held.enter_context(holding(out, task.shape, overwrite=overwrite))
            transport = self._transport_for(task.spread, users)
            kept = np.arange(rows.users)
            everyone = kept if users is None else np.array(users)
            while True:
                summation, spent = Summation(transport, keys, self._rng), _spent(transport)
                try:
                    estimate, exact = _collect(task, summation, out, progress)
                    break
                except UnheardError as silence:  # all goes again, among the others
                    kept = kept[silence.heard]
                    shares = None if weights is None else np.asarray(weights)[kept]
                    task = _task(UserData(data, kept), function, shares, leave_out, keys)
                    transport = self._transport_for(task.spread, everyone[kept].tolist())
            symbols, carried, pilots, fed_back = (_spent(transport) - spent).tolist()
            silent = np.delete(everyone, kept).tolist()
            found = _diagnosis(summation, task, silent, symbols=carried, since=int(spent[0]))
            found |= task.score.figures(summation.check.scatter)
            side_bits = task.side_bits + summation.side_bits
            side = side_bits / self._scenario.control.feedback_rate / summation.subcarriers
            for warning in found.pop("warnings"):
                notify(warning, ResultWarning)
            call.name_unread("this aggregation")  # which only the first call does
        self._call, design = Call(None), transport.loop.design
        self._design = design and attrs.evolve(design, w=design.w * task.gain)
        return Aggregation(
            function=task.name,
            modem=name_of(self._modem),
            estimate=estimate,
            exact=exact,
            edges=task.edges,
            comparison=summation.check.comparison,
            warnings=call.warnings,
            **found,
            symbols=symbols,
            data_symbols=carried,
            pilot_symbols=pilots,
            side_bits=side_bits,
            airtime=symbols + side + fed_back,
            airtime_in_turn=_airtime_in_turn(transport, task),
            travel=transport.loop.channel.travel if transport.loop.channel else 0.0,
            left_out=tuple(sorted(silent + everyone[kept][task.left_out].tolist())),
            columns=rows.headings,
            scenario=transport.scenario.replace(stated),
        )

    def close(self) -> None:
        """Stop the loop."""
        self._closed = True
        try:
            self._stop()
        finally:
            if self._radio:
                self._radio.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this link is closed; make another")

    def _transport_for(self, spread: Real, users: Sequence[int] | None) -> Transport:
        """For data whose rows have this rms: one a user, or one for each of ``users``."""
        self._require_open()
        rows = len(spread)
        count = (
            self._users or self._given or (rows if users is None else self._scenario.channel.users)
        )
        if users is None and rows != count:
            whose = "the paths are for" if self._given else "this link joins"
            raise InputError(
                f"the data has {rows} rows, but {whose} {count} users; give one row a user, or say "
                "in users= whose rows they are"
            )
        served = tuple(range(count)) if users is None else _checked(users, rows, count)
        if self._transport is None or served != self._served:
            truth = self._truth or self._draw(count)
            truth = self._faded(truth) if self._fadings and not self._truth else truth
            ticks = self._ticks + (self._transport.run.symbols if self._transport else 0)
            part = truth.of_users(served, ticks)
            scenario = part.scenario.replace(trial=self._trial("noise", self._transports))
            part = attrs.evolve(part, scenario=scenario)  # with noise that no earlier transport had
            radio = self._radio.for_loop(served, truth.incident.users) if self._radio else None
            transport = self._kind(part, radio, spread, coherent=self._modem.coherent)
            self._stop()
            self._transport, self._truth, self._served = transport, truth, served
            self._users, self._transports, self._ticks = count, self._transports + 1, ticks
        return self._transport

    def _stop(self) -> None:
        if self._transport:
            self._transport.run.close()
        self._transport = None

    def _use(self, paths: PathsLike) -> None:
        scenario, users = self._scenario, self._users
        check_medium(scenario, paths, self._radio.radio if self._radio else None)
        channel = None if is_model(paths) else as_channel(paths, scenario.ofdm, scenario.file)
        given = channel.users if channel else 0
        if given and users and given != users:
            raise InputError(f"the paths are for {given} users, and this link joins {users}")
        self._paths, self._given = channel or paths, given

    def _draw(self, users: int) -> Realization:
        scenario = self._scenario.replace(channel={"users": users})
        first = realize_for(scenario, self._paths, self._radio)
        if not self._draws:
            return first
        # The users keep their oscillators.
        again = realize(scenario.replace(trial=self._trial("draw", self._draws)), self._paths)
        return attrs.evolve(first, incident=again.incident)

    def _faded(self, truth: Realization) -> Realization:
        rng = self._generator(f"fading/{self._draws}/{self._fadings}")
        return attrs.evolve(truth, incident=truth.incident.redrawn(rng))

    def _trial(self, what: str, count: int) -> int:
        """The scenario's at first, and then numbers that no other trial's link has."""
        drawn = self._generator(f"{what}/{count}").integers(2**31)
        return int(drawn) if count else self._scenario.trial

    def _generator(self, name: str) -> np.random.Generator:
        return generator(self._scenario.seed, self._scenario.trial, f"link/{name}")


def _checked(users: Sequence[int], rows: int, count: int) -> tuple[int, ...]:
    if np.ndim(users) != 1 or len(users) != rows:
        raise InputError(f"users must list {rows} users by number, one for each row of the data")
    for user in users:
        check_whole(
            f"each of users (the link joins {count}; see channel.users)", user, 0, count - 1
        )
    if len(set(users)) < rows:
        raise InputError("users lists a user twice")
    return tuple(map(int, users))


def _stated(**given: Any) -> dict[str, Any]:
    return {f"aggregate.{name}": value for name, value in given.items() if value is not None}


def _task(
    rows: UserData,
    function: str | Function,
    weights: ArrayLike | None,
    leave_out: int | str,
    keys: AggregateKeys,
) -> Task:
    function = function if isinstance(function, Function) else known_name(function)
    name = function if isinstance(function, str) else "your own function"
    if leave_out and not name.endswith("mean"):
        raise InputError(f"users can be left out of a mean, not of {name}")
    if weights is not None and name not in ("mean", "weighted-mean"):
        raise InputError(f"weights go with a mean, not with {name}")
    if (share := quantile_of(name)) is not None:
        return Quantile(rows, name, share, keys)
    if name == "histogram":
        return Histogram(rows, keys)
    if keys.bits and not as_modem(keys.modem).integers and not keys.airtime:
        raise InputError("bits go with the digital modem, a quantile or a histogram")
    return Nomographic(rows, fit(function, weights, rows), keys, leave_out)


def _collect(
    task: Task, summation: Summation, out: Real | PathLike | None, progress: bool
) -> tuple[Real, Real]:
    """The estimate and the exact result."""
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(task.rows.columns, "values", shown=progress))
        estimates = Spool(task.shape, stack, out if isinstance(out, np.ndarray) else None)
        exacts = Spool(task.shape, stack)
        writers: list[Callable[[Real], object]] = [estimates.write]
        if not isinstance(out, np.ndarray | None):
            writers.append(stack.enter_context(vector_file(out, task)))
        try:
            for estimate, exact in task.rows.in_place(task.results(summation)):
                exacts.write(exact)
                for write in writers:
                    write(estimate)
                bar.update(len(exact))
        except OutOfReachError:
            summation.call_the_roll(task.spread)
            raise
        summation.call_the_roll(task.spread * ~np.isin(range(task.rows.users), task.left_out))
        return estimates.finish(), exacts.finish()


def _spent(transport: Transport) -> Integers:
    """All symbols so far, those with data, pilots, and those that took b to the users."""
    counts = transport.loop.aggregator.tag_counts
    pilots = counts["pilot"] + counts["reply"] + counts["downlink"] + transport.probed
    fed_back = transport.feedback.symbols if transport.feedback else 0
    return np.array([transport.symbols, transport.carried, pilots, fed_back])


def _airtime_in_turn(transport: Transport, task: Task) -> float | None:
    """The symbols that the users would take one after another, each at its Shannon rate."""
    if not (task.bits and transport.controller):
        return None
    rates = np.log2(1 + transport.forecast().snr).sum(0)
    return float((task.rows.length * task.bits / (rates + 1e-100)).sum())


def _diagnosis(
    summation: Summation, task: Task, silent: list[int], *, symbols: int, since: int
) -> dict[str, Any]:
    """That of the link, with what only the function and the modem know."""
    loop, sums, keys = summation.transport.loop, summation.check.comparison, summation.keys
    found = diagnose(loop, sums, symbols=symbols, nothing=math.inf, since=since)
    found["caveats"] += task.caveats(sums.analytical)
    (wrong, _, count), missed = task.score.wrong, []
    lossy = (feedback := summation.transport.feedback) and feedback.lost
    cause = cause_of(loop) or ("users missed their b" if lossy else "the link is too poor for it")
    if summation.stated_repeats:
        cause += f"; raise aggregate.{'airtime' if keys.airtime else 'repeats'}, or leave it out"
    if task.share is None and wrong and pdtrc(wrong - 1, keys.error_rate * count) < 0.01:
        rate = f"{wrong:,.0f} of {count:,.0f} results are wrong, for a rate of {keys.error_rate:g}"
        missed = [f"{rate}: {cause}"]
    elif task.share and task.share > NEARLY_NOTHING:
        missed = [near_nothing(task.share, cause)]
    lost = [f"user {listed(silent)} fell silent; the {task.name} is of the others"] * bool(silent)
    found["usable"] &= not missed and (not silent or task.name.endswith("mean"))
    found["warnings"] += (*missed, *lost)
    return found

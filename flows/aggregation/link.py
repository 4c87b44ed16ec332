"""Functions of users' own data, computed through the waveform chain."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ofdmfas.errors import InputError, ResultWarning
from ofdmfas.flows.aggregation.air import Air
from ofdmfas.flows.aggregation.functions import Function, fit
from ofdmfas.flows.aggregation.result import Aggregation
from ofdmfas.flows.aggregation.scaling import Scaling, results, survey
from ofdmfas.flows.aggregation.scoring import Score
from ofdmfas.flows.aggregation.selection import check_leave_out, choose_users
from ofdmfas.flows.aggregation.spool import Spool, check_out, vector_file
from ofdmfas.flows.aggregation.user_data import DataLike, UserData
from ofdmfas.flows.simulation.diagnosis import (
    guarded,
    near_nothing,
    radio_faults,
    replaced_transceivers,
)
from ofdmfas.io.radio import AnyRadio
from ofdmfas.link.channels import PathsLike
from ofdmfas.link.modem import AnalogModem, Modem
from ofdmfas.link.transport import Transport
from ofdmfas.link.wiring import medium_of
from ofdmfas.metrics.check import sample_caveats
from ofdmfas.model import Design
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.runtime.context import generator
from ofdmfas.scenario.loading import ScenarioLike, as_scenario


def aggregate(
    data: DataLike,
    function: str | Function = "mean",
    *,
    scenario: ScenarioLike = None,
    paths: PathsLike = None,
    radio: AnyRadio | None = None,
    weights: ArrayLike | None = None,
    leave_out: int | str = 0,
    out: Real | PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Aggregation:
    """Compute a function of the users' vectors over the air, column by column, on a new link.

    data      one row a user: an array, a list of vectors, a ``DataTable``, a table or .npy file
    function  "sum", "mean", "weighted-mean", "geometric-mean", "norm", "majority" or a ``Function``
    paths     (or their file) replace the scenario's random channel
    radio     takes the place of the channel and the noise
    weights   one a user, for a mean
    leave_out  so many of the weakest users from a mean, or "auto" for as many as pays
    out       an array to fill with the estimate, or a .npy or .csv file to write it to

    >>> data = [[20.0, 21.0, 19.0], [22.0, 23.0, 25.0]]
    >>> aggregate(data, "mean", scenario={"snr_db": 40, "control.scheme": "fpa"}).estimate.round(1)
    array([21., 22., 22.])
    """
    with Link(scenario, paths=paths, radio=radio) as link:
        return link(
            data,
            function,
            weights=weights,
            leave_out=leave_out,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )


class Link:
    """A closed loop that stays up between aggregations. Call it as you would ``aggregate``.

    The first call fixes the number of users, sounds the channel and places the antennas. Later
    ones go on from where the last stopped. Use it in a ``with`` statement, or ``close`` it.

    >>> with Link({"control.scheme": "fpa"}) as link:
    ...     first, second = link([[1, 2], [3, 5]]), link([[0, 1], [4, 2]], "sum")
    >>> first.pilot_symbols > 0, second.pilot_symbols
    (True, 0)
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        *,
        paths: PathsLike = None,
        radio: AnyRadio | None = None,
    ) -> None:
        self._scenario = scenario = as_scenario(scenario).replace(run={"warmup": 0})
        self._air, self._closed = Air(scenario, paths, radio), False
        self._design: Design | None = None
        rng = generator(scenario.seed, scenario.trial, "link/packing")
        self._modem: Modem = AnalogModem(scenario.ofdm, rng)

    @property
    def design(self) -> Design | None:
        """The positions, b and w that the last call ended with; b has a row a served user."""
        return self._design

    def redraw(self, *, paths: PathsLike = None) -> None:
        """Take a new fading draw, or these ``paths``. The next call sounds and optimizes anew."""
        self._open_air().redraw(paths)

    def __call__(
        self,
        data: DataLike,
        function: str | Function = "mean",
        *,
        users: Sequence[int] | None = None,
        weights: ArrayLike | None = None,
        leave_out: int | str = 0,
        out: Real | PathLike | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> Aggregation:
        """One aggregation. Bad data is refused before anything is sent, and the link stays up.

        ``users`` says whose the rows are, counting from 0. The others stay silent, and the link
        sounds and optimizes for these alone.
        """
        rows = UserData(data)
        check_out(out, rows.length, overwrite=overwrite)
        scaling = survey(rows, fit(function, weights, rows))
        check_leave_out(leave_out, scaling)
        transport = self._open_air().transport_for(scaling.spread, users)
        score = Score(scaling, rows.length)
        carried = transport.carried
        ticks, tags = transport.run.symbols, Counter(transport.loop.aggregator.tag_counts)
        left_out, factors = choose_users(transport, rows, scaling, leave_out)
        if scaling.scale:
            transport.expect(scaling.spread, factors)
        with ExitStack() as stack:
            bar = stack.enter_context(progress_bar(rows.length, "values", shown=progress))
            estimates = Spool(rows.length, stack, out if isinstance(out, np.ndarray) else None)
            exacts = Spool(rows.length, stack)
            writers: list[Callable[[Real], object]] = [estimates.write]
            if not isinstance(out, np.ndarray | None):
                writers.append(stack.enter_context(vector_file(out, rows.length)))
            for estimate, exact in self._compute(transport, rows, scaling, score):
                exacts.write(exact)
                for write in writers:
                    write(estimate)
                bar.update(len(exact))
            estimate, exact = estimates.finish(), exacts.finish()
        self._design = transport.loop.controller.design
        tags = transport.loop.aggregator.tag_counts - tags
        score.inaccuracy = transport.inaccuracy()
        sums, carried = score.comparison, transport.carried - carried
        useless = near_nothing(transport.loop, sums.measured, score.of_nothing)
        useless += replaced_transceivers(transport.loop) + guarded(transport.loop, ticks)
        useless += radio_faults(transport.loop, ticks)
        for warning in useless:
            warnings.warn(warning, ResultWarning, stacklevel=2)
        return Aggregation(
            function=scaling.recipe.function.name,
            estimate=estimate,
            exact=exact,
            gap=(sums.measured - sums.analytical) / sums.standard_error,
            filter_gap=sums.filter_bias / sums.standard_error,
            allowed_gap=sums.allowance / sums.standard_error,
            warnings=useless,
            caveats=_caveats(transport, score, carried),
            symbols=transport.run.symbols - ticks,
            data_symbols=carried,
            pilot_symbols=tags["pilot"],
            left_out=tuple(int(k if users is None else users[k]) for k in left_out),
            columns=rows.headings,
            scenario=transport.loop.scenario,
            **score.figures(),
        )

    def close(self) -> None:
        """Stop the loop."""
        self._closed = True
        self._air.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open_air(self) -> Air:
        if self._closed:
            raise InputError("this link is closed; make another")
        return self._air

    def _compute(
        self, transport: Transport, rows: UserData, scaling: Scaling, score: Score
    ) -> Iterator[tuple[Real, Real]]:
        """The estimate and the exact result, slice by slice."""
        recipe, grid = scaling.recipe, self._scenario.ofdm
        for start, values in rows.slices(2 * int(grid.active.sum())):
            terms = recipe.pre(values)
            exact = recipe.post(recipe.total(terms))
            if not scaling.scale:  # every user's mean says it all
                yield exact, exact
                continue
            units = scaling.units(terms)
            shares = scaling.normalize(terms, units)
            reception = transport.send(symbols := self._modem.encode(shares))
            if transport.distorts:
                score.add_symbols(symbols, reception)
            (received, bias, filtered, noise), wanted = self._modem.decode(reception), shares.sum(0)
            estimate = results(recipe, scaling.restore(received, units), start)
            score.add_sums(wanted, received - wanted, bias, filtered, noise, units)
            score.add_results(estimate, exact, wanted + bias, noise, units)
            yield estimate, exact


def _caveats(transport: Transport, score: Score, symbols: int) -> tuple[str, ...]:
    if not symbols:
        return ("nothing was sent: each user's vector is constant, so its mean tells all",)
    scenario, sums = transport.loop.scenario, score.comparison
    users, dtype = scenario.channel.users, scenario.run.dtype
    return (
        *medium_of(transport.loop).caveats(transport.loop),
        *sample_caveats(sums.analytical, symbols=symbols, users=users, dtype=dtype),
        *score.caveats(),
        *sums.caveats,
    )

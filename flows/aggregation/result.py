"""What an aggregation found."""

import math
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import printable
from ofdmfas.flows.result import Outcome, finite
from ofdmfas.numerics.arrays import Real
from ofdmfas.output.display import Rows
from ofdmfas.scenario.scenario import Scenario
from ofdmfas.theory.check import Comparison

NOT_FIGURES = {"comparison", *attrs.fields_dict(Outcome)}
SHOWN = 12  # values in the summary


@attrs.frozen(eq=False, kw_only=True)
class Aggregation(Outcome):
    """A function computed over the air. ``print`` it for a summary.

    Attributes:
        function: The name of what was computed.
        estimate: The answer: one value for each column of the data.
        exact: The true answer, for comparison.
        mse_measured: The mean of (estimate - exact)^2, in the data's units squared.
        rms_error: Its square root, which stays in range when the square does not.
        mse_analytical: What that is expected to be over the receiver's noise, for this data and
            channel.
        standard_error: By how much that noise scatters it.
        symbols: The OFDM symbols that this call spent: data, pilots, and waits for antennas.
        data_symbols: Those of ``symbols`` that carried data.
        pilot_symbols: Those that carried pilots.
        columns: The data's headings, if it had any.
        scenario: The keys in force.
        left_out: The users, from 0, for whom the others stood in; the errors include that bias.
        modem: The modem's name.
        edges: The edges of a histogram's bins; its estimate is (columns, bins).
        error_rate: The share of votes, integer sums, quantiles or counts that the link made wrong.
        error_rate_analytical: What that share is expected to be.
        side_bits: The bits that went over the control link.
        airtime: In OFDM symbols: ``symbols``, and those bits and any rounded or lossy b at
            ``control.feedback_rate``.
        airtime_in_turn: For quantized values: the data symbols that the users would take one after
            another, at capacity.
        travel: The wavelengths that the antennas have gone since the link last sounded.
        caveats: Why the formula need not apply. With any, the check is not enforced.
        warnings: All that the call warned of.
        usable: False where the answer is about as bad as sending nothing, or misses the accuracy
            that was asked for.
        comparison: The figures behind the MSE check's ``verdict``.

    Example:
        >>> from ofdmfas import flows
        >>> keys = {"snr_db": 30, "control.scheme": "fpa"}
        >>> mean = flows.aggregate([[20, 21], [22, 25]], scenario=keys)
        >>> mean.exact.tolist(), mean.rms_error < 0.1, mean.usable
        ([21.0, 23.0], True, True)
    """

    _headline = ("function", "estimate", "rms_error", "verdict", "usable")

    comparison: Comparison = attrs.field(repr=False)
    function: str
    estimate: Real
    exact: Real
    mse_measured: float
    rms_error: float
    mse_analytical: float
    standard_error: float
    symbols: int
    data_symbols: int
    pilot_symbols: int
    columns: tuple[str, ...] | None = attrs.field(repr=False)
    scenario: Scenario = attrs.field(repr=False)
    left_out: tuple[int, ...] = ()
    modem: str = "analog"
    edges: Real | None = attrs.field(default=None, repr=False)
    error_rate: float | None = None
    error_rate_analytical: float | None = None
    side_bits: int = 0
    airtime: float = attrs.Factory(lambda self: self.symbols, takes_self=True)
    airtime_in_turn: float | None = None
    travel: float = 0.0

    @property
    def data_share(self) -> float:
        """The share of the airtime that carried data."""
        return self.data_symbols / self.airtime

    @property
    def gap(self) -> float:
        """The underlying sum's measured less its analytical MSE, in standard errors."""
        comparison = self.comparison
        return (comparison.measured - comparison.analytical) / comparison.standard_error

    @property
    def filter_gap(self) -> float:
        """How much of ``gap`` the channel's finite delay filter accounts for."""
        return self.comparison.filter_bias / self.comparison.standard_error

    @property
    def allowed_gap(self) -> float:
        """How much more the check allows, for terms that are approximations."""
        return self.comparison.allowance / self.comparison.standard_error

    @property
    def wrong_gap(self) -> float:
        """The digital modem's wrong sums less those expected, in standard errors."""
        return self.comparison.count_gap

    def as_dict(self) -> dict[str, Any]:
        """Return it as a dict, ready for JSON. A figure too large for a float is None."""
        own = [name for name in attrs.fields_dict(Aggregation) if name not in NOT_FIGURES]
        names = [*own, "gap", "filter_gap", "allowed_gap", "wrong_gap"]
        fields = {name: _plain(getattr(self, name)) for name in names}
        return super().as_dict() | {"users": self.scenario.channel.users} | fields

    def _tables(self) -> list[Rows]:
        users, length = self.scenario.channel.users, len(self.estimate)
        gap = f": the sum's MSE is {self.gap:+.1f} standard errors from the formula's"
        if abs(self.filter_gap) > 1:
            gap += f", {self.filter_gap:+.1f} of them from the delay filter"
        if 1 < self.allowed_gap < math.inf:
            gap += f", whose approximations allow for {self.allowed_gap:.1f}"
        if abs(self.wrong_gap) > 2:
            gap += f"; the count of wrong sums is {self.wrong_gap:+.1f} from it"
        wrong = f"{self.error_rate or 0:.3%}, analytical {self.error_rate_analytical or 0:.3%}"
        airtime = f"{self.airtime:,.1f} symbols, with {self.side_bits:,} bits of side information"
        if self.airtime_in_turn is not None:
            airtime += f"; the users in turn would take {self.airtime_in_turn:,.1f} for data"
        spent = f"{self.symbols:,} ({self.data_symbols:,} data, {self.pilot_symbols:,} pilot)"
        rows = [
            ("function", self.function),
            ("modem", self.modem),
            ("users x values", f"{users:,} x {length:,}"),
            *[("left out", f"users {', '.join(map(str, self.left_out))}")] * bool(self.left_out),
            ("RMS error", f"{self.rms_error:.5g}"),
            ("measured MSE", f"{self.mse_measured:.5g} +- {self.standard_error:.2g}"),
            ("analytical MSE", f"{self.mse_analytical:.5g}"),
            *[("wrong", wrong)] * (self.error_rate is not None),
            ("check", self.verdict + (gap if self.symbols else "")),
            *(("  because", caveat) for caveat in self.caveats),
            ("symbols", spent),
            ("airtime", airtime),
            *self._remarks(),
        ]
        return [self._values(), rows]

    def _picture(self) -> Any:
        from ofdmfas.flows import plots  # which import this module

        return plots.estimate_against_truth(self.estimate, self.exact)

    def _values(self) -> Rows:
        shown = SHOWN if self.edges is None else min(len(self.edges) - 1, 3 * SHOWN)
        estimate, exact = (values.ravel()[:shown] for values in (self.estimate, self.exact))
        # Enough digits to show the error, also on top of a large offset.
        ratio = float(np.nan_to_num(abs(exact)).max()) / self.rms_error if self.rms_error else 1e7
        digits = int(np.clip(math.log10(max(ratio, 1)) + 3, 6, 17))
        rows = [("column", "estimate", "exact")]
        for index, (ours, true) in enumerate(zip(estimate, exact, strict=True)):
            rows.append((self._heading(index), f"{ours:.{digits}g}", f"{true:.{digits}g}"))
        if more := self.estimate.size - len(estimate):
            rows.append(("...", f"and {more:,} more", ""))
        return rows

    def _heading(self, index: int) -> str:
        column, place = (index, 0) if self.edges is None else divmod(index, len(self.edges) - 1)
        name = " ".join(printable(self.columns[column]).split()) if self.columns else str(column)
        return name if self.edges is None else f"{name}, from {self.edges[place]:.4g}"


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario):
        return value.as_dict()
    if isinstance(value, np.ndarray | tuple):
        array = np.asarray(value)
        gaps = array.dtype.kind == "f" and np.isnan(array).any()
        return (np.where(np.isnan(array), np.array(None), array) if gaps else array).tolist()
    return finite(value)

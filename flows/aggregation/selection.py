"""What correlated data changes in a design: users that can be left out, and a sum that cancels."""

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.flows.aggregation.nomographic import Nomographic
from ofdmfas.flows.aggregation.scaling import Scaling
from ofdmfas.flows.aggregation.task import Task
from ofdmfas.flows.aggregation.user_data import UserData
from ofdmfas.link.transport import Transport
from ofdmfas.model.design import alignment, noise_power
from ofdmfas.model.power import power_limit
from ofdmfas.model.problem import active_covariance
from ofdmfas.modems import AnalogModem, Modem
from ofdmfas.numerics.arrays import Integers, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize import fit_transceivers
from ofdmfas.validation.checks import check_whole

WORTHWHILE = 0.95
COUNTS, SUBCARRIERS = 16, 32  # that are tried, at most


def check_leave_out(leave_out: int | str, task: Task, modem: Modem) -> None:
    if leave_out and not (isinstance(task, Nomographic) and task.scaling.recipe.averages):
        raise InputError(f"users can be left out of a mean, not of {task.name}")
    if leave_out and type(modem) is not AnalogModem:
        raise InputError("only the analog modem can leave users out")
    if leave_out != "auto":
        most = np.count_nonzero(task.scaling.recipe.weights) if isinstance(task, Nomographic) else 1
        check_whole('leave_out, unless it is "auto",', leave_out, 0, int(most) - 1)


def choose_users(
    transport: Transport, rows: UserData, scaling: Scaling, leave_out: int | str
) -> tuple[Integers, Real]:
    """The rows to leave out, by the CSI, and the factor (K,) on each user's share.

    "auto" takes the count of least predicted error, which the users' covariance decides. Where
    the shares cancel, all factors shrink as a Wiener filter would have them.
    """
    if not (scaling.scale and (leave_out or (scaling.cancels and transport.weighs))):
        return np.zeros(0, int), np.ones(rows.users)
    problem, r = transport.sounded()
    grid, shares, spread = problem.numerology, scaling.recipe.weights, scaling.spread
    some = np.s_[:: -(-int(grid.active.sum()) // SUBCARRIERS)]
    h, noise = problem.channel.response(r, grid)[grid.active][some], active_covariance(problem, r)
    noise = None if noise is None else noise[some]
    limit = power_limit(problem.limit, grid.indices[grid.active][some])
    counted = np.flatnonzero(shares)
    strength = problem.power * (abs(h) ** 2).mean((0, 1)) / np.maximum(spread, 1e-100) ** 2
    weakest = counted[np.argsort(strength[counted])]

    def factors(count: int) -> Real:
        kept = ~np.isin(np.arange(len(shares)), weakest[:count])
        return np.asarray(kept * shares.sum() / (shares @ kept))

    def predicted(count: int) -> tuple[float, float]:
        """The error, and the common factor that gives it."""
        if not (wanted := spread * factors(count)).any():
            return np.inf, 1.0
        b, w = fit_transceivers(
            h, problem.power, restarts=8, limit=limit, weights=wanted, noise_covariance=noise
        )
        e = alignment(h, b, w) / np.where(spread, spread, np.inf)
        power = (((e @ covariance) * e.conj()).real.sum(1) + noise_power(w, noise)).mean()
        wanted_part = (e @ covariance).real.sum(1).mean()
        shrink = float(np.clip(wanted_part / (power or 1), 1e-6, 1))
        shrink = shrink if shrink < WORTHWHILE else 1.0
        return shrink**2 * power - 2 * shrink * wanted_part + covariance.sum(), shrink

    covariance = _covariance(rows, scaling)
    tried = np.unique(np.linspace(0, len(counted) - 1, COUNTS).astype(int)).tolist()
    with one_blas_thread():
        found = {
            count: predicted(count)
            for count in (tried if leave_out == "auto" else [int(leave_out)])
        }
    count = min(found, key=found.__getitem__)
    return np.sort(weakest[:count]), found[count][1] * factors(count)


def _covariance(rows: UserData, scaling: Scaling) -> Real:
    """(K, K), of the normalized shares."""
    total = np.zeros((rows.users, rows.users))
    for _, values in rows.slices():
        terms = scaling.recipe.pre(values)
        shares = scaling.normalize(terms, scaling.units(terms))
        total += shares @ shares.T
    return total / rows.length

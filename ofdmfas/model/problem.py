"""The design problem that every scheme solves."""

from collections.abc import Callable

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.aperture import Aperture, check_aperture
from ofdmfas.model.channel import Channel, as_positions, box_of, check_antennas, check_channel
from ofdmfas.model.design import (
    Design,
    WithoutDefaults,
    channel_for,
    checked_weights,
    subcarrier_mse,
    symbol_covariance,
)
from ofdmfas.model.interference import (
    Interference,
    NoiseCovariance,
    checked_covariance,
    covariance_at,
)
from ofdmfas.model.numerology import A_NUMEROLOGY, Numerology
from ofdmfas.model.paths import Paths
from ofdmfas.model.ports import Ports, ports_of
from ofdmfas.model.power import PowerLimit, is_built_in, power_limit
from ofdmfas.model.region import Region, is_rectangle
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_whole, non_negative_per_user


@attrs.frozen(init=False, eq=False, getstate_setstate=False)
class Problem(WithoutDefaults):
    r"""A design problem: minimize the MSE over the precoders b, the combiners w and the positions.

    Schemes minimize ``objective``, which is ``mse`` plus ``penalty(design)``. Here a stands for the
    ``weights``, R for the ``covariance``, C for the ``noise_covariance`` and u for the
    ``uncertainty``.

    $$
    \mathrm{MSE} = \mathrm{mean}_n \left( \mathbf{d}_n^T \mathbf{R} \, \mathbf{d}_n^* +
    \mathbf{w}_n^H \mathbf{C}_n \mathbf{w}_n \, (1 + \sum_k u_k R_{k,k} |b_{k,n}|^2) \right)
    $$

    $$d_{n,k} = \mathbf{w}_n^H \mathbf{h}_{n,k} \, b_{k,n} - a_k$$

    Args:
        paths: Any ``Channel``. It is kept as ``channel``.
        power: The limit P against unit noise, linear: one number, or one a user.
        antennas: The number of antennas M.
        region: Any ``Aperture``; by default a scan's points, or else ``Region()``.
        numerology: The OFDM grid; by default ``Numerology()``.
        limit: What P bounds: |b|^2 on each "subcarrier", its mean over the active ones ("total"),
            or what a ``PowerLimit`` says.
        weights: (K,): the receiver wants the sum of these times the symbols. By default all are 1.
        noise_covariance: Across the antennas: an ``Interference``, an array (M, M) or (N, M, M), or
            a function of positions that gives one, also for fewer antennas.
        covariance: (K, K), of the users' symbols. It is kept as ``symbol_covariance``.
        uncertainty: The variance of the error in an entry of h: one number, or one a user.
        penalty: A function of a ``Design``, added to the MSE that schemes minimize.

    Example:
        >>> from ofdmfas import Problem, Region, random_paths
        >>> from ofdmfas.optimize import design_at
        >>> problem = Problem(random_paths(0, users=3), power=100, antennas=2, region=Region(2))
        >>> round(problem.mse(design_at(problem, [[-1, 0], [1, 0]])), 2)
        0.03
    """

    channel: Channel = attrs.field(alias="paths")
    power: Real
    antennas: int
    region: Aperture
    numerology: Numerology
    limit: PowerLimit
    weights: Real
    noise_covariance: NoiseCovariance | None
    symbol_covariance: Complex | None = attrs.field(default=None, alias="covariance")
    uncertainty: Real | None = None
    penalty: Callable[[Design], float] | None = None

    def __init__(
        self,
        paths: Channel,
        *,
        power: ArrayLike = 10.0,
        antennas: int = 4,
        region: Aperture | None = None,
        numerology: Numerology | None = None,
        limit: str | PowerLimit = "subcarrier",
        weights: ArrayLike | None = None,
        noise_covariance: NoiseCovariance | None = None,
        covariance: ArrayLike | None = None,
        uncertainty: ArrayLike | None = None,
        penalty: Callable[[Design], float] | None = None,
    ) -> None:
        check_channel("paths", paths)
        region = (ports_of(paths) or Region()) if region is None else region
        numerology = numerology or Numerology()
        check_aperture("region", region)
        check_kind("numerology", numerology, Numerology, A_NUMEROLOGY)
        check_whole("antennas", antennas, 1, limits.ANTENNAS)
        check_antennas(paths, antennas)
        if not (penalty is None or callable(penalty)):
            raise InputError(f"penalty must be a function of a Design, got {penalty!r:.80}")
        users, noise = paths.users, noise_covariance
        limits.check_elements(subcarriers=numerology.subcarriers, antennas=antennas, users=users)
        error = 0 if uncertainty is None else uncertainty
        error = non_negative_per_user("uncertainty", error, users)
        own = symbol_covariance(covariance, users), error if error.any() else None, penalty
        powers = non_negative_per_user("power", power, users)
        bound = power_limit(limit, numerology.indices[numerology.active])
        wanted = checked_weights(weights, users)
        if not (callable(noise) or isinstance(noise, Interference | None)):
            noise = checked_covariance(noise, numerology.subcarriers, antennas)
        self.__attrs_init__(paths, powers, antennas, region, numerology, bound, wanted, noise, *own)

    @property
    def paths(self) -> Paths:
        """The channel as plane waves. One that is made of something else refuses."""
        paths: Paths = self.channel.as_paths()
        return paths

    @one_blas_thread()
    def mse(self, design: Design) -> float:
        """The analytical MSE of a design on this channel, without the penalty."""
        h = channel_for(design, self.channel, self.numerology)
        terms = self.covariance(design.positions), self.weights, self.symbol_covariance
        errors = subcarrier_mse(h, design.b, design.w, *terms, self.uncertainty)
        return float(errors[self.numerology.active].mean())

    def objective(self, design: Design) -> float:
        """What schemes minimize: the MSE plus the penalty."""
        return self.mse(design) + penalty_of(self, design)

    def covariance(self, positions: ArrayLike) -> Complex | None:
        """The covariance (N, M, M) of noise and interference at these positions; None if white."""
        if self.noise_covariance is None:
            return None
        return covariance_at(self.noise_covariance, as_positions(positions), self.numerology)

    def check(self, design: Design, *, aperture: Aperture | None = None) -> None:
        """Raise InputError unless the design has the right shapes and keeps every constraint.

        ``aperture`` takes the place of the region.
        """
        users, subcarriers = self.channel.users, self.numerology.subcarriers
        if design.b.shape != (users, subcarriers) or len(design.positions) != self.antennas:
            raise InputError(
                f"the design must be for {users} users, {subcarriers} subcarriers and "
                f"{self.antennas} antennas; its b is {design.b.shape} and its w {design.w.shape}"
            )
        if not (aperture or self.region).allows(design.positions):
            where = self.region if is_rectangle(self.region) else "the aperture"
            where = "the ports" if isinstance(self.region, Ports) else where
            where = "the aperture that the scheme stands on" if aperture else where
            raise InputError(f"the design's positions leave {where} or stand too close")
        box = box_of(self.channel)
        values = box.vector(design.variables)
        for name, over in box.named(abs(values - values.clip(box.low, box.high))).items():
            if (over > 1e-9).any():
                raise InputError(f"the design's {name} is out of bounds, by {over.max():g}")
        b, active = design.b.T / np.sqrt(np.maximum(self.power, 1e-100)), self.numerology.active
        # Guards are never sent, but what they hold must be no larger than what may be.
        whole = self.limit.usage(b).max() if is_built_in(self.limit) else 0.0
        if max(self.limit.usage(b[active]).max(), whole) > 1 + 1e-9:
            raise InputError("the design's b is over the power limit")


def penalty_of(problem: Problem, design: Design) -> float:
    """The problem's penalty on a design, refused unless it is a number; 0 if there is none."""
    value = np.asarray(problem.penalty(design) if problem.penalty else 0.0)
    if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value):
        raise InputError(
            f"the penalty must return one finite real number, but gave {value!s:.80} for antennas "
            f"at {design.positions.round(3).tolist()!s:.200}"
        )
    return float(value.item())


def own_terms(problem: Problem) -> str:
    """In words, what a problem has besides the paper's MSE over b, w and positions; or nothing."""
    terms = {
        "a covariance": problem.symbol_covariance,
        "an uncertainty": problem.uncertainty,
        "a penalty": problem.penalty,
        f"variables ({', '.join(problem.channel.variables)})": problem.channel.variables or None,
    }
    return " and ".join(name for name, term in terms.items() if term is not None)


def active_covariance(problem: Problem, positions: ArrayLike) -> Complex | None:
    """Its ``covariance`` on the active subcarriers."""
    whole = problem.covariance(positions)
    return None if whole is None else whole[problem.numerology.active]

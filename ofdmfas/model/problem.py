"""The design problem that every scheme solves, its designs, and the MSE that they give."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.model.aperture import Aperture, check_aperture
from ofdmfas.model.channel import Channel, as_positions, box_of, check_antennas, check_channel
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
from ofdmfas.model.variables import NO_VARIABLES, Values
from ofdmfas.numerics.arrays import ArrayLike, Complex, Real
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.output.display import Brief
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_kind, check_whole, finite_array, non_negative_per_user


class WithoutDefaults(Brief):
    """Pickles an attrs class without the fields at their defaults, so new ones change no digest."""

    __slots__ = ()

    def __getstate__(self) -> dict[str, Any]:
        fields = attrs.fields(type(self))  # type: ignore[arg-type]
        return {f.name: value for f in fields if (value := getattr(self, f.name)) is not f.default}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in attrs.fields(type(self)):  # type: ignore[arg-type]
            object.__setattr__(self, field.name, state.get(field.name, field.default))


@attrs.frozen(init=False, eq=False, getstate_setstate=False)
class Design(WithoutDefaults):
    """What a scheme chooses: the antennas' positions, the precoders and the combiners.

    Subcarriers are in FFT order, with zeros on guards.

    Args:
        positions: (M, 2), in wavelengths.
        b: The precoders (K, N), as amplitudes against unit noise.
        w: The combiners (N, M), applied as w^H.
        variables: The values of the channel's variables, by name. One that is left out stands in
            the middle of its range.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Design
        >>> design = Design(positions=[[0, 0]], b=np.ones((2, 64)), w=np.full((64, 1), 0.5))
        >>> design.b.shape
        (2, 64)
    """

    positions: Real
    b: Complex
    w: Complex
    variables: Values = NO_VARIABLES

    def __init__(
        self,
        *,
        positions: ArrayLike,
        b: ArrayLike,
        w: ArrayLike,
        variables: Mapping[str, ArrayLike] = NO_VARIABLES,
    ) -> None:
        check_kind("variables", variables, Mapping, "a dict of arrays by name")
        values = {name: finite_array(name, value) for name, value in variables.items()}
        pair = finite_array("b", b, complex), finite_array("w", w, complex)
        self.__attrs_init__(as_positions(positions), *pair, values or NO_VARIABLES)
        if self.b.ndim != 2 or self.w.shape != (self.b.shape[1], len(self.positions)):
            raise InputError(
                "b must be (users, subcarriers) and w (subcarriers, antennas); got "
                f"{self.b.shape} and {self.w.shape} for {len(self.positions)} antennas"
            )


def moved(design: Design, positions: Real, variables: Values) -> Design:
    """The same b and w at other positions and variables, unchecked and so quick."""
    other: Any = object.__new__(Design)
    other.__attrs_init__(positions, design.b, design.w, variables)
    return cast(Design, other)


def alignment(h: Complex, b: Complex, w: Complex) -> Complex:
    """e[n, k] = w_n^H h[n, :, k] b[k, n]: the weight with which user k reaches the sum."""
    e: Complex = (w.conj()[:, None] @ h)[:, 0] * b.T
    return e


def subcarrier_mse(
    h: Complex,
    b: Complex,
    w: Complex,
    noise: Complex | float | None = 1.0,
    weights: Real | float = 1.0,
    covariance: Complex | None = None,
    uncertainty: Real | None = None,
) -> Real:
    """The MSE (n,) on h (n, M, K). With d_n[k] = e[n, k] - weights[k], it is

    d_n^T R conj(d_n) + w_n^H C_n w_n (1 + sum_k uncertainty[k] R[k, k] |b[k, n]|^2).
    """
    d, added = alignment(h, b, w) - weights, noise_power(w, noise)
    if uncertainty is not None:
        added = added * (1 + (uncertainty * variances(covariance)) @ abs(b) ** 2)
    return np.asarray((correlated(d, covariance) * d.conj()).real.sum(1) + added)


def correlated(d: Complex, covariance: Complex | None) -> Complex:
    """d^T R for each row of d (n, K). R is (K, K) or (n, K, K); None is the identity."""
    if covariance is None:
        return d
    return d @ covariance if covariance.ndim == 2 else (d[:, None] @ covariance)[:, 0]


def variances(covariance: Complex | None) -> Real | float:
    """The power of each user's symbols."""
    return 1.0 if covariance is None else np.maximum(covariance.diagonal().real, 0)


def symbol_covariance(given: ArrayLike | None, users: int, *subcarriers: int) -> Complex | None:
    """R, refused unless it is a covariance of the users' symbols, or one for each subcarrier."""
    if given is None:
        return None
    matrix = finite_array("covariance", given, complex)
    if matrix.shape not in ((users, users), (*subcarriers, users, users)):
        raise InputError(f"covariance must be {users} by {users}, got shape {matrix.shape}")
    rounding = 1e-6 * abs(matrix).max()
    if abs(matrix - matrix.conj().swapaxes(-1, -2)).max() > rounding:
        raise InputError("covariance must be Hermitian: R[j, k] = conj(R[k, j])")
    if (least := np.linalg.eigvalsh(matrix).min()) < -users * rounding:
        raise InputError(
            f"covariance must be positive semidefinite, but has the eigenvalue {least:.3g}"
        )
    return matrix


def noise_power(w: Complex, noise: Complex | float | None) -> Real:
    """Behind w (n, M), of a covariance (n, M, M), or of a variance. None stands for 1."""
    if isinstance(noise, np.ndarray) and noise.ndim:
        return np.asarray((w.conj() * (noise @ w[..., None])[..., 0]).real.sum(1))
    return np.asarray((1.0 if noise is None else noise) * (abs(w) ** 2).sum(1), float)


def checked_weights(weights: ArrayLike | None, users: int) -> Real:
    """One for each user; by default 1."""
    if weights is None:
        return np.ones(users)
    values = finite_array("weights", weights)
    if values.shape != (users,) or not values.any():
        raise InputError(
            f"weights must be {users} numbers, one a user and not all 0; got {weights!r:.80}"
        )
    return values


@one_blas_thread()
def mse(
    paths: Channel, design: Design, numerology: Numerology, *, covariance: ArrayLike | None = None
) -> float:
    r"""Compute the analytical MSE of the sum under unit noise, over the active subcarriers.

    $$
    \mathrm{MSE} = \mathrm{mean}_n \left( \mathbf{d}_n^T \mathbf{R} \, \mathbf{d}_n^* +
    |\mathbf{w}_n|^2 \right), \quad d_{n,k} = \mathbf{w}_n^H \mathbf{h}_{n,k} \, b_{k,n} - 1
    $$

    Args:
        paths: The channel.
        design: The positions, b and w.
        numerology: The OFDM grid.
        covariance: R[j, k] = E c_j conj(c_k) of the users' symbols, (K, K) or (N, K, K). By default
            it is the identity, as in the paper.

    Returns:
        The MSE, in units of one symbol's power. Sending nothing gives K.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Design, Numerology, Paths, mse
        >>> wave = Paths(gain=[[1]], delay=0, direction=[[[0, 0]]])
        >>> design = Design(positions=[[0, 0]], b=np.full((1, 64), 2), w=np.full((64, 1), 0.5))
        >>> mse(wave, design, Numerology())  # aligned exactly, so only the noise |w|^2 is left
        0.25
    """
    check_channel("paths", paths)
    h = channel_for(design, paths, numerology)
    matrix = symbol_covariance(covariance, paths.users, numerology.subcarriers)
    return float(subcarrier_mse(h, design.b, design.w, covariance=matrix)[numerology.active].mean())


def channel_for(design: Design, paths: Channel, numerology: Numerology) -> Complex:
    """h (N, M, K) at its positions. One that is made for other sizes is refused."""
    check_kind("design", design, Design, "a Design, such as solution.design")
    if design.b.shape != (expected := (paths.users, numerology.subcarriers)):
        raise InputError(f"b must be (users, subcarriers) = {expected}, got {design.b.shape}")
    return paths.response(design.positions, numerology, **design.variables)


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

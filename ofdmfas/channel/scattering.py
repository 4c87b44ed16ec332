"""Rays from scatterers far and near, and the models that draw them: CDL, isotropic, the paper's.

The tables in tr38901/ are 3GPP's figures: tables 7.7.1-1 to 7.7.1-5 and 7.5-3 of TR 38.901, as read
from Sionna 2.2.0, NeoRadium 0.5.3 and HermesPy 1.6.0, which agree on every cell.
"""

import functools
import math
from importlib import resources
from typing import Any, Protocol, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError, ModelWarning, notify
from ofdmfas.model import Numerology, Paths
from ofdmfas.model.channel import Channel
from ofdmfas.model.paths import filled
from ofdmfas.numerics.arrays import Array, ArrayLike, Complex, Real
from ofdmfas.validation import limits
from ofdmfas.validation.checks import check_number, check_whole, number, one_of
from ofdmfas.validation.settings import Reach, setting


@attrs.frozen(init=False, eq=False)
class Arrivals(Paths):
    """``azimuth`` (K, L) is that of each path's source, in radians from the array's boresight.

    It grows counter-clockwise as seen from above, and is None where it is not known.
    """

    azimuth: Real | None = None

    def __init__(self, *, azimuth: ArrayLike | None = None, **paths: Any) -> None:
        super().__init__(**paths)
        known = None if azimuth is None else filled("azimuth", azimuth, self.gain.shape)
        object.__setattr__(self, "azimuth", known)

    @classmethod
    def traced(cls, *, zenith: Real, azimuth: Real, **paths: Any) -> Self:
        """From a ray tracer's angles towards the source, for an array that faces its +y."""
        theta, phi = np.pi - zenith, azimuth + np.pi
        direction = np.stack([np.sin(theta) * np.cos(phi), np.cos(theta)], axis=-1)
        return cls(direction=direction, azimuth=bearing(zenith, azimuth - np.pi / 2), **paths)


def bearing(zenith: Real, azimuth: Real) -> Real:
    """The azimuth within +-pi, turned round where the zenith has gone over a pole."""
    side = np.where(np.sin(zenith) < 0, -1, 1)
    return np.asarray(np.arctan2(side * np.sin(azimuth), side * np.cos(azimuth)))


FARTHEST = 1e15  # wavelengths; as good as plane


@attrs.frozen(init=False, eq=False)
class NearField(Arrivals):
    r"""``Paths`` with spherical wavefronts, from scatterers near the array.

    A path of direction u, whose last scatterer is d from the origin, reaches position r with the
    factor

    $$
    \frac{d}{d_r} \, e^{-j 2 \pi (d_r - d)}, \quad d_r^2 = d^2 + 2 d \, \mathbf{r} \cdot \mathbf{u}
    + |\mathbf{r}|^2
    $$

    Args:
        distance: d, (K, L), in wavelengths.
        **paths: The keywords of ``Paths``.

    Example:
        >>> import numpy as np
        >>> from ofdmfas.channel import NearField
        >>> wave = NearField(distance=4, gain=[[1]], delay=0, direction=[[[0, 0]]])
        >>> round(abs(wave.gains(np.array([[3.0, 0]])).item()), 3)  # 4 / 5
        0.8
    """

    distance: Real = attrs.field(default=None)

    def __init__(self, *, distance: ArrayLike, **paths: Any) -> None:
        super().__init__(**paths)
        far = filled("distance", np.minimum(distance, FARTHEST), self.gain.shape)
        if far.min() <= 0:
            raise InputError(f"a scatterer's distance must be positive, got {far.min():g}")
        object.__setattr__(self, "distance", far)

    @classmethod
    def of(cls, paths: Paths, distance: ArrayLike) -> "NearField":
        """The same paths, from that far: one number, or one a path."""
        return cls(**attrs.asdict(paths, recurse=False) | {"distance": distance})

    def gains(self, positions: Real, time: float = 0.0) -> Complex:
        """Each path's gain at each antenna, (M, K, L)."""
        d, squares = self.distance, (positions**2).sum(1)[:, None, None]
        excess = 2 * d * np.inner(positions, self.direction) + squares
        reach = np.sqrt(np.maximum(d**2 + excess, 1e-12))
        turns = self.doppler * time - excess / (reach + d)  # d_r - d, without the cancellation
        return np.asarray(self.gain * d / reach * np.exp(2j * np.pi * turns))


class ChannelModel(Protocol):
    """The protocol for a function that draws a channel, and the same one for the same ``rng``.

    Example:
        >>> from ofdmfas import flows, random_paths
        >>> def two_paths(rng, *, users, numerology):
        ...     return random_paths(rng, users=users, paths=2)
        >>> flows.problem({"channel.model": two_paths}).channel.gain.shape
        (5, 2)
    """

    def __call__(
        self, rng: np.random.Generator, *, users: int, numerology: Numerology
    ) -> Channel: ...


@attrs.frozen(kw_only=True)
class Scattering:
    """The settings of a model with many rays."""

    delay_spread_ns: float = setting(
        30.0,
        number(0, 1e9),
        "The RMS delay spread of the CDL and isotropic models",
        label="Delay spread (ns)",
        models=("standard",),
    )
    doppler: float = setting(
        0.0,
        number(0, 0.5),
        "The largest Doppler shift of a path, in subcarrier spacings",
        label="Doppler (subcarrier spacings)",
        reach=Reach.SIMULATION,
    )

    def _spread(self, numerology: Numerology) -> float:
        """The delay spread in samples of 1 / bandwidth."""
        if 0 < self.delay_spread_ns < 1e-3:
            notify(
                f"delay_spread_ns = {self.delay_spread_ns:g} looks like seconds, and gives a flat "
                f"channel; write {self.delay_spread_ns * 1e9:g} for nanoseconds, or 0",
                ModelWarning,
            )
        return self.delay_spread_ns * 1e-9 * numerology.bandwidth_hz

    @staticmethod
    def _streams(rng: np.random.Generator | int, users: int) -> list[np.random.Generator]:
        """A generator for each user, so that adding users leaves the others' rays alone."""
        check_whole("users", users, 1, limits.USERS)
        seeds = np.random.default_rng(rng).integers(2**63, size=users)
        return [np.random.default_rng(seed) for seed in seeds]


PROFILES = ("a", "b", "c", "d", "e")
SPREADS = {"aod": "c_asd", "zod": "c_zsd", "aoa": "c_asa", "zoa": "c_zsa"}
SECTOR = 60.0  # degrees on either side of boresight, within which a user lies


@attrs.frozen
class CDL(Scattering):
    """The clustered delay line models of 3GPP TR 38.901, with a mean power gain of 1 for each user.

    It is a ``ChannelModel``: call it to draw a channel.

    The tables are for the downlink, so the array sees their angles of departure. It faces azimuth
    0, and each user has a bearing of its own within 60 degrees of that. A user moves in a random
    horizontal direction, and each ray's Doppler shift follows from its angles at the user.

    Args:
        profile: "a" to "e".
        delay_spread_ns: The RMS delay spread, in nanoseconds.
        doppler: The largest Doppler shift of a path, in subcarrier spacings.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology
        >>> from ofdmfas.channel import CDL
        >>> model = CDL("c", delay_spread_ns=100)
        >>> model(np.random.default_rng(0), users=2, numerology=Numerology()).users
        2
    """

    profile: str = attrs.field(validator=one_of(*PROFILES))

    def __call__(self, rng: np.random.Generator, *, users: int, numerology: Numerology) -> Paths:
        drawn = [self.rays(own) for own in self._streams(rng, users)]
        rays = {name: np.array([user[name] for user in drawn]) for name in drawn[0]}
        aod, zod, aoa, zoa = (np.radians(rays[angle]) for angle in SPREADS)
        return Arrivals(
            gain=rays["gain"],
            delay=rays["delay"] * self._spread(numerology),
            direction=-np.stack([np.sin(zod) * np.sin(aod), np.cos(zod)], axis=-1),
            azimuth=bearing(zod, aod),
            doppler=self.doppler * np.sin(zoa) * np.cos(aoa),
        )

    def rays(self, rng: np.random.Generator) -> dict[str, Array]:
        """One user's gains, delays in RMS spreads, and "aod", "zod", "aoa" and "zoa" in degrees.

        Azimuths are from the array's boresight, and from the user's heading.
        """
        clusters, offsets = _table(f"CDL-{self.profile.upper()}"), _table("ray_offsets")["offset"]
        spreads = _table("spreads")[PROFILES.index(self.profile)]
        counts = np.where(clusters["los"], 1, len(offsets))
        power = 10 ** (clusters["power_db"] / 10)
        phase = np.exp(2j * np.pi * rng.random(counts.sum()))
        rays = {
            "gain": np.sqrt(power / power.sum() / counts).repeat(counts) * phase,
            "delay": clusters["delay"].repeat(counts),
        }
        for angle, spread in SPREADS.items():
            around = [[0.0] if los else rng.permutation(offsets) for los in clusters["los"]]
            rays[angle] = clusters[angle].repeat(counts) + spreads[spread] * np.concatenate(around)
        rays["aod"] += rng.uniform(-SECTOR, SECTOR)
        rays["aoa"] += rng.uniform(-180, 180)
        return rays


@functools.cache
def _table(name: str) -> Array:
    text = resources.files(__package__).joinpath("tr38901", f"{name}.csv").read_text("utf-8")
    return np.genfromtxt(text.splitlines(), delimiter=",", names=True, dtype=None)


RAYS = 200
FILTER_SPAN = 8  # samples of the prefix that the default delay filter takes
TAIL = 6  # RMS spreads, beyond which cutting the delays off changes their spread by under 5%


@attrs.frozen
class Isotropic(Scattering):
    """Rich scattering: 200 Gaussian paths a user, uniform on the sphere, of total mean power 1.

    It is a ``ChannelModel``: call it to draw a channel.

    The correlation over d wavelengths is sin(2 pi d) / (2 pi d). Delays are exponential, cut off
    inside the prefix. Doppler shifts are uniform, as in scattering from all sides at the user too.

    Args:
        delay_spread_ns: The RMS delay spread, in nanoseconds.
        doppler: The largest Doppler shift of a path, in subcarrier spacings.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Numerology
        >>> from ofdmfas.channel import Isotropic
        >>> Isotropic()(np.random.default_rng(0), users=2, numerology=Numerology()).gain.shape
        (2, 200)
    """

    def __call__(self, rng: np.random.Generator, *, users: int, numerology: Numerology) -> Paths:
        spread, room = self._spread(numerology), max(numerology.cp - FILTER_SPAN, 0)
        if room < TAIL * spread:
            notify(
                f"a CP of {numerology.cp} cuts a spread of {self.delay_spread_ns:g} ns short; "
                f"a CP of {math.ceil(TAIL * spread) + FILTER_SPAN} is needed",
                ModelWarning,
            )
        draws = np.array([own.random((6, RAYS)) for own in self._streams(rng, users)])
        size, phase, delay, height, azimuth, heading = draws.transpose(1, 0, 2)
        inside = -math.expm1(-room / spread) if spread else 0.0
        return Arrivals.traced(
            gain=np.sqrt(-np.log1p(-size) / RAYS) * np.exp(2j * np.pi * phase),
            delay=-spread * np.log1p(-inside * delay),
            zenith=np.pi - np.arccos(2 * height - 1),
            azimuth=2 * np.pi * azimuth - np.pi,
            doppler=self.doppler * (2 * heading - 1),
        )


def random_paths(
    rng: np.random.Generator | int,
    *,
    users: int = 5,
    paths: int = 4,
    max_delay: float = 8.0,
    delay_spread: float | None = None,
    rician_k_db: float | None = None,
    doppler: float = 0.0,
) -> Paths:
    """Draw a channel of plane waves, with a mean power gain of 1 for each user.

    By default it is the paper's: angles uniform on [0, pi), gains CN(0, 1 / L), and delays
    uniform on [0, max_delay] samples.

    Args:
        rng: A generator or a seed.
        users: The number of users K.
        paths: The number of paths L of each user.
        max_delay: The longest delay, in samples of 1 / bandwidth.
        delay_spread: If given, a path's mean power falls as exp(-delay / delay_spread). In samples.
        rician_k_db: If given, the earliest path has a fixed magnitude, with this power over the
            rest, in dB.
        doppler: In subcarrier spacings. Each path turns at doppler cos(a), with a uniform (Clarke's
            model).

    Returns:
        The paths.

    Example:
        >>> from ofdmfas import Numerology, random_paths
        >>> random_paths(7, users=3).response([[0, 0], [0.5, 0]], Numerology()).shape  # (N, M, K)
        (64, 2, 3)
    """
    check_whole("users", users, 1, limits.USERS)
    check_whole("paths", paths, 1, limits.PATHS)
    check_number("max_delay", max_delay, 0, limits.DELAY)
    check_number("doppler", doppler, 0, 0.5)
    # A user's draws are consecutive, so adding users or options leaves the others' paths alone.
    draws = np.random.default_rng(rng).random((users, 6, paths))
    size, phase, delay, theta, phi, heading = draws.transpose(1, 0, 2)
    delay = delay * max_delay
    fading = -np.log1p(-size)
    power = np.ones_like(delay)
    if delay_spread is not None:
        check_number("delay_spread", delay_spread, 1e-3)
        power = np.exp(-np.minimum((delay - delay.min(1, keepdims=True)) / delay_spread, 600))
    if rician_k_db is not None:
        check_number("rician_k_db", rician_k_db, -100, 100)
        first = np.arange(paths) == delay.argmin(1)[:, None]
        scattered = np.where(first, 0, power).sum(1, keepdims=True) if paths > 1 else 1.0
        power = np.where(first, 10 ** (rician_k_db / 10), power / scattered)
        fading[first] = 1.0
    power /= power.sum(1, keepdims=True)
    return Paths.from_angles(
        gain=np.sqrt(power * fading) * np.exp(2j * np.pi * phase),
        delay=delay,
        theta=np.pi * theta,
        phi=np.pi * phi,
        doppler=doppler * np.cos(2 * np.pi * heading),
    )


def with_path_errors(paths: Paths, rng: np.random.Generator, *, angle: float, gain: float) -> Paths:
    """Add N(0, angle^2) to each theta and phi, and multiply each gain by 1 + CN(0, gain^2)."""
    # A user's draws are consecutive, and the same at any size of error, so that sweeps are paired.
    draws = rng.standard_normal((*paths.gain.shape, 4))
    along, up = paths.direction[..., 0], np.clip(paths.direction[..., 1], -1, 1)
    theta = np.arccos(up) + angle * draws[..., 0]
    phi = np.arctan2(np.sqrt(np.maximum(1 - along**2 - up**2, 0)), along) + angle * draws[..., 1]
    turned = np.stack([np.sin(theta) * np.cos(phi), np.cos(theta)], axis=-1)
    return attrs.evolve(
        paths,
        gain=paths.gain * (1 + gain / np.sqrt(2) * (draws[..., 2] + 1j * draws[..., 3])),
        direction=turned if angle else paths.direction,
    )

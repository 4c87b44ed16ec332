"""CDL-A to CDL-E of 3GPP TR 38.901, seen from the base station.

The tables in tr38901/ are 3GPP's figures: tables 7.7.1-1 to 7.7.1-5 and 7.5-3, as read from
Sionna 2.2.0, NeoRadium 0.5.3 and HermesPy 1.6.0, which agree on every cell.
"""

import functools
from importlib import resources

import attrs
import numpy as np

from ofdmfas.channel.scattering import Arrivals, Scattering, bearing
from ofdmfas.model import Numerology, Paths
from ofdmfas.numerics.arrays import Array
from ofdmfas.validation.checks import one_of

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
        delay_spread_ns: The RMS delay spread of the CDL and isotropic models.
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

"""The design problem that every scheme solves."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ofdmfas import limits
from ofdmfas.arrays import Real
from ofdmfas.checks import check_kind, check_whole, non_negative_per_user
from ofdmfas.errors import InputError
from ofdmfas.model.aperture import Aperture
from ofdmfas.model.channel import Channel, check_channel
from ofdmfas.model.design import Design, mse
from ofdmfas.model.numerology import A_NUMEROLOGY, Numerology
from ofdmfas.model.paths import Paths
from ofdmfas.model.power import PowerLimit, power_limit
from ofdmfas.model.region import A_REGION, Region


@attrs.frozen(init=False, eq=False)
class Problem:
    """Minimize the MSE over b, w and the positions of ``antennas`` antennas in ``region``.

    ``paths`` is any ``Channel``, and stays in ``channel``.
    ``power`` is P against unit noise: one number, or one a user. By ``limit`` it bounds |b[k, n]|^2
    on each "subcarrier", or its mean over the active ones ("total"), or as a ``PowerLimit`` says.
    """

    channel: Channel = attrs.field(alias="paths")
    power: Real
    antennas: int
    region: Region
    numerology: Numerology
    limit: PowerLimit

    def __init__(
        self,
        paths: Channel,
        *,
        power: ArrayLike = 10.0,
        antennas: int = 4,
        region: Region | None = None,
        numerology: Numerology | None = None,
        limit: str | PowerLimit = "subcarrier",
    ) -> None:
        region, numerology = region or Region(), numerology or Numerology()
        check_channel("paths", paths)
        check_kind("region", region, Region, A_REGION)
        check_kind("numerology", numerology, Numerology, A_NUMEROLOGY)
        check_whole("antennas", antennas, 1, limits.ANTENNAS)
        powers = non_negative_per_user("power", power, paths.users)
        self.__attrs_init__(paths, powers, antennas, region, numerology, power_limit(limit))
        limits.check_elements(
            subcarriers=self.numerology.subcarriers, antennas=antennas, users=paths.users
        )

    @property
    def paths(self) -> Paths:
        """The channel as plane waves. One that is made of something else refuses."""
        return self.channel.as_paths()

    def mse(self, design: Design) -> float:
        """The analytical MSE of a design on this channel."""
        return mse(self.channel, design, self.numerology)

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
            where = "the aperture that the scheme stands on" if aperture else self.region
            where = where if aperture or self.region.frame is self.region else "the ports"
            raise InputError(f"the design's positions leave {where} or stand too close")
        b, active = design.b.T / np.sqrt(np.maximum(self.power, 1e-100)), self.numerology.active
        # Guards are never sent, but what they hold must be no larger than what is.
        if max(self.limit.usage(b[active]).max(), self.limit.usage(b).max()) > 1 + 1e-9:
            raise InputError("the design's b is over the power limit")

"""The users' side of the loop, as one block."""

from numpy.typing import ArrayLike

from ofdmfas.blocks.transmit.modulator import Modulator
from ofdmfas.blocks.transmit.pilots import PilotInserter
from ofdmfas.blocks.transmit.precoder import Precoder
from ofdmfas.runtime import Flowgraph, Hierarchy


class Transmitter(Hierarchy):
    """A ``Precoder``, a ``PilotInserter`` and a ``Modulator``: the users' symbols in, samples out.

    Its parts are ``precoder``, ``pilots`` and ``modulator``.

    power  each user's limit P against unit noise: one number, or one a user
    plan   of the pilots: "coded", "tdm" or "shifted"
    """

    def __init__(
        self, power: ArrayLike = 10.0, *, plan: str = "coded", name: str | None = None
    ) -> None:
        self.precoder, self.pilots, self.modulator = (
            Precoder(),
            PilotInserter(power, plan=plan),
            Modulator(),
        )
        inner = Flowgraph()
        inner.connect(self.precoder, self.pilots, self.modulator)
        super().__init__(
            inner, inputs={"input": self.precoder}, outputs={"output": self.modulator}, name=name
        )

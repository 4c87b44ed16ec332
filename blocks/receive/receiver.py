"""The array's side of the loop, as one block."""

from collections.abc import Callable
from typing import Any

from ofdmfas.blocks.control.controller import Controller
from ofdmfas.blocks.control.estimator import Estimator
from ofdmfas.blocks.receive.aggregator import Aggregator
from ofdmfas.blocks.receive.combiner import Combiner
from ofdmfas.blocks.receive.demodulator import Demodulator
from ofdmfas.compat import keeps_released_names
from ofdmfas.metrics.measured import Measurement
from ofdmfas.runtime import Flowgraph, Hierarchy


@keeps_released_names
class Receiver(Hierarchy):
    """All from the antennas' samples to the estimated sum, with the estimator and the controller.

    Connect the users' symbols to ``reference``, and close the loop with
    ``fg.control(receiver, transmitter, channel)``. Its parts are ``demodulator``, ``combiner``,
    ``aggregator``, ``estimator`` and ``controller``.

    estimator  the ``Estimator``'s method
    latency    ticks from the last pilot of a decision to its effect
    control    the ``Controller``'s keywords, such as scheme, effort and region

    >>> from ofdmfas import blocks, random_paths
    >>> source, transmitter = blocks.SymbolSource(), blocks.Transmitter(power=10)
    >>> channel, receiver = blocks.FluidChannel(random_paths(7), antennas=4), Receiver(scheme="fpa")
    >>> fg = Flowgraph()
    >>> fg.connect(source, transmitter, channel, blocks.Noise(), receiver)
    >>> fg.connect(source, receiver.reference)
    >>> fg.control(receiver, transmitter, channel)
    >>> fg.run(200).symbols, receiver.measurement.mse < 0.5
    (200, True)
    """

    def __init__(
        self,
        *,
        estimator: str | Callable[..., Any] = "auto",
        latency: int = 2,
        name: str | None = None,
        **control: Any,
    ) -> None:
        self.demodulator, self.combiner, self.aggregator = Demodulator(), Combiner(), Aggregator()
        self.estimator, self.controller = Estimator(method=estimator), Controller(**control)
        inner = Flowgraph()
        inner.connect(self.demodulator, self.combiner, self.aggregator)
        inner.connect(self.demodulator, self.estimator, self.controller)
        inner.control(self.controller, self.combiner, self.estimator, latency=latency)
        inputs: dict[str, Any] = {"input": self.demodulator, "reference": self.aggregator.reference}
        super().__init__(inner, inputs=inputs, outputs={"output": self.aggregator}, name=name)

    @property
    def measurement(self) -> Measurement:
        """The aggregator's."""
        return self.aggregator.measurement

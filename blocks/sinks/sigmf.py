"""Recording a stream as SigMF."""

from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import attrs
from attrs.validators import optional
from numpy.typing import ArrayLike

from ofdmfas.channel.coupling import as_coupling
from ofdmfas.errors import InputError
from ofdmfas.io.sigmf.array_fields import array_fields
from ofdmfas.io.sigmf.datatypes import Datatype
from ofdmfas.io.sigmf.extension import channels_and_samples
from ofdmfas.io.sigmf.output import Names
from ofdmfas.io.sigmf.provenance import own_fields, timestamp
from ofdmfas.io.sigmf.timeline import Timeline
from ofdmfas.io.sigmf.writer import CaptureWriter, Ticks
from ofdmfas.model.channel import as_positions
from ofdmfas.model.ports import Ports
from ofdmfas.numerics.arrays import Complex, Real
from ofdmfas.output.files import PathLike
from ofdmfas.runtime import Block, Spec, Update, frequency_domain, time_domain
from ofdmfas.runtime.fields import fixed_in_a_run
from ofdmfas.validation.checks import (
    check_choice,
    check_number,
    finite_array,
    flag,
    kind,
    one_of,
    whole,
)

DATATYPES = ("cf32", "cf64", "ci16")


@attrs.define(eq=False, field_transformer=fixed_in_a_run)
class SigMFSink(Block):
    """Streams samples to ``path``, with the run's tags and updates in side files.

    The last axis is time, and the axes before it are the channels. Connect the users' symbols
    to ``reference`` to store their true sums too, which a replay needs.

    datatype     "cf32", "cf64" or "ci16"
    layout       "file" for all channels in one, or "collection" for one file a channel
    archive      pack everything into one .sigmf file at the end. The sigmf library opens a packed
                 collection only once it is unpacked
    scale        the I or Q value that is stored as full scale, or "peak" for the largest magnitude;
                 by default 1 for floats, and for ci16 4 to 8 times the early peak
    pilots       (K, N), stored for whoever estimates from the capture
    positions    (M, 2) in wavelengths, until an update of ``r`` moves the antennas
    ports        the ``Ports`` that they stand on, to be recorded
    coupling     theirs, likewise; by default that of the channel upstream
    warmup       the aggregator's, stored so that a replay scores the same ticks
    description  text for other people, like ``author`` and ``hardware``
    start_time   "now", a datetime or ISO 8601; without it, equal runs give equal bytes
    metadata     further global fields, such as {"lab:room": "B12"}
    """

    path: PathLike
    datatype: str = attrs.field(default="cf32", kw_only=True)
    layout: str = attrs.field(default="file", validator=one_of("file", "collection"), kw_only=True)
    archive: bool = attrs.field(default=False, validator=flag, kw_only=True)
    scale: float | str | None = attrs.field(default=None, kw_only=True)
    pilots: ArrayLike | None = attrs.field(default=None, kw_only=True, repr=False)
    positions: ArrayLike | None = attrs.field(default=None, kw_only=True, repr=False)
    ports: Ports | None = attrs.field(
        default=None, validator=optional(kind(Ports, "Ports")), kw_only=True, repr=False
    )
    coupling: str | Callable[..., Any] | None = attrs.field(default=None, kw_only=True)
    warmup: int = attrs.field(default=0, validator=whole(0), kw_only=True)
    description: str | None = attrs.field(default=None, kw_only=True)
    author: str | None = attrs.field(default=None, kw_only=True)
    hardware: str | None = attrs.field(default=None, kw_only=True)
    start_time: datetime | str | None = attrs.field(default=None, kw_only=True)
    metadata: Mapping[str, Any] | None = attrs.field(
        default=None, validator=optional(kind(Mapping, "a dict")), kw_only=True, repr=False
    )
    overwrite: bool = attrs.field(default=False, validator=flag, kw_only=True)
    name: str | None = attrs.field(default="sigmf_sink", kw_only=True, repr=False)
    inputs = {"input": time_domain(), "reference": frequency_domain("* subcarrier", optional=True)}

    def __attrs_post_init__(self) -> None:
        self._datatype()
        self._said()
        self._began()
        self.files(1)

    def files(self, channels: int = 1) -> list[Path]:
        """The paths that a run may write, and refuses to replace unasked.

        ``channels`` matters only to a collection.
        """
        return Names.of(self.path, channels, self.layout, self.archive).claimed

    @property
    def clipped(self) -> int:
        """The samples of the latest run that did not fit ci16."""
        self._require_run()
        return self._writer.clipped

    def describe(self, specs: Mapping[str, Spec]) -> tuple[()]:
        if 0 in specs["input"].shape:
            raise InputError(f"{specs['input']} has no samples to record")
        self._pilots()
        self._positions(specs["input"])
        return ()

    def start(self) -> None:
        spec = self.specs["input"]
        self._updates: list[Update] = []
        fields: dict[str, object] = {"ofdmfas:warmup": self.warmup} if self.warmup else {}
        coupling = self.coupling or spec.metadata.get("coupling")
        fields |= array_fields(self.ports, as_coupling(coupling) if coupling else None)
        fields |= {"ofdmfas:seed": self._context.seed, "ofdmfas:trial": self._context.trial}
        fields |= self._said()
        self._writer = CaptureWriter(
            Names.of(self.path, channels_and_samples(spec)[0], self.layout, self.archive),
            spec,
            datatype=self._datatype(),
            scale=self.scale,
            began=self._began(),
            pilots=self._pilots(),
            positions=self._positions(spec),
            fields=fields,
            overwrite=self.overwrite,
        )

    def on_update(self, update: Update) -> None:
        self._updates.append(update)

    def work(self, samples: Complex, reference: Complex | None) -> None:
        sums = None if reference is None else reference.sum(axis=1)
        updates, self._updates = self._updates, []
        self._writer.write(Ticks(samples, self.tags, sums, updates))

    def close(self) -> None:
        self._writer.close()

    def _datatype(self) -> Datatype:
        short = str(self.datatype).removesuffix("_le")
        check_choice("datatype", short, DATATYPES)
        if self.scale not in (None, "peak"):
            check_number('scale, unless it is "peak",', self.scale, 1e-30, 1e30)
        return Datatype.parse(f"{short}_le")

    def _said(self) -> dict[str, Any]:
        texts = {"description": self.description, "author": self.author, "hw": self.hardware}
        given = {key: str(text) for key, text in texts.items() if text is not None}
        return own_fields({**(self.metadata or {}), **given})

    def _began(self) -> str | None:
        return None if self.start_time is None else timestamp(self.start_time)

    def _pilots(self) -> Complex | None:
        if self.pilots is None:
            return None
        pilots = finite_array("pilots", self.pilots, complex)
        if pilots.ndim != 2 or not pilots.size:
            raise InputError(f"pilots must have shape (users, subcarriers), got {pilots.shape}")
        return pilots

    def _positions(self, spec: Spec) -> Real | None:
        if self.positions is None:
            return None
        positions = as_positions(self.positions)
        if not Timeline(spec).spatial or len(positions) != spec.shape[0]:
            raise InputError(
                f"{len(positions)} positions need a stream time(antenna={len(positions)}, sample) "
                f"with a numerology for the wavelength, and this is {spec}"
            )
        return positions

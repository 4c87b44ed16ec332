"""One file of samples: where they lie between its headers, and whether all are there."""

import bisect
import io
from collections.abc import Mapping
from pathlib import PurePosixPath, PureWindowsPath
from typing import IO, Any, Self

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.sigmf.datatypes import look_mistyped
from ofdmfas.io.sigmf.metadata import START, Metadata, load_json, whole
from ofdmfas.io.sigmf.storage import DATA, Store, Stored, reading, split
from ofdmfas.numerics.arrays import Array


class Dataset:
    """A recording's samples. ``samples`` counts whole time steps."""

    def __init__(self, data: Stored, metadata: Metadata) -> None:
        self.data, self.metadata = data, metadata
        self._step = metadata.channels * metadata.datatype.sample_bytes
        end = data.size - whole(metadata.fields, "core:trailing_bytes", 0)
        # From each of ``_starts`` on, so many bytes of headers lie before a sample.
        self._starts, self._skipped = [0], [0]
        for capture in metadata.captures:
            header = whole(capture, "core:header_bytes", 0)
            if header and self._skipped[-1] + capture[START] * self._step < end:
                self._starts.append(capture[START])
                self._skipped.append(self._skipped[-1] + header)
        last = self._starts[-1]
        payload = end - self._skipped[-1] - last * self._step
        self.samples = last + max(payload, 0) // self._step
        self._ragged = payload < 0 or payload % self._step > 0
        self._promised = whole(metadata.fields, "ofdmfas:samples", 0)
        self._annotated = metadata.annotated_samples

    @classmethod
    def described_by(cls, store: Store, meta: Stored) -> Self:
        """Missing data is reported first, since no mending of the metadata would help."""
        key = store.key(meta)
        name = f"{split(PurePosixPath(key).name)[0]}{DATA}"
        data = store.find(name, beside=key)
        try:
            document = load_json(meta, "global")
        except InputError as error:
            if data is None:
                raise InputError(f"the data file {name} is missing, and {error}") from None
            raise
        fields = document["global"]
        if other := str(fields.get("core:dataset") or ""):
            name = PureWindowsPath(other).name  # it must lie beside the metadata
            data = store.find(name, beside=key)
        if data is None and str(fields.get("core:metadata_only")).lower() == "true":
            data = Stored(meta.label, 0, io.BytesIO)
        if data is None:
            raise InputError(f"the data file {name} is missing beside {meta.label}{_gist(fields)}")
        try:
            return cls(data, Metadata.parse(document))
        except InputError as error:
            raise InputError(f"{meta.label}: {error}") from None

    @property
    def finished(self) -> bool:
        return self.metadata.fields.get("ofdmfas:finished") is not False

    @property
    def has_data(self) -> bool:
        """False for a recording that is meant to be metadata alone."""
        return self.data.open is not io.BytesIO

    def check(self, *, verify: bool) -> list[str]:
        """What is amiss. With ``verify`` the file is hashed, and damage is refused."""
        label, holds = self.data.label, f"it holds {self.samples:,}"
        if not self.has_data:
            return [f"{label} is metadata only, as its core:metadata_only says: it has no samples"]
        if not self.finished:
            return [f"{label} is unfinished, as its run was killed or goes on: {holds} samples"]
        expected = self.metadata.fields.get("core:sha512")
        short = self.samples < self._annotated
        if self.samples < self._promised:
            damage = f"{label} is truncated: {holds} of {self._promised:,} samples"
        elif self._ragged:
            damage = (
                f"{label} is truncated, or is not {self.metadata.channels} channel(s) of "
                f"{self.metadata.datatype.name}: {holds} samples and ends inside the next"
            )
        else:
            damage = ""
        if verify and damage:
            raise InputError(f"{damage}. To read those, pass verify=False (--no-verify)")
        reach = f"{holds} samples, and its metadata speaks of {self._annotated:,}"
        try:
            self.data.check_hash(expected if verify else None)
        except InputError as error:
            if short:
                raise InputError(f"{error}. It looks truncated: {reach}") from None
            raise
        notes = [damage] if damage else [f"{label} may be truncated: {reach}"] * short
        return notes + self._wild_values()

    def _wild_values(self) -> list[str]:
        if self.metadata.datatype.component.kind != "f" or self.metadata.spec:
            return []
        with reading(self.data.label), self.data.open() as file, np.errstate(all="ignore"):
            samples = self.read(file, 0, min(self.samples, 2**14 // self.metadata.channels + 1))
        if not look_mistyped(samples.view(samples.real.dtype)):
            return []
        return [
            f"the datatype {self.metadata.datatype.name} looks wrong, as many values are huge or "
            "tiny; is it of another width or byte order?"
        ]

    def read(self, file: IO[bytes], start: int, count: int) -> Array:
        """Samples (count, channels) from the opened file."""
        pieces, stop = [], start + count
        with reading(self.data.label):
            while start < stop:
                index = bisect.bisect_right(self._starts, start)
                end = min([stop, *self._starts[index : index + 1]])
                file.seek(self._skipped[index - 1] + start * self._step)
                pieces.append(file.read((end - start) * self._step))
                start = end
        raw = b"".join(pieces)
        if len(raw) != count * self._step:
            raise InputError(f"{self.data.label} was truncated after it was opened")
        values = self.metadata.datatype.decode(raw, self.metadata.scale)
        return np.reshape(values, (count, self.metadata.channels))


def _gist(fields: Mapping[str, Any]) -> str:
    """What metadata without data still tells, as the end of a sentence."""
    keys = ("datatype", "num_channels", "sample_rate")
    known = [f"{key} {fields[f'core:{key}']}" for key in keys if f"core:{key}" in fields]
    return f", which describes {', '.join(known)}" if known else ""

"""SigMF's sample formats, and the one rule by which integers are scaled."""

import re
from typing import Any, Self

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Array, Complex

_PATTERN = re.compile(r"([cr])(f16|f32|f64|[iu](?:8|16|32|64))(?:_([lb])e)?")


@attrs.frozen
class Datatype:
    """A format such as ``ci16_le``. ``component`` is one stored I or Q value."""

    name: str
    component: np.dtype[Any]

    @classmethod
    def parse(cls, name: Any) -> Self:
        """Without a stated byte order the format is little-endian."""
        match = _PATTERN.fullmatch(name.strip().lower()) if isinstance(name, str) else None
        if match is None:
            raise InputError(
                f"{name!r} is not a SigMF datatype; give c or r, then f32, f64, i32, i16, i8, "
                "u32, u16 or u8, then _le or _be, as in cf32_le for NumPy's complex64"
            )
        order = ">" if match[3] == "b" else "<"
        return cls(match[0], np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"))

    @property
    def complex(self) -> bool:
        return self.name.startswith("c")

    @property
    def integer(self) -> bool:
        return self.component.kind != "f"

    @property
    def sample_bytes(self) -> int:
        return self.component.itemsize * (2 if self.complex else 1)

    @property
    def decoded(self) -> np.dtype[Any]:
        """The narrowest NumPy type that loses nothing."""
        return np.result_type(self.component, np.complex64 if self.complex else np.float32)

    @property
    def _full_scale(self) -> float:
        return 1.0 if self.component.kind == "f" else 2.0 ** (8 * self.component.itemsize - 1)

    def decode(self, raw: bytes, scale: float = 1.0) -> Array:
        """Flat samples. Integers are centred, and their full scale becomes ``scale``."""
        values = np.frombuffer(raw, self.component).astype(np.finfo(self.decoded).dtype)
        if self.component.kind == "u":
            values -= self._full_scale
        if scale != self._full_scale:
            values *= scale / self._full_scale
        return values.view(self.decoded)

    def encode(self, samples: Complex, scale: float = 1.0) -> tuple[Array, int]:
        """The components to store in a complex float or signed format, and the samples clipped."""
        values = np.ascontiguousarray(samples, self.decoded).view(np.finfo(self.decoded).dtype)
        if self.component.kind == "f":
            return (values if scale == 1 else values / scale).astype(self.component, copy=False), 0
        top = self._full_scale
        steps = np.rint(values * (top / scale))
        outside = ~((steps >= -top) & (steps < top))
        clipped = 0
        if outside.any():
            clipped = int(outside.reshape(-1, 2).any(axis=1).sum())
            steps = np.nan_to_num(steps).clip(-top, top - 1)
        return steps.astype(self.component), clipped


def look_mistyped(floats: Array) -> bool:
    """Bytes of another type, taken for floats, have exponents all over their range."""
    with np.errstate(all="ignore"):
        sizes = abs(floats[(floats != 0) & np.isfinite(floats)])
    return bool(len(sizes) and ((sizes < 1e-25) | (sizes > 1e15)).mean() >= 0.1)

"""Marks on ticks, and the values that some of them carry."""

from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.numerics.arrays import Array, ArrayLike, Mask

Levels = dict[str, Any]  # the tags set on a tick, each with its value or None


@attrs.frozen(eq=False)
class Tags:
    """The marks on a chunk's ticks: ``tags["pilot"]`` is one boolean a tick.

    A tag that no block upstream sets reads as all false, and is not ``in`` the tags. One with
    values has them in ``values``: one a tick, which counts where the tick is marked.
    """

    ticks: int
    marks: dict[str, Mask] = attrs.Factory(dict)
    values: dict[str, Array] = attrs.Factory(dict)

    def __getitem__(self, name: str) -> Mask:
        marks = self.marks.get(name)
        return np.zeros(self.ticks, bool) if marks is None else marks

    def __contains__(self, name: str) -> bool:
        return name in self.marks

    def _put(self, name: str, span: slice, value: Any = None, *, marked: bool = True) -> None:
        """Enter a tag on a span of ticks, as files and sockets give them."""
        self.marks.setdefault(name, np.zeros(self.ticks, bool))[span] = marked
        if value is not None:
            kind = np.asarray(value).dtype
            known = self.values.get(name, np.zeros(self.ticks, kind))
            self.values[name] = known.astype(np.result_type(known, kind), copy=False)
            self.values[name][span] = value

    def _set(self, name: str, marks: ArrayLike, value: ArrayLike | None) -> None:
        """Enter a tag as ``Block.tag`` is given it."""
        given = np.asarray(marks)
        if value is None and given.dtype != bool:
            # Integers and arrays have always marked where they are not zero.
            value, always = given, given.ndim == 0 and given.dtype.kind in "fcU"
            given = np.asarray(always or given.astype(bool) & (given == given))
        try:
            mask = np.full(self.ticks, given, bool)
            values = {} if value is None else {name: np.full(self.ticks, value)}
        except ValueError:
            raise InputError(
                f"the tag {name!r} needs one value, or one for each of {self.ticks} ticks"
            ) from None
        if values and values[name].dtype.kind not in "biufcU":
            raise InputError(f"the value of the tag {name!r} must be a number or text")
        self.marks[name] = mask
        self.values.pop(name, None)
        self.values.update(values)


def joined(ticks: int, inputs: Iterable[Tags]) -> Tags:
    """The tags of several streams together. Where two have a value, the first one's counts."""
    marks: dict[str, Mask] = {}
    values: dict[str, Array] = {}
    for tags in inputs:
        for name, own in tags.values.items():
            values[name] = np.where(marks[name], values[name], own) if name in values else own
        for name, mask in tags.marks.items():
            marks[name] = marks[name] | mask if name in marks else mask
    return Tags(ticks, marks, values)


def changes(tags: Tags, before: Levels) -> Iterator[tuple[int, Levels]]:
    """Each place in a chunk where a tag or its value changes, and the tags from there on."""
    changed = np.zeros(max(tags.ticks - 1, 0), bool)
    for name, mask in tags.marks.items():
        changed |= mask[1:] != mask[:-1]
        if (values := tags.values.get(name)) is not None:
            changed |= mask[1:] & (values[1:] != values[:-1])
    for index in [0, *(np.flatnonzero(changed) + 1).tolist()]:
        now = {
            name: tags.values[name][index].item() if name in tags.values else None
            for name in sorted(tags.marks)
            if tags.marks[name][index]
        }
        if index or now != before:
            yield index, now

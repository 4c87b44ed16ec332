"""Whether samples that lie side by side in a file, or in a collection, belong together."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from ofdmfas.errors import listed

Segment = Mapping[str, Any]
START, INDEX, FREQUENCY = "core:sample_start", "core:global_index", "core:frequency"


def breaks(captures: Sequence[Segment]) -> list[str]:
    """A note on the gaps between a recording's segments, and one on its retunings."""
    # Without a global index, a segment follows on from the one before.
    behind = [(c[START], i - c[START]) for c in captures if (i := _number(c, INDEX)) is not None]
    behind = [(0, 0), *behind] if behind and behind[0][0] > captures[0][START] else behind
    gaps = [f"{b - a:+,.0f} at sample {at:,}" for (_, a), (at, b) in pairwise(behind) if a != b]
    tuned = [(c[START], hertz) for c in captures if (hertz := _number(c, FREQUENCY)) is not None]
    moves = [f"to {b:,.0f} Hz at sample {at:,}" for (_, a), (at, b) in pairwise(tuned) if a != b]
    return [
        *[f"it has gaps, which are read across: {INDEX} jumps by {listed(gaps, 3)}"] * bool(gaps),
        *[f"it is retuned {listed(moves, 3)}, and is read as one stream"] * bool(moves),
    ]


def disagreements(members: Sequence[Sequence[Segment]]) -> Iterator[str]:
    """A note for each thing in which the segments of a collection's recordings differ."""
    for key, what in (
        (FREQUENCY, "frequency"),
        (INDEX, "global index"),
        ("core:datetime", "start time"),
    ):
        stated = [tuple(_changes(captures, key)) for captures in members]
        if len({own for own in stated if own}) > 1:
            firsts = listed(dict.fromkeys(own[0][1] for own in stated if own), 3)
            yield f"the recordings differ in {what} ({firsts}), and may not belong together"


def _changes(captures: Sequence[Segment], key: str) -> Iterator[tuple[int, Any]]:
    last = None
    for capture in captures if key != "core:datetime" else captures[:1]:
        number = _number(capture, key)
        value = (str(capture.get(key) or "") or None) if number is None else number
        value = number - capture[START] if key == INDEX and number is not None else value
        if value is not None and value != last:
            yield capture[START], (last := value)


def _number(capture: Segment, key: str) -> float | None:
    value = capture.get(key)
    with suppress(TypeError, ValueError):
        return value if type(value) is int else float(str(value))
    return None

"""Which of a study's keys runs along x, which sets the line style, and which make panels."""

import itertools
from typing import Any

import attrs

from ofdmfas.flows.studies.stored import Stored
from ofdmfas.flows.studies.tables import Row

STROKES = (("-", "full"), ("--", "none"), (":", "left"), ("-.", "bottom"))


@attrs.frozen
class Panel:
    """The cells that match ``where``, with ``key`` (whose values are in ``column``) along x."""

    where: Row
    title: Row
    key: str = ""
    column: str = ""


def along_a_key(stored: Stored) -> tuple[list[Panel], list[Row]]:
    """The panels, and each line style's values. The first key runs along x."""
    free = _free(stored.grid)
    if stored.each:
        bases = [Panel({"varied": key}, {}, key, "value") for key in stored.each]
    else:
        key = next(iter(free), "scheme")
        free.pop(key, None)
        bases = [Panel({}, {}, key, key)]
    return _spread(bases, free)


def at_each_point(stored: Stored) -> tuple[list[Panel], list[Row]]:
    """The same where x is no key, so that every point is a curve."""
    bases = [
        Panel({"varied": key, "value": value}, {key: value})
        for key, values in stored.each.items()
        for value in values
    ]
    return _spread(
        bases or [Panel({}, {})], _free({"method": stored.values("method")} | stored.grid)
    )


def _free(axes: dict[str, tuple[Any, ...]]) -> dict[str, tuple[Any, ...]]:
    return {key: values for key, values in axes.items() if len(values) > 1}


def _spread(bases: list[Panel], free: dict[str, tuple[Any, ...]]) -> tuple[list[Panel], list[Row]]:
    styled = next((key for key, values in free.items() if len(values) <= len(STROKES)), None)
    strokes = [{styled: value} for value in free.pop(styled)] if styled else [{}]
    facets = [dict(zip(free, values, strict=True)) for values in itertools.product(*free.values())]
    panels = [
        attrs.evolve(base, where=base.where | facet, title=base.title | facet)
        for base, facet in itertools.product(bases, facets)
    ]
    return panels, strokes

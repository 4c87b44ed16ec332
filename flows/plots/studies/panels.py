"""Which of a study's keys runs along x and which sets the panels, and how keys and schemes look."""

import colorsys
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.markers import MarkerStyle
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import NullLocator

from ofdmfas.errors import InputError, refusing, suggest
from ofdmfas.flows.studies.result import Stored
from ofdmfas.flows.studies.study import text_of
from ofdmfas.flows.studies.tables import Row
from ofdmfas.output.figures import printable
from ofdmfas.scenario.keys import info_of

STROKES = (("-", "full"), ("--", "none"), (":", "left"), ("-.", "bottom"))

MOST_TICKS = 9

WORDS = ("joint", "random", "orthogonal", "statistical", "corners", "lower_bound", "global_bound")
LETTERS = ("fpa", "eas", "sca", "mm", "pso", "ula", "upa", "tci", "zf")
NAMES = {name: name.upper() for name in LETTERS} | {
    name: name.replace("_", " ").capitalize() for name in WORDS
}
# Okabe and Ito's colours, then Tol's: all told apart under colour blindness.
COLOURS = {
    "fpa": "#000000",
    "eas": "#e69f00",
    "sca": "#009e73",
    "mm": "#0072b2",
    "pso": "#cc79a7",
    "joint": "#d55e00",
}
SPARE_COLOURS = ("#56b4e9", "#882255", "#999933", "#332288", "#808080", "#44aa99", "#aa4499")
# That of mm is small, since it nearly always lies on sca.
MARKERS = {"fpa": "s", "eas": "^", "sca": "D", "mm": ".", "pso": "P", "joint": "o"}
SPARE_MARKERS = "X*<>hvpd"
GOLDEN = 0.618034


@attrs.frozen
class Panel:
    """The cells that match ``where``, with ``key`` (whose values are in ``column``) along x."""

    where: Row
    title: Row
    key: str = ""
    column: str = ""


def layout_of(stored: Stored, *, by_key: bool) -> tuple[list[Panel], list[Row]]:
    """The panels, and each line style's values.

    If ``by_key``, the first key runs along x. Otherwise every point is a curve.
    """
    keys = stored.grid if by_key else {"method": stored.values("method")} | stored.grid
    free = {key: values for key, values in keys.items() if len(values) > 1}
    if not by_key:
        points = [(key, value) for key, values in stored.each.items() for value in values]
        bases = [Panel({"varied": k, "value": v}, {k: v}) for k, v in points] or [Panel({}, {})]
    elif stored.each:
        bases = [Panel({"varied": key}, {}, key, "value") for key in stored.each]
    else:
        free.pop(key := next(iter(free), "scheme"), None)
        bases = [Panel({}, {}, key, key)]
    styled = next((key for key, values in free.items() if len(values) <= len(STROKES)), None)
    strokes = [{styled: value} for value in free.pop(styled)] if styled else [{}]
    facets = [dict(zip(free, values, strict=True)) for values in itertools.product(*free.values())]
    panels = [
        attrs.evolve(base, where=base.where | facet, title=base.title | facet)
        for base, facet in itertools.product(bases, facets)
    ]
    return panels, strokes


@attrs.frozen
class Scale:
    """Where each value stands. ``apart`` are those off the scale: none, and 0 on a log axis."""

    key: str
    places: dict[Any, float]
    log: bool = False
    numeric: bool = False
    apart: tuple[Any, ...] = ()

    def apply(self, axes: Axes, labels: Mapping[str, str]) -> None:
        name = "Scheme" if self.key == "scheme" else re.sub(r"^(scheme|hook|stage)\.", "", self.key)
        axes.set_xlabel(typeset(labels.get(self.key, info_of(self.key).label or name)))
        if self.log:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        if not self.numeric:
            axes.set_xlim(-0.5, len(self.places) - 0.5)
        scaled = [value for value in self.places if value not in self.apart]
        stride = -(-len(scaled) // MOST_TICKS) if self.numeric else 1
        ticks = [*self.apart, *self._spaced(scaled[::stride])]
        axes.set_xticks([self.places[value] for value in ticks], map(self._tick, ticks))
        for value in self.apart:
            here = self.places[value]
            nearest = min(scaled, key=lambda other: abs(other - here))
            border = np.sqrt(here * nearest) if self.log else (here + nearest) / 2
            axes.axvline(border, color="0.5", linewidth=0.6, linestyle=":")

    def _spaced(self, values: list[Any]) -> list[Any]:
        """Without those whose label would run into the one before."""
        if not self.numeric:
            return values
        along = {v: np.log(self.places[v]) if self.log else self.places[v] for v in values}
        room, kept = np.ptp(list(along.values())) / (MOST_TICKS + 2), [min(values)]
        for value in sorted(values):
            if along[value] - along[kept[-1]] >= room:
                kept.append(value)
        return kept

    def _tick(self, value: Any) -> str:
        if not _is_number(value):
            return typeset(text_of(value))
        extreme = self.log and any(other and not 0.01 <= other < 1e4 for other in self.places)
        if extreme and value > 0 and not 0.1 <= value <= 10:
            digits, power = f"{value:.2e}".split("e")
            factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\cdot}}"
            return f"${factor}10^{{{int(power)}}}$"
        return f"{value:g}".replace("-", "\N{MINUS SIGN}")


def scale_of(key: str, values: Sequence[Any]) -> Scale:
    """Logarithmic if the values are spaced that way, linear if not, and in order if no numbers."""
    numbers = sorted(value for value in values if _is_number(value))
    if len(numbers) < 2 or len(numbers) + (None in values) < len(values):
        return Scale(key, {value: index for index, value in enumerate(values)})
    log = numbers[0] >= 0 and not key.endswith("_db") and _geometric([n for n in numbers if n])
    apart = [value for value in values if value is None or (log and value == 0)]
    places = {number: float(number) for number in numbers if number not in apart}
    low, high = np.log([min(places), max(places)]) if log else (min(places), max(places))
    step = (high - low) / min(len(places) - 1, MOST_TICKS)
    for value in apart:
        # Larger is nearer to none for most keys that have it: no limit on bits, speed or back-off.
        place = high + step if value is None and not info_of(key).none_is_least else low - step
        places[value] = float(np.exp(place) if log else place)
    return Scale(key, places, log, numeric=True, apart=tuple(apart))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _geometric(numbers: list[float]) -> bool:
    """Whether they span a decade, and their logarithms are more evenly spaced than they are."""
    if len(numbers) < 3 or numbers[-1] < 10 * numbers[0]:
        return False
    gaps = np.diff([np.log(numbers), numbers])
    return bool(np.less(*(gaps.std(1) / gaps.mean(1))))


class Look(NamedTuple):
    name: str
    colour: str
    marker: Any


def looks_of(
    schemes: Sequence[str],
    labels: Mapping[str, str],
    colours: Mapping[str, Any],
    markers: Mapping[str, Any],
) -> dict[str, Look]:
    for scheme in [*colours, *markers]:
        if scheme not in schemes:
            raise InputError(f"the study has no scheme {scheme!r}; {suggest(str(scheme), schemes)}")
    with refusing("that is no colour or marker", "give one of matplotlib's", ValueError, TypeError):
        chosen = {scheme: to_hex(colour) for scheme, colour in colours.items()}
        for marker in markers.values():
            MarkerStyle(marker)
    inks = _dealt(schemes, chosen, COLOURS, _more_colours(chosen.values()))
    numbered = (f"${number}$" for number in itertools.count(1))
    marks = _dealt(
        schemes, markers, MARKERS, itertools.chain(SPARE_MARKERS, MARKERS.values(), numbered)
    )
    return {s: Look(typeset(labels.get(s, NAMES.get(s, s))), inks[s], marks[s]) for s in schemes}


def typeset(text: str) -> str:
    """The text with its mathtext, or to be shown as it is if that does not parse."""
    text = printable(text, 200)
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return text.replace("$", r"\$")
    return text


def _dealt(
    schemes: Sequence[str],
    chosen: Mapping[str, Any],
    usual: Mapping[str, Any],
    spare: Iterable[Any],
) -> dict[str, Any]:
    """The user's choices first, then the built-in schemes' own, then whatever is left."""
    dealt = dict(chosen)
    for scheme in schemes:
        if scheme in usual and usual[scheme] not in dealt.values():
            dealt.setdefault(scheme, usual[scheme])
    left = (item for item in spare if item not in dealt.values())
    for scheme in schemes:
        if scheme not in dealt:
            dealt[scheme] = next(left)
    return dealt


def _more_colours(chosen: Iterable[str]) -> Iterator[str]:
    """Of those above, the ones not easily taken for a chosen one; then others without end."""
    taken = [to_rgb(colour) for colour in chosen]
    for colour in (*SPARE_COLOURS, *COLOURS.values()):
        if all(math.dist(to_rgb(colour), other) > 0.4 for other in taken):
            yield colour
    for count in itertools.count():
        yield to_hex(colorsys.hsv_to_rgb(count * GOLDEN % 1, 0.8, 0.5 + count * GOLDEN**0.5 % 0.4))

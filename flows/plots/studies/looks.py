"""Each scheme's name, colour and marker. No two get the same unless the user says so."""

import colorsys
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.colors import to_hex, to_rgb
from matplotlib.markers import MarkerStyle
from matplotlib.mathtext import MathTextParser

from ofdmfas.errors import InputError, suggest
from ofdmfas.output.figures import printable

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
    try:
        chosen = {scheme: to_hex(colour) for scheme, colour in colours.items()}
        for marker in markers.values():
            MarkerStyle(marker)
    except (ValueError, TypeError) as error:
        raise InputError(f"that is no colour or marker of matplotlib's: {error}") from None
    inks = _dealt(schemes, chosen, COLOURS, _more_colours(chosen.values()))
    numbered = (f"${number}$" for number in itertools.count(1))
    marks = _dealt(
        schemes, markers, MARKERS, itertools.chain(SPARE_MARKERS, MARKERS.values(), numbered)
    )
    return {s: Look(labels.get(s, NAMES.get(s, s)), inks[s], marks[s]) for s in schemes}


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

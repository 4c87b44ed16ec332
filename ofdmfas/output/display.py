"""How objects show themselves: a repr of one line, and a summary as text, HTML or LaTeX."""

import base64
import html
import re
import reprlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from ofdmfas.errors import InputError, quietly
from ofdmfas.numerics.arrays import Real

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = Sequence[Sequence[str]]
LONGEST_VALUE = 64  # characters
NEGLIGIBLE = 1e-4  # of the MSE


class Brief:
    """A base whose repr is one line: the fields off their defaults, with large arrays by shape."""

    __slots__ = ()
    _headline: ClassVar[tuple[str, ...]] = ()  # attributes to show in place of the fields

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        if attrs.inspect(cls).added_repr:
            cls.__repr__ = Brief.__repr__  # type: ignore[method-assign]

    @reprlib.recursive_repr()
    def __repr__(self) -> str:
        fields = getattr(self, "__attrs_attrs__", ())
        defaults = {field.name: _brief(field.default) for field in fields if field.repr}
        names = getattr(self, "_headline", ()) or getattr(self, "_fields", defaults)  # a tuple's
        values = ((name, _brief(getattr(self, name, None))) for name in names)
        shown = [f"{name}={text}" for name, text in values if text != defaults.get(name)]
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        text = _brief(value.tolist()) if value.size <= 8 else "..."
        return f"<{value.dtype} array {value.shape}>" if "..." in text else text
    if isinstance(value, float | complex):
        return f"{value:.6g}"
    text = f"[{', '.join(map(_brief, value[:33]))}]" if type(value) is list else repr(value)
    fits = len(text) <= LONGEST_VALUE and "\n" not in text
    return text if fits else f"{getattr(value, '__name__', type(value).__name__)}(...)"


class Summary(Brief):
    """A base for results. ``print`` gives their tables, and a notebook adds their main picture."""

    __slots__ = ()

    def _tables(self) -> Sequence[Rows]:
        """The text of each cell. A table of one column holds notes."""
        raise NotImplementedError

    def _picture(self) -> "Figure | None":
        return None

    def __str__(self) -> str:
        return "\n\n".join(map(aligned, self._tables()))

    def _repr_html_(self) -> str:
        parts = []
        for table in self._tables():
            rows = ("".join(map(_CELL.format, map(html.escape, row))) for row in table)
            parts.append(f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>".replace("+-", "±"))
        with suppress(InputError), quietly():  # such as a study whose every trial failed
            if figure := self._picture():
                png, size = figure._repr_png_()  # type: ignore[attr-defined]
                source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
                parts.append(f'<img alt="The main picture" width="{size["width"]}" src="{source}">')
        return "\n".join(parts)

    def to_latex(self) -> str:
        """Return the summary as LaTeX ``tabular`` environments, with its notes as comments.

        They need no package. Text between two dollar signs, as in a scheme's label, stays math.
        """
        lines = []
        for table in self._tables():
            if (columns := len(table[0])) == 1:
                lines += [f"% {' '.join(note.split())}" for (note,) in table]
                continue
            rows = [" & ".join(map(_latex, row)) + r" \\" for row in table]
            rows[1:1] = [r"\hline"] * (columns > 2)  # a table of two is labels and values
            lines += [rf"\begin{{tabular}}{{{'l' * columns}}}", r"\hline", *rows, r"\hline"]
            lines.append(r"\end{tabular}")
        return "\n".join(lines) + "\n"


_CELL = '<td style="text-align: left">{}</td>'
_LATEX = {"+-": r"$\pm$", "\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "[": "{[}"}
_LATEX |= {sign: f"${sign}$" for sign in "<>|*-"} | {sign: "\\" + sign for sign in "&%$#_{}"}


def _latex(cell: str) -> str:
    special = r"\$[^$]+\$|\+-|(?<!\w)-(?=\d)|[][\\~^<>|*&%$#_{}]"
    return re.sub(special, lambda found: _LATEX.get(found[0], found[0]), cell)


def aligned(rows: Rows) -> str:
    """Lay out a table as text, in columns that are two spaces apart."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def largest_first(terms: Mapping[str, float]) -> list[tuple[str, float]]:
    """An error budget, in the order in which to mend it, without what is negligible."""
    least, always = NEGLIGIBLE * sum(terms.values()), ("misalignment", "noise")
    kept = (term for term in terms.items() if term[0] in always or term[1] > least)
    return sorted(kept, key=lambda term: -term[1])


def terms_text(terms: Mapping[str, float]) -> str:
    """An error budget on one line."""
    return ", ".join(f"{cause} {value:.3g}" for cause, value in largest_first(terms))


def positions_text(positions: Real) -> str:
    """The antennas' places on one line."""
    return " ".join(f"({x:.2f}, {y:.2f})" for x, y in positions) + " wavelengths"

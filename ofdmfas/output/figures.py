"""What all pictures have in common: their colours, their figure, and how they are saved."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofdmfas import errors
from ofdmfas.errors import InputError
from ofdmfas.output.files import PathLike, atomic, claimed

__all__ = ["save_figure"]

INK, GREY, FAINT = "#000000", "#6b7785", "#e6e6e6"
BLUE, ORANGE = "#0072b2", "#d55e00"  # all are told apart under colour blindness
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", GREY)
DPI = 150

# By format, the metadata that leaves the date out.
_UNDATED: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
# Fixed ids, and text that stays text, in the TrueType form that journals ask for.
_SETTINGS: dict[Any, Any] = {"svg.hashsalt": "ofdmfas", "svg.fonttype": "none", "pdf.fonttype": 42}


class Picture(Figure):
    """A figure that pyplot does not know of, and that Jupyter shows all the same."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return render(self, "png"), {"width": round(96 * self.get_figwidth())}


def styled(ax: Axes) -> Axes:
    ax.spines[:].set_linewidth(0.6)
    ax.tick_params(which="both", labelsize=9, width=0.6, grid_color=FAINT, grid_linewidth=0.5)
    ax.grid(visible=True)
    ax.set_axisbelow(True)
    return ax


def render(figure: Figure, kind: str, dpi: int = DPI) -> bytes:
    """The figure as "png", "svg" or "pdf". Equal figures give equal bytes."""
    buffer = io.BytesIO()
    before = [(ax, ax.get_position(original=True), ax.get_in_layout()) for ax in figure.axes]
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=_UNDATED[kind])
    # An automatic layout goes on from where it stopped, which would change the next copy's bytes.
    for ax, position, in_layout in before:
        ax.set_position(position)
        ax.set_in_layout(in_layout)
    return buffer.getvalue()


def save_figure(figure: Figure, file: PathLike, *, dpi: int = DPI, overwrite: bool = False) -> None:
    """Write a .png, .svg or .pdf atomically, creating its folder if need be."""
    path = Path(file)
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _UNDATED:
        raise InputError(f"cannot tell the format of {path}; end it in .png, .svg or .pdf")
    content = render(figure, kind, dpi)
    with claimed([path], overwrite=overwrite), atomic(path) as temporary:
        temporary.write_bytes(content)


def printable(name: object, longest: int = 40) -> str:
    """A user's name for something, on one short line. Draw it with ``parse_math=False``."""
    text = errors.printable(name).replace("\n", " ")
    return text if len(text) <= longest else f"{text[: longest - 1]}…"

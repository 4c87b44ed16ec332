"""What all pictures have in common: their colours, their figure, and how they are saved."""

import io
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import matplotlib
from matplotlib.artist import Artist, getp
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_pgf import RendererPgf
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from ofdmfas import errors
from ofdmfas.errors import InputError
from ofdmfas.output.files import PathLike, atomic, claimed, writing

INK, GREY, FAINT = "#000000", "#6b7785", "#e6e6e6"
BLUE, ORANGE = "#0072b2", "#d55e00"  # all are told apart under colour blindness
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", GREY)
DPI = 150

# By format, the options that leave the date out.
_UNDATED: dict[str, dict[str, Any]] = {"png": {}, "svg": {"metadata": {"Date": None}}}
_UNDATED |= {"pdf": {"metadata": {"CreationDate": None}}, "eps": {}, "pgf": {}}
# Fixed ids, and text that stays text, in the TrueType form that journals ask for.
_SETTINGS: dict[Any, Any] = {"svg.hashsalt": "ofdmfas", "svg.fonttype": "none", "pdf.fonttype": 42}
_SETTINGS["ps.fonttype"] = 42


class Picture(Figure):
    """A figure that pyplot does not know of, and that Jupyter shows all the same."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return render(self, "png"), {"width": max(round(96 * self.get_figwidth()), 440)}


def styled(ax: Axes) -> Axes:
    ax.spines[:].set_linewidth(0.6)
    ax.tick_params(which="both", labelsize=9, width=0.6, grid_color=FAINT, grid_linewidth=0.5)
    ax.grid(visible=True)
    ax.set_axisbelow(True)
    return ax


def render(figure: Figure, kind: str, dpi: int = DPI) -> bytes:
    """The figure as "png", "svg" or "pdf". Equal figures give equal bytes."""
    _write(figure, buffer := io.BytesIO(), kind, dpi)
    return buffer.getvalue()


def _write(figure: Figure, target: io.BytesIO | Path, kind: str, dpi: int) -> None:
    with matplotlib.rc_context(_SETTINGS), ExitStack() as undo:
        # An automatic layout goes on from where it stopped, which would change the next copy.
        for ax in figure.axes:
            undo.callback(ax.set, position=ax.get_position(True), in_layout=ax.get_in_layout())
        if kind == "pgf":  # matplotlib would run LaTeX, only to measure the texts
            measure = "get_text_width_height_descent"
            undo.enter_context(mock.patch.object(RendererPgf, measure, vars(RendererBase)[measure]))
            undo.enter_context(mock.patch(f"{RendererPgf.__module__}.LatexManager"))
        for artist in figure.findobj(lambda artist: kind == "eps" and bool(artist.get_alpha())):
            for owner, changes in _without_alpha(artist).items():
                undo.callback(owner.update, {key: getp(owner, key) for key in changes})
                owner.update(changes)
        figure.savefig(target, format=kind, dpi=dpi, **_UNDATED[kind])


def _without_alpha(artist: Any) -> dict[Artist, dict[str, Any]]:
    """Bands are blended in an image under the grid, and the rest is tinted."""
    if isinstance(artist, PolyCollection) and artist.axes:
        return {artist: {"zorder": 0.1}, artist.axes: {"rasterization_zorder": 0.2}}
    for key in (key for key in ("facecolor", "color") if hasattr(artist, f"get_{key}")):
        tint = 1 - artist.get_alpha() * (1 - to_rgba_array(getp(artist, key))[:, :3].squeeze())
        return {artist: {"alpha": None, key: tint}}
    return {}


def save_figure(figure: Figure, file: PathLike, *, dpi: int = DPI, overwrite: bool = False) -> None:
    """Write a figure atomically, creating its folder if need be.

    EPS has no transparency, so bands are blended in an image behind the curves, and whatever else
    is translucent becomes a lighter tint. PGF is written without LaTeX, and its images, if it has
    any, go beside it as ``NAME-img0.png`` and so on.

    Args:
        figure: Any matplotlib figure.
        file: Its ending gives the format: .png, .svg, .pdf, .eps or .pgf.
        dpi: Dots per inch of a PNG, and of the images within the other formats.
        overwrite: Whether an existing file may be replaced.

    Example:
        >>> from ofdmfas import flows
        >>> from ofdmfas.optimize import solve
        >>> problem = flows.problem()
        >>> figure = flows.plots.layout(problem, solve(problem, "upa"))
        >>> flows.plots.save_figure(figure, "layout.eps", overwrite=True)
    """
    path = Path(file)
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _UNDATED:
        raise InputError(f"cannot tell the format of {path}; end it in .{', .'.join(_UNDATED)}")
    with writing(path), TemporaryDirectory() as folder:
        _write(figure, Path(folder, path.name), kind, dpi)
        contents = {path.parent / made.name: made.read_bytes() for made in Path(folder).iterdir()}
    with claimed(sorted(contents, reverse=True), overwrite=overwrite):
        for target, content in contents.items():
            with atomic(target) as temporary:
                temporary.write_bytes(content)


def printable(name: object, longest: int = 40) -> str:
    """A user's name for something, on one short line. Draw it with ``parse_math=False``."""
    text = errors.printable(name).replace("\n", " ")
    return text if len(text) <= longest else f"{text[: longest - 1]}…"

"""Where a live view's figure is shown: a window, a notebook's cell, or the user's function."""

import importlib
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, Protocol

from matplotlib.figure import Figure

from ofdmfas.errors import InputError
from ofdmfas.output.figures import Picture, render

TITLE = "ofdmfas"


class Screen(Protocol):
    """``closed`` says whether the user has closed it."""

    figure: Figure
    closed: bool

    def refresh(self) -> None:
        """Show the figure as it is now."""

    def attend(self) -> None:
        """Answer the user, without drawing."""

    def close(self) -> None: ...


def open_screen(show: Callable[[Figure], Any] | None) -> Screen:
    if show:
        return Handed(show)
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return Handed(_Cell()) if hasattr(shell, "kernel") else Window()


class Handed:
    """Each frame goes to a function."""

    def __init__(self, show: Callable[[Figure], Any]) -> None:
        self.figure: Figure = Picture(dpi=100)
        self.closed, self._show = False, show

    def refresh(self) -> None:
        self._show(self.figure)

    def attend(self) -> None:
        pass

    def close(self) -> None:
        pass


class _Cell:
    """Replaces its own output, so it needs no widgets."""

    def __init__(self) -> None:
        self._display: Any = importlib.import_module("IPython.display")
        self._handle = self._display.display({"text/plain": ""}, raw=True, display_id=True)

    def __call__(self, figure: Figure) -> None:
        self._handle.update(self._display.Image(render(figure, "png", 100), format="png"))


class Window:
    """One of matplotlib's, which only the main thread may touch."""

    def __init__(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            raise InputError("a window belongs to the main thread; start or launch the run there")
        from matplotlib import pyplot

        try:
            self.figure: Figure = pyplot.figure(dpi=100)
        except Exception as error:  # each toolkit has its own
            raise InputError(_no_window(f"matplotlib cannot open one: {error}")) from None
        self._close, self.closed, canvas = pyplot.close, False, self.figure.canvas
        if not canvas.required_interactive_framework or canvas.manager is None:
            pyplot.close(self.figure)
            raise InputError(
                _no_window(f"matplotlib has only {pyplot.get_backend()}; pip install PyQt6")
            )
        self._manager, self._shown = canvas.manager, False
        self._manager.set_window_title(TITLE)
        canvas.mpl_connect("close_event", lambda _: setattr(self, "closed", True))

    def refresh(self) -> None:
        if not self._shown:
            self._manager.show()
            self._shown = True
        self.figure.canvas.draw_idle()
        self.attend()

    def attend(self) -> None:
        if not self.closed:
            self.figure.canvas.flush_events()

    def close(self) -> None:
        self._close(self.figure)
        self.closed = True


def _no_window(cause: str) -> str:
    headless = sys.platform == "linux" and not os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}
    cause = "there is no display" if headless else cause
    return f"the live view needs a window or a notebook, and {cause}; --out saves pictures instead"

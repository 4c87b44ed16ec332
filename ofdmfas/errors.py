"""What the package raises and warns with."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile
from traceback import walk_stack

# What code raises when parsed content is not as its format says.
MALFORMED = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)

_GATHERING: ContextVar[tuple[list[str], ...]] = ContextVar("gathering", default=())


class InputError(ValueError):
    """A value, file or set-up that cannot be used. The message names the cause.

    Example:
        >>> from ofdmfas import InputError, Region
        >>> try:
        ...     Region(-1)
        ... except InputError as error:
        ...     print(str(error)[:10])
        width must
    """


class WiringError(InputError):
    """The error of a flowgraph whose connections do not fit together.

    Example:
        >>> from ofdmfas import Flowgraph, WiringError, blocks
        >>> fg = Flowgraph()
        >>> fg.connect(blocks.SymbolSource(), blocks.Demodulator())  # which takes samples
        >>> try:
        ...     fg.run(1)
        ... except WiringError:
        ...     print("refused")
        refused
    """


class NotFiniteError(InputError):
    """A block was given NaN or infinity. The run then names the block that made it."""

    def __init__(self, message: str = "the samples hold NaN or infinity") -> None:
        super().__init__(message)


class BlockError(RuntimeError):
    """A block failed during a run. ``__cause__`` is what it raised.

    Example:
        >>> from ofdmfas import Block, BlockError, run_block, stream
        >>> class Broken(Block):
        ...     inputs = outputs = stream()
        ...     def work(self, x):
        ...         raise KeyError("lost")
        >>> try:
        ...     run_block(Broken(), [1.0])
        ... except BlockError as error:
        ...     print(repr(error.__cause__))
        KeyError('lost')
    """


class Notice(UserWarning):
    """Any warning of this package. The result of the call that gives it keeps it, shown or not."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message)
        for said in _GATHERING.get():
            said.append(str(message))


class ModelWarning(Notice):
    """The warning that the waveform departs from the model behind the analytical MSE.

    Args:
        message: The text of the warning.

    Example:
        >>> import warnings
        >>> from ofdmfas import ModelWarning, flows
        >>> with warnings.catch_warnings(action="ignore", category=ModelWarning):
        ...     result = flows.run({"ofdm.cp": 2, "control.scheme": "fpa"}, symbols=100)
        >>> print(result.warnings[0][:22])  # the result keeps it all the same
        a CP of 2 is too short
    """


class ResultWarning(Notice):
    """The warning that a result may be right, and still of no use.

    Args:
        message: The text of the warning.

    Example:
        >>> import warnings
        >>> from ofdmfas import ResultWarning, flows
        >>> with warnings.catch_warnings(action="ignore", category=ResultWarning):
        ...     found = flows.optimize({"snr_db": -30, "control.scheme": "fpa"})
        >>> found.usable, len(found.warnings)
        (False, 1)
    """


def notify(message: str, kind: type[Notice] = Notice) -> None:
    """Warn, from the nearest line of the user's own code."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    ours = takewhile(lambda name: name.partition(".")[0] in ("ofdmfas", "contextlib"), modules)
    warnings.warn(message, kind, stacklevel=1 + len([*ours]))


@contextmanager
def gathering(said: list[str]) -> Iterator[None]:
    """Add the text of each ``Notice`` to this list, as well as to those of outer calls."""
    token = _GATHERING.set((*_GATHERING.get(), said))
    try:
        yield
    finally:
        _GATHERING.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Neither show nor gather the package's warnings, for work whose faults are told elsewhere."""
    token = _GATHERING.set(())
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):
            yield
    finally:
        _GATHERING.reset(token)


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Start the message of any ``InputError`` with this text, such as "rx.csv: "."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None


@contextmanager
def refusing(fault: str, mend: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn an error of these kinds into the ``InputError`` "fault (its text); mend"."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(f"{fault} ({error}); {mend}") from None


def printable(text: object) -> str:
    """With spaces for control characters, so that text from a file cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few, for a message."""
    names = [printable(item)[:40] for item in items]
    return ", ".join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"

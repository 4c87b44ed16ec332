"""What the package raises and warns with."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# What code raises when parsed content is not as its format says.
MALFORMED = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)

_GATHERING: ContextVar[tuple[list[str], ...]] = ContextVar("gathering", default=())


class InputError(ValueError):
    """A value, file or set-up that cannot be used. The message names the cause."""


class WiringError(InputError):
    """A flowgraph whose connections do not fit together."""


class NotFiniteError(InputError):
    """A block was given NaN or infinity. The run then names the block that made it."""

    def __init__(self, message: str = "the samples hold NaN or infinity") -> None:
        super().__init__(message)


class BlockError(RuntimeError):
    """A block failed during a run. ``__cause__`` is what it raised."""


class Notice(UserWarning):
    """Any warning of this package. The result of the call that gives it keeps it, shown or not."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message)
        for said in _GATHERING.get():
            said.append(str(message))


class ModelWarning(Notice):
    """The waveform departs from the model behind the analytical MSE."""


class ResultWarning(Notice):
    """A result may be right, and still of no use."""


def notify(message: str, kind: type[Notice] = Notice) -> None:
    """Warn from the calling line, where no line of the user's is to blame."""
    warnings.warn(message, kind, stacklevel=2)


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

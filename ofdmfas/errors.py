"""What the package raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A value, file or set-up that cannot be used. The message names the cause."""


class WiringError(InputError):
    """A flowgraph whose connections do not fit together."""


class BlockError(RuntimeError):
    """A block failed during a run. ``__cause__`` is what it raised."""


class ModelWarning(UserWarning):
    """The waveform departs from the model behind the analytical MSE."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"

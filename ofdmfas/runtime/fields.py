"""A block's settings, and what becomes of one that is set while the block runs."""

from contextlib import nullcontext
from typing import Any

import attrs

from ofdmfas.errors import InputError
from ofdmfas.runtime.context import Context

AXES, LOGGED = "ofdmfas.axes", "ofdmfas.logged"
# For a field that ``work`` reads afresh each time, so that setting it simply works.
LIVE = attrs.setters.pipe(attrs.setters.convert, attrs.setters.validate)
UNCOLLECTED = type(attrs.field())  # what a field stays in a class that attrs has not seen


def tunable(
    axes: str | None = None, *, default: Any = None, logged: bool = True, **options: Any
) -> Any:
    """An attrs field that a control connection, or an assignment, may set during a run.

    With ``axes``, such as "user subcarrier", each value but None must be a finite array whose
    sizes agree with the axes of those names on the block's streams. An assignment is an update
    that every block hears of, and that captures record, unless ``logged`` is false: for a block
    that only watches the signal. Other options go to ``attrs.field``.
    """
    options.setdefault("on_setattr", [LIVE, _announce])
    return attrs.field(default=default, metadata={AXES: axes, LOGGED: logged}, **options)


def fixed_in_a_run(_: type, fields: list[Any]) -> list[Any]:
    """An attrs ``field_transformer``: what is neither tunable nor live refuses a new value."""
    refusing = attrs.setters.pipe(_refuse, LIVE)
    return [f.evolve(on_setattr=refusing) if f.init and not f.on_setattr else f for f in fields]


def one_setter_at_a_time(kind: type) -> None:
    """An assignment from outside stores the old value back, which must not undo an update."""
    names = {field.name for field in attrs.fields(kind) if AXES in field.metadata}
    store: Any = kind.__dict__.get("__setattr__")

    def guarded(block: Any, name: str, value: Any) -> None:
        context = block.__dict__.get("_running") if name in names else None
        with context.setting if context else nullcontext():
            store(block, name, value)

    if names and store:
        kind.__setattr__ = guarded  # type: ignore[method-assign, assignment]


def _run_seen_from_outside(block: Any) -> Context | None:
    context: Context | None = block.__dict__.get("_running")
    return context if context and context.open and not context.is_acting() else None


def _announce(block: Any, field: Any, value: Any) -> Any:
    context = _run_seen_from_outside(block)
    return context.assign(field.name, value) if context else value


def _refuse(block: Any, field: Any, value: Any) -> Any:
    if _run_seen_from_outside(block):
        raise InputError(
            f"{type(block).__name__}.{field.name} cannot change during a run; close the run, set "
            "it, and start another"
        )
    return value

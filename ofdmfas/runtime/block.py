"""The base class of every block, and its settings."""

import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

import attrs
import numpy as np

from ofdmfas.errors import InputError, WiringError
from ofdmfas.numerics.arrays import ArrayLike
from ofdmfas.output.display import Brief
from ofdmfas.runtime.context import Context, Update
from ofdmfas.runtime.ports import Port, Ports, Spec
from ofdmfas.runtime.tags import Tags

F = TypeVar("F", bound=Callable[..., Any])
AXES, LOGGED, NEEDS = "ofdmfas.axes", "ofdmfas.logged", "ofdmfas.needs"
# For a field that ``work`` reads afresh each time, so that setting it simply works.
LIVE = attrs.setters.pipe(attrs.setters.convert, attrs.setters.validate)
UNCOLLECTED = type(attrs.field())  # what a field stays in a class that attrs has not seen


def tunable(
    axes: str | None = None, *, default: Any = None, logged: bool = True, **options: Any
) -> Any:
    """Declare a setting that a control connection, or an assignment, may change during a run.

    The block's class needs ``@attrs.define``. An assignment is an update that every block hears of,
    and that captures record.

    Args:
        axes: Names such as "user subcarrier". Each value but None must then be a finite array whose
            sizes agree with those axes of the block's streams.
        default: The value at first.
        logged: False keeps assignments from the other blocks, for a block that only watches the
            signal.
        **options: Passed to ``attrs.field``.

    Returns:
        An attrs field.

    Example:
        >>> import attrs
        >>> from ofdmfas import Block, run_block, stream, tunable
        >>> @attrs.define(slots=False, eq=False)
        ... class Offset(Block):
        ...     inputs = outputs = stream()
        ...     level: float = tunable(default=0.0)
        ...     def work(self, x):
        ...         return x + self.level
        >>> run_block(Offset(level=10), [1.0]).tolist()
        [11.0]
    """
    options.setdefault("on_setattr", [LIVE, _announce])
    return attrs.field(default=default, metadata={AXES: axes, LOGGED: logged}, **options)


def keyword(default: Any, validator: Any = None, **options: Any) -> Any:
    """A block's setting that is given by name. One whose default is None may be left so."""
    check = attrs.validators.optional(validator) if validator and default is None else validator
    return attrs.field(default=default, validator=check, kw_only=True, **options)


def only_on(*tags: str) -> Callable[[F], F]:
    """Mark a block's ``work`` as needing only the ticks that bear these tags.

    A chunk that has none of them does not reach it, and its outputs there are 0, or None in a
    stream of objects. A chunk that has one still comes whole.

    Args:
        *tags: The names of the tags, such as "pilot".

    Returns:
        The decorator.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Block, only_on, run_block, stream
        >>> class Pilots(Block):
        ...     inputs = outputs = stream()
        ...     @only_on("pilot")
        ...     def work(self, x):
        ...         return x * self.tags["pilot"]
        >>> run_block(Pilots(), np.ones(3)).tolist()
        [0.0, 0.0, 0.0]
    """
    if not tags or not all(isinstance(tag, str) for tag in tags):
        raise InputError('only_on takes the names of tags, as in @only_on("pilot")')

    def mark(work: F) -> F:
        work.__dict__[NEEDS] = tags
        return work

    return mark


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


@attrs.frozen(eq=False)
class Endpoint:
    """A named port of a block or a hierarchy, as in ``aggregator.reference``."""

    owner: Any
    port: str


@attrs.define(slots=False, eq=False)
class Block(Brief):
    """The base of every step in a flowgraph: it turns T ticks of input into T ticks of output.

    A tick is one OFDM symbol, and a chunk is an array of several, with the ticks on its first axis.

    Declare ``inputs`` and ``outputs``, each one port or a dict of named ports, and write
    ``work``. It takes one read-only chunk for each input (None for an unconnected optional
    one) and returns a chunk, a tuple of them, or None in a sink. A source makes ``self.ticks``
    ticks, or fewer to end the run; one that never ends sets ``endless = True``.

    One whose output runs behind adds to the ``lag`` of the spec that it describes. What it returns
    for the first so many ticks is dropped, and the tags follow.

    A run calls ``complete``, ``describe``, ``start``, ``work`` again and again, and ``close``.

    Args:
        name: The block's name in its flowgraph; by default its class in snake case. Every block
            takes it.

    Example:
        >>> import numpy as np
        >>> from ofdmfas import Block, run_block, stream
        >>> class Square(Block):
        ...     inputs = outputs = stream()
        ...     def work(self, x):
        ...         return x**2
        >>> run_block(Square(), np.array([2.0, 3.0])).tolist()
        [4.0, 9.0]
    """

    name: str | None = attrs.field(default=None, kw_only=True, repr=False)

    if TYPE_CHECKING:
        # Declared as properties so that attrs takes none of them for a field.
        @property
        def inputs(self) -> Ports: ...
        @property
        def outputs(self) -> Ports: ...
        @property
        def endless(self) -> bool: ...
        @property
        def heavy(self) -> bool: ...
        @property
        def pushes(self) -> tuple[str, ...]: ...
        @property
        def longest_chunk(self) -> int | None: ...
        @property
        def work(self) -> Callable[..., Any]: ...
    else:
        inputs = outputs = {}
        endless = False  # true for a source that never ends, so that a run needs a length
        heavy = False  # true if work is long, releases the GIL, and may run on other threads
        pushes = ()  # a controller's values, which control() can then connect by their names
        longest_chunk = None  # ticks, for a block that must be called often

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        super().__attrs_init_subclass__()
        one_setter_at_a_time(cls)

    def complete(self, flowgraph: Any) -> None:
        """Add to a copy of the flowgraph, before it runs, what this block needs and the user may
        leave out. Controllers go first. Called again, it must add nothing.
        """

    def describe(self, specs: Mapping[str, Spec]) -> Spec | tuple[Spec, ...]:
        """The outputs' specs, given the inputs' by port name. It must have no side effects.

        By default an output is like the first input, with the axes that its port names.
        """
        sizes = {axis: size for spec in specs.values() for axis, size in spec.axes.items()}
        described = []
        for name, port in output_ports(self).items():
            if not specs or not set(port.axes or ()) <= {"*", *sizes}:
                raise WiringError(f"the sizes of {name} {port} are unknown; define describe()")
            like = next(iter(specs.values()))
            if port.axes is not None and "*" not in port.axes:
                like = like.replace(axes={axis: sizes[axis] for axis in port.axes})
            described.append(like.replace(domain=port.domain or like.domain))
        return tuple(described)

    def start(self) -> None:
        """Set up all state for a new run. ``self.specs`` and ``self.rng`` are ready."""

    def close(self) -> None:
        """Release what ``start`` took. It is called however the run ends."""

    def on_update(self, update: Update) -> None:
        """Hear of each update in the flowgraph, just after its values were set."""

    def window(self) -> range | None:
        """In a controller: the ticks that the next decision reads, or None if none is to come.

        ``work`` gets every tick, but no chunk straddles a window's edge, and those inside do
        not depend on the run's chunk size. ``decide`` is called after the last of them.
        """
        return None

    def decide(self) -> None:
        """In a controller: ``push`` what follows from the window, and move on to the next."""

    def push(self, *, at: int | None = None, quiet: bool = False, **values: Any) -> int:
        """Send values down the control connections, and return the tick at which they land.

        From ``decide`` that is the window's end plus the latency, from ``start`` it is 0, and
        ``at`` may name a later one. If ``quiet``, only the blocks that take them hear of it.
        """
        return self._context.push(at, values, quiet)

    def tag(self, name: str, marks: ArrayLike = True, *, value: ArrayLike | None = None) -> None:
        """Mark ticks of the chunk at hand, for every block downstream.

        ``value`` is a number or text, or one a tick, that the marked ticks carry. Given in place
        of booleans it is the value too: a float or text marks every tick, and an integer or an
        array those where it is neither 0 nor NaN.
        """
        self.tags._set(name, marks, value)

    def end_run(self) -> None:
        """Have the run stop after the chunk at hand, as ``Run.stop`` does."""
        self._context.stopping.set()

    @property
    def specs(self) -> Mapping[str, Spec]:
        """The spec of each connected input and each output, by port name."""
        return self._context.specs

    @property
    def rng(self) -> np.random.Generator:
        """This block's own generator. Draw tick by tick, and chunk sizes will not matter."""
        return self._context.rng

    @property
    def tick(self) -> int:
        """The first tick of the chunk at hand."""
        return self._context.tick

    @property
    def ticks(self) -> int:
        """The length of the chunk at hand."""
        return self._context.tags.ticks

    @property
    def ticks_done(self) -> int:
        """How many ticks have reached it so far, skipped ones included."""
        return self._context.done

    @property
    def tags(self) -> Tags:
        """The tags on the chunk at hand, from all inputs together."""
        return self._context.tags

    @property
    def horizon(self) -> int | None:
        """The ticks that the run is to last, if that is known."""
        return self._context.horizon

    @property
    def latency(self) -> int:
        """In a controller: the ticks from a window's end to its update, any lag included."""
        return self._context.latency

    @property
    def controls(self) -> frozenset[str]:
        """In a controller: the names that are connected, and so may be pushed."""
        return self._context.controls

    @property
    def _context(self) -> Context:
        self._require_run()
        context: Context = self.__dict__["_running"]
        return context

    def _require_run(self) -> None:
        if "_running" not in self.__dict__:
            raise RuntimeError(f"{type(self).__name__} has not been run; run its flowgraph first")

    def __getattr__(self, name: str) -> Endpoint:
        ours = name.startswith("_") or name in ("inputs", "outputs") or hasattr(type(self), name)
        if not ours and (name in input_ports(self) or name in output_ports(self)):
            return Endpoint(self, name)
        try:  # Looking again raises the true error, also from within a property.
            raise AttributeError(object.__getattribute__(self, name))
        except AttributeError as error:
            if error.name != name and str(error.name).startswith("_") and not hasattr(Block, name):
                self._require_run()  # a property has read the state that ``start`` sets up
            raise


def is_running(block: Block) -> bool:
    """Whether the block is in a run that is still open."""
    return getattr(block.__dict__.get("_running"), "open", False)


def input_ports(block: Block) -> Mapping[str, Port]:
    """The inputs by name. A lone port is called ``input``."""
    return _named(block.inputs, "input")


def output_ports(block: Block) -> Mapping[str, Port]:
    """The outputs by name. A lone port is called ``output``."""
    return _named(block.outputs, "output")


def _named(ports: Ports, side: str) -> Mapping[str, Port]:
    if isinstance(ports, Port):
        return {side: ports}
    if not (isinstance(ports, Mapping) and all(isinstance(p, Port) for p in ports.values())):
        raise WiringError(f"{side}s must be a port, such as stream(), or a dict of ports by name")
    return ports


def tunables(block: Block) -> dict[str, str | None]:
    """The axes of each tunable field, by its name."""
    if UNCOLLECTED in map(type, vars(type(block)).values()):
        raise WiringError(f"{type(block).__name__} has a tunable, so it needs @attrs.define")
    fields = attrs.fields(type(block))
    return {field.name: field.metadata[AXES] for field in fields if AXES in field.metadata}


def decides(block: Block) -> bool:
    """Whether the block is a controller."""
    return type(block).decide is not Block.decide


def default_name(part: object) -> str:
    """Its class in snake case, such as "iq_imbalance"."""
    name = type(part).__name__
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()

"""Wiring blocks together, and running one alone."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np

from ofdmfas.errors import InputError, WiringError, listed, suggest
from ofdmfas.numerics.arrays import ArrayLike
from ofdmfas.output.display import Brief
from ofdmfas.output.files import PathLike
from ofdmfas.runtime.block import (
    Block,
    Endpoint,
    decides,
    default_name,
    input_ports,
    output_ports,
    tunables,
)
from ofdmfas.runtime.graph import Control, Edge, Graph
from ofdmfas.runtime.ports import Port, Spec
from ofdmfas.runtime.scheduler import Run, check_length
from ofdmfas.runtime.stock import VectorSink, VectorSource
from ofdmfas.validation.checks import check_kind, check_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Node: TypeAlias = "Block | Hierarchy"
Terminal: TypeAlias = "Block | Hierarchy | Endpoint"


def _listed(one_or_more: Any) -> Sequence[Any]:
    return one_or_more if isinstance(one_or_more, Sequence) else [one_or_more]


def _blocks_in(node: Node) -> list[Block]:
    return list(node.flowgraph.blocks.values()) if isinstance(node, Hierarchy) else [node]


class Flowgraph:
    """An acyclic graph of streams, with loops closed by control connections.

    Example:
        >>> from ofdmfas import Flowgraph, blocks
        >>> fg, sink = Flowgraph(), blocks.VectorSink()
        >>> fg.connect(blocks.VectorSource([1.0, 2.0, 3.0]), blocks.Gain(2), sink)
        >>> fg.run().symbols, sink.data.tolist()
        (3, [2.0, 4.0, 6.0])
    """

    def __init__(self) -> None:
        self._graph = Graph()
        self._names: dict[int, str] = {}
        self._hierarchies: list[Hierarchy] = []

    @property
    def blocks(self) -> Mapping[str, Block]:
        """The blocks by name. One inside a hierarchy is named "hierarchy/block"."""
        return dict(self._graph.blocks)

    def connect(self, *terminals: Terminal) -> None:
        """Join each block's first output to the next one's first input.

        Name another port as an attribute: ``connect(source, aggregator.reference)``.
        An output may feed any number of inputs.
        """
        for terminal in terminals:
            self._add(terminal.owner if isinstance(terminal, Endpoint) else terminal)
        for before, after in itertools.pairwise(terminals):
            ((source, output),) = self._ports(before, "output")
            for target, label in self._ports(after, "input"):
                if taken := self._graph.feeding(target).get(label):
                    raise WiringError(
                        f"cannot connect {source}.{output} to {target}.{label}, which "
                        f"{taken.source}.{taken.output} already feeds"
                    )
                self._graph.edges.append(Edge(source, output, target, label))

    def disconnect(self, terminal: Terminal) -> None:
        """Free an input, so that another output can feed it."""
        self.connect(terminal)
        freed = self._ports(terminal, "input")
        self._graph.edges[:] = [e for e in self._graph.edges if (e.target, e.input) not in freed]

    def insert(
        self, block: Node, *, after: "Terminal | None" = None, before: "Terminal | None" = None
    ) -> None:
        """Splice a block in ``before`` an input, or ``after`` an output to feed all that it fed."""
        if (after is None) == (before is None):
            raise WiringError("insert a block either after an output or before an input")
        if before is not None:
            if (feed := self.feed(before)) is None:
                raise WiringError("nothing feeds that input yet; use connect()")
            self.disconnect(before)
            self.connect(feed, block, before)
        elif after is not None:
            self.connect(after)
            self.connect(block)
            (old,), (new,) = self._ports(after, "output"), self._ports(block, "output")
            edges, existing = self._graph.edges, len(self._graph.edges)
            self.connect(after, block)
            for index, edge in enumerate(edges[:existing]):
                if (edge.source, edge.output) == old:
                    edges[index] = attrs.evolve(edge, source=new[0], output=new[1])

    def replace(self, old: Block, new: Block) -> None:
        """Put a block in the place of one with the same ports and tunables, under its name."""
        self.connect(old)
        self._names[id(new)] = name = self._names.pop(id(old))
        self._graph.blocks[name] = new

    def feed(self, terminal: Terminal) -> Endpoint | None:
        """The output that feeds an input, if any does."""
        self.connect(terminal)
        name, label = self._ports(terminal, "input")[0]
        edge = self._graph.feeding(name).get(label)
        return Endpoint(self._graph.blocks[edge.source], edge.output) if edge else None

    def upstream(self, terminal: Terminal) -> list[Block]:
        """The blocks on the way from an input back to a source, along first inputs."""
        self._graph.order()  # refuses a loop
        found: list[Block] = []
        while feed := self.feed(terminal):
            found.append(terminal := feed.owner)
            if not input_ports(feed.owner):
                break
        return found

    def downstream(self, block: Block) -> list[Block]:
        """All blocks that a block's outputs reach, the nearest first."""
        names = [self._names[id(block)]]
        for name in names:
            targets = (edge.target for edge in self._graph.edges if edge.source == name)
            names += [target for target in dict.fromkeys(targets) if target not in names]
        return [self._graph.blocks[name] for name in names[1:]]

    def imply(self, port: Endpoint, path: Sequence[Block], *, output: str | None = None) -> None:
        """Feed a free input from the first block of ``path`` with that output, or its namesake."""
        for block in path:
            if (output or port.port) in output_ports(block) and not self.feed(port):
                self.connect(Endpoint(block, output or port.port), port)

    def controller_of(self, block: Block, field: str) -> Block | None:
        """The block whose control connection sets this tunable, if any does."""
        for name, control in self._graph.controls.items():
            if self._names[id(block)] in control.targets.get(field, ()):
                return self._graph.blocks[name]
        return None

    def steered(self, controller: Block) -> dict[str, list[Block]]:
        """The blocks that take each of a controller's values."""
        control = self._graph.controls.get(self._names[id(controller)], Control(0, {}))
        return {k: [self._graph.blocks[n] for n in names] for k, names in control.targets.items()}

    def completed(self) -> "Flowgraph":
        """A copy with all that its blocks add by themselves, such as a receiver's frame search.

        That is what runs. It has the same blocks, and not copies of them.
        """
        whole, graph = copy.copy(self), self._graph
        whole._graph = Graph(dict(graph.blocks), list(graph.edges), dict(graph.controls))
        whole._names, whole._hierarchies = dict(self._names), list(self._hierarchies)
        for hierarchy in self._hierarchies:
            hierarchy.complete(whole)
        for controller in filter(decides, whole.blocks.values()):
            controller.complete(whole)
        for block in itertools.filterfalse(decides, whole.blocks.values()):
            block.complete(whole)
        return whole

    def spec(self, terminal: Terminal) -> Spec:
        """What an output will carry, once all that feeds it is connected."""
        self.connect(terminal)
        return self.specs([terminal])[0]

    def specs(self, terminals: Iterable[Terminal]) -> list[Spec]:
        """What each of these outputs of the flowgraph will carry."""
        outputs = [port for (port,) in (self._ports(one, "output") for one in terminals)]
        specs = self._graph.upstream(*dict(outputs)).specs() if outputs else {}
        return [specs[name][output] for name, output in outputs]

    def control(
        self,
        controller: Node,
        *steered: Node,
        latency: int | None = None,
        **targets: "Node | Sequence[Node]",
    ) -> None:
        """Let a controller set tunables: ``b=precoder`` sends its ``b`` to ``precoder.b``.

        Blocks given without a name get all that the controller ``pushes`` and they can take. A
        hierarchy stands for the one controller in it.

        What it decides on a window of ticks applies ``latency`` ticks after the window's end:
        by default 0, or what an earlier call said.
        """
        check_whole("latency", latency or 0, 0)
        self._add(controller)
        deciding = self._controller_in(controller)
        name, targets = self._names[id(deciding)], dict(targets)
        for node in steered:
            for field in self._taken(node, deciding):
                targets[field] = [*_listed(targets.get(field, ())), node]
        known = self._graph.controls.get(name, Control(latency or 0, {}))
        if latency not in (None, known.latency):
            raise WiringError(f"{name} already has a latency of {known.latency}, not {latency}")
        routes = dict(known.targets)
        for field, nodes in targets.items():
            if tuned := [name for node in _listed(nodes) for name in self._tuned(node, field)]:
                routes[field] = tuple(dict.fromkeys([*routes.get(field, ()), *tuned]))
        self._graph.controls[name] = Control(known.latency, routes)

    def start(
        self,
        *,
        seed: int = 0,
        trial: int = 0,
        chunk: int | None = None,
        threads: int | None = None,
        horizon: int | None = None,
    ) -> Run:
        """Check the wiring and start every block, for a run that is advanced step by step.

        ``chunk`` is the most ticks processed at once; by default it suits the CPU's cache.
        A second core is used where there is one, unless ``threads`` is 1. Neither changes results.
        ``horizon`` is how many ticks the run is to last, for blocks that plan ahead.
        """
        graph = self.completed()._graph
        return Run(graph, seed=seed, trial=trial, chunk=chunk, threads=threads, horizon=horizon)

    def run(
        self,
        symbols: float | None = None,
        *,
        seed: int = 0,
        trial: int = 0,
        chunk: int | None = None,
        threads: int | None = None,
        progress: Callable[[int], Any] | None = None,
    ) -> Run:
        """Run for ``symbols`` ticks, which may be ``math.inf``, or until a source ends. Then close.

        ``progress`` is called with the length of each finished chunk.
        """
        check_length(self._graph, symbols)
        horizon = None if symbols is None or symbols == math.inf else int(symbols)
        run = self.start(seed=seed, trial=trial, chunk=chunk, threads=threads, horizon=horizon)
        with run:
            run.advance(symbols, progress=progress)
        return run

    def launch(
        self,
        symbols: int | None = None,
        *,
        seed: int = 0,
        trial: int = 0,
        chunk: int | None = None,
        threads: int | None = None,
    ) -> Run:
        """Run in the background, by default without end. ``stop`` the run, and ``wait`` for it."""
        check_whole("symbols", symbols or 0, 0)
        run = self.start(seed=seed, trial=trial, chunk=chunk, threads=threads, horizon=symbols)
        return run.launch(symbols)

    def draw(self, file: PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """A picture of the streams and control connections, saved to ``file`` if given."""
        from ofdmfas.output.figures import save_figure  # matplotlib is slow to import
        from ofdmfas.runtime import drawing

        figure = drawing.draw(self._as_drawn())
        if file is not None:
            save_figure(figure, file, overwrite=overwrite)
        return figure

    def __repr__(self) -> str:
        return f"<Flowgraph of {listed(self.blocks) or 'no blocks'}>"

    def _repr_svg_(self) -> str:
        from ofdmfas.runtime import drawing

        return drawing.svg(self._as_drawn())

    def _as_drawn(self) -> Graph:
        """As it will run, or as far as it is wired."""
        with contextlib.suppress(InputError):
            return self.completed()._graph
        return self._graph

    def _add(self, node: Node) -> None:
        if id(node) in self._names:
            return
        if not isinstance(node, Block | Hierarchy):
            mend = "pass each block itself; fg.blocks finds one by name"
            if callable(node):
                mend = "call it" if isinstance(node, type) else "wrap a function with as_block()"
            raise WiringError(f"{node!r} is not a block; {mend}")
        name = self._name(node, getattr(node, "name", None) or default_name(node))
        if isinstance(node, Block):
            self._graph.blocks[name] = node
        else:
            self._flatten(node, "" if node.name == "" else f"{name}/")

    def _name(self, node: Node, wanted: str) -> str:
        """Enter a node under that name, with a number if it is taken."""
        numbered = (f"{wanted}_{count}" for count in itertools.count(2))
        name = next(n for n in itertools.chain([wanted], numbered) if n not in self._names.values())
        self._names[id(node)] = name
        return name

    def _flatten(self, hierarchy: "Hierarchy", prefix: str) -> None:
        inner, names = hierarchy.flowgraph, {}
        self._hierarchies += [hierarchy, *inner._hierarchies]  # which also keeps their ids taken
        nodes: list[Node] = [*inner._hierarchies, *inner.blocks.values()]
        for node in nodes:
            name = inner._names[id(node)]
            if id(node) in self._names:
                raise WiringError(f"{prefix}{name} is in the flowgraph already; make another")
            names[name] = self._name(node, prefix + name)
        self._graph.blocks |= {names[name]: block for name, block in inner.blocks.items()}
        self._graph.edges += [
            attrs.evolve(edge, source=names[edge.source], target=names[edge.target])
            for edge in inner._graph.edges
        ]
        for name, control in inner._graph.controls.items():
            routes = {k: tuple(names[n] for n in takers) for k, takers in control.targets.items()}
            self._graph.controls[names[name]] = Control(control.latency, routes)

    def _ports(self, terminal: Terminal, side: str) -> list[tuple[str, str]]:
        """The (block name, port) pairs behind a terminal."""
        node = terminal.owner if isinstance(terminal, Endpoint) else terminal
        name = self._names[id(node)]
        ports: Mapping[str, Any]
        if isinstance(node, Hierarchy):
            ports = node.inputs if side == "input" else node.outputs
        else:
            ports = input_ports(node) if side == "input" else output_ports(node)
        if not ports:
            raise WiringError(f"{name} has no {side}")
        label = terminal.port if isinstance(terminal, Endpoint) else next(iter(ports))
        if label not in ports:
            raise WiringError(f"{name}.{label} is not an {side}; choose from {', '.join(ports)}")
        if isinstance(node, Block):
            return [(name, label)]
        return [pair for inner in _listed(ports[label]) for pair in self._ports(inner, side)]

    def _controller_in(self, node: Node) -> Block:
        deciding = [b for b in _blocks_in(node) if b is node or decides(b)]
        if len(deciding) != 1:
            raise WiringError(
                f"{self._names[id(node)]} holds {len(deciding)} controllers; name one"
            )
        return deciding[0]

    def _taken(self, node: Node, controller: Block) -> list[str]:
        """Those of a controller's values that ``node`` has tunables for."""
        self._add(node)
        known = {field for block in _blocks_in(node) for field in tunables(block)}
        if taken := [field for field in controller.pushes if field in known]:
            return taken
        raise WiringError(
            f"{self._names[id(node)]} takes none of what {self._names[id(controller)]} pushes "
            f"({', '.join(controller.pushes) or 'nothing'}); name the value, as in b=block"
        )

    def _tuned(self, node: Node, field: str) -> tuple[str, ...]:
        """The names of the blocks in ``node`` that have this tunable."""
        self._add(node)
        blocks = _blocks_in(node)
        if names := tuple(self._names[id(b)] for b in blocks if field in tunables(b)):
            return names
        known = [name for block in blocks for name in tunables(block)]
        mend = suggest(field, known) if known else "declare it with tunable()"
        raise WiringError(f"{self._names[id(node)]} has no tunable {field!r}; {mend}")


class Hierarchy(Brief):
    """A flowgraph used as one block.

    A control connection to the hierarchy reaches every inner block that has the tunable.

    Args:
        flowgraph: The inner blocks and their connections.
        inputs: By the name of each outer port, the inner block or port that it feeds, or a list of
            them.
        outputs: By the name of each outer port, the inner block or port behind it.
        name: The prefix of the inner blocks' names. With "" they keep their own.

    Example:
        >>> from ofdmfas import Flowgraph, Hierarchy, blocks, run_block
        >>> inner, first, last = Flowgraph(), blocks.Gain(2), blocks.Gain(3)
        >>> inner.connect(first, last)
        >>> both = Hierarchy(inner, inputs={"input": first}, outputs={"output": last})
        >>> run_block(both, [1.0, 2.0]).tolist()
        [6.0, 12.0]
    """

    _headline = ("flowgraph",)

    def __init__(
        self,
        flowgraph: Flowgraph,
        *,
        inputs: "Mapping[str, Terminal | Sequence[Terminal]] | None" = None,
        outputs: "Mapping[str, Terminal] | None" = None,
        name: str | None = None,
    ) -> None:
        for side, ports in (("inputs", inputs), ("outputs", outputs)):
            check_kind(side, ports or {}, Mapping, "a dict of inner blocks by port name")
        self.flowgraph, self.name = flowgraph, name
        self.inputs, self.outputs = dict(inputs or {}), dict(outputs or {})
        for inner in (*self.inputs.values(), *self.outputs.values()):
            for terminal in _listed(inner):
                flowgraph.connect(terminal)

    def complete(self, flowgraph: Flowgraph) -> None:
        """As ``Block.complete``, and before any block's."""

    def __getattr__(self, name: str) -> Endpoint:
        if name in self.__dict__.get("inputs", ()) or name in self.__dict__.get("outputs", ()):
            return Endpoint(self, name)
        raise AttributeError(f"{type(self).__name__} has no port or attribute {name!r}")


def chain(first: Node, *rest: Node, name: str = "chain") -> Hierarchy:
    """Join blocks in a row into one block.

    Args:
        first: The block that takes the input.
        *rest: The blocks that follow, in order.
        name: The prefix of their names in a flowgraph.

    Returns:
        A hierarchy with the first block's input and the last one's output.

    Example:
        >>> from ofdmfas import blocks, chain, run_block
        >>> run_block(chain(blocks.Gain(2), blocks.Gain(3)), [1.0, 2.0]).tolist()
        [6.0, 12.0]
    """
    flowgraph, last = Flowgraph(), (first, *rest)[-1]
    flowgraph.connect(first, *rest)
    return Hierarchy(
        flowgraph,
        inputs={"input": first} if first.inputs else None,
        outputs={"output": last} if last.outputs else None,
        name=name,
    )


def run_block(
    block: Block | Hierarchy,
    *inputs: ArrayLike,
    specs: Spec | Sequence[Spec] | None = None,
    numerology: Any = None,
    marks: Mapping[str, ArrayLike] | None = None,
    symbols: int | None = None,
    seed: int = 0,
    chunk: int | None = None,
) -> Any:
    """Feed arrays to one block, and return what comes out.

    Args:
        block: A block or a hierarchy.
        *inputs: An array for each input port, with the ticks on its first axis.
        specs: The inputs' specs; by default they are made from the ports, the arrays and
            ``numerology``.
        numerology: The OFDM grid, for a block that needs one.
        marks: Tags on the ticks, as in ``VectorSource``.
        symbols: The number of ticks to run, for a source.
        seed: The seed of the block's random generator.
        chunk: The ticks to process at a time.

    Returns:
        One array, a tuple of them for several outputs, or None for a sink.

    Example:
        >>> from ofdmfas import blocks, run_block
        >>> run_block(blocks.Gain(2), [1.0, 2.0]).tolist()
        [2.0, 4.0]
    """
    flowgraph = Flowgraph()
    flowgraph.connect(block)
    if isinstance(block, Block):
        labels, outputs = list(input_ports(block)), list(output_ports(block))
    else:
        labels, outputs = list(block.inputs), list(block.outputs)
    if len(inputs) > len(labels):
        raise InputError(f"got {len(inputs)} arrays for a block with {len(labels)} inputs")
    given = [specs] * len(inputs) if specs is None or isinstance(specs, Spec) else specs
    for label, data, spec in zip(labels, inputs, given, strict=False):
        name, inner = flowgraph._ports(Endpoint(block, label), "input")[0]
        port, array = input_ports(flowgraph.blocks[name])[inner], np.asarray(data)
        source = VectorSource(array, spec or _spec(port, array, numerology), marks=marks or {})
        flowgraph.connect(source, Endpoint(block, label))
    sinks = [VectorSink() for _ in outputs]
    for label, sink in zip(outputs, sinks, strict=True):
        flowgraph.connect(Endpoint(block, label), sink)
    flowgraph.run(symbols, seed=seed, chunk=chunk)
    return sinks[0].data if len(sinks) == 1 else tuple(sink.data for sink in sinks) or None


def _spec(port: Port, array: np.ndarray[Any, Any], numerology: Any) -> Spec:
    names = ("*",) * (array.ndim - 1) if port.axes is None else port.axes
    if array.ndim != 1 + len(names):
        raise InputError(
            f"an array for {port} needs ticks first, then those axes; got {array.shape}"
        )
    axes = {
        f"axis{index}" if name == "*" else name: size
        for index, (name, size) in enumerate(zip(names, array.shape[1:], strict=True))
    }
    # Samples and subcarrier values are complex, even if the test's happen to be real.
    dtype = np.result_type(array, 1j if port.domain else 1.0)
    rate = getattr(numerology, "sample_rate", None) if port.domain == "time" else None
    return Spec(axes, domain=port.domain, dtype=dtype, numerology=numerology, sample_rate=rate)

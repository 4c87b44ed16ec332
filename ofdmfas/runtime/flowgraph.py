"""Wiring blocks together."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs

from ofdmfas.errors import WiringError, suggest
from ofdmfas.output.files import PathLike
from ofdmfas.runtime.block import Block, Endpoint, input_ports, output_ports, tunables
from ofdmfas.runtime.graph import Control, Edge, Graph
from ofdmfas.runtime.ports import Spec
from ofdmfas.runtime.scheduler import Run, check_length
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

    >>> from ofdmfas import blocks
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

    def insert(self, block: Node, *, after: Terminal) -> None:
        """Splice a block in after an output: all that the output fed, the block now feeds."""
        self.connect(after)
        self.connect(block)
        (old,), ((source, output),) = self._ports(after, "output"), self._ports(block, "output")
        edges, existing = self._graph.edges, len(self._graph.edges)
        self.connect(after, block)
        for index, edge in enumerate(edges[:existing]):
            if (edge.source, edge.output) == old:
                edges[index] = attrs.evolve(edge, source=source, output=output)

    def spec(self, terminal: Terminal) -> Spec:
        """What an output will carry, once all that feeds it is connected."""
        self.connect(terminal)
        ((name, output),) = self._ports(terminal, "output")
        return self._graph.upstream(name).specs()[name][output]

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
            for node in _listed(nodes):
                routes[field] = routes.get(field, ()) + self._tuned(node, field)
        self._graph.controls[name] = Control(known.latency, routes)

    def start(
        self, *, seed: int = 0, trial: int = 0, chunk: int | None = None, threads: int | None = None
    ) -> Run:
        """Check the wiring and start every block, for a run that is advanced step by step.

        ``chunk`` is the most ticks processed at once; by default it suits the CPU's cache.
        A second core is used where there is one, unless ``threads`` is 1. Neither changes results.
        """
        return Run(self._graph, seed=seed, trial=trial, chunk=chunk, threads=threads)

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
        with self.start(seed=seed, trial=trial, chunk=chunk, threads=threads) as run:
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
        return self.start(seed=seed, trial=trial, chunk=chunk, threads=threads).launch(symbols)

    def draw(self, file: PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """A picture of the streams and control connections, saved to ``file`` if given."""
        from ofdmfas.output.figures import save_figure  # matplotlib is slow to import
        from ofdmfas.runtime import drawing

        figure = drawing.draw(self._graph)
        if file is not None:
            save_figure(figure, file, overwrite=overwrite)
        return figure

    def _repr_svg_(self) -> str:
        from ofdmfas.runtime import drawing

        return drawing.svg(self._graph)

    def _add(self, node: Node) -> None:
        if id(node) in self._names:
            return
        if not isinstance(node, Block | Hierarchy):
            mend = "pass each block itself; fg.blocks finds one by name"
            if callable(node):
                mend = "call it" if isinstance(node, type) else "wrap a function with as_block()"
            raise WiringError(f"{node!r} is not a block; {mend}")
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", type(node).__name__)
        wanted = getattr(node, "name", None) or words.lower()
        numbered = (f"{wanted}_{count}" for count in itertools.count(2))
        name = next(n for n in itertools.chain([wanted], numbered) if n not in self._names.values())
        self._names[id(node)] = name
        if isinstance(node, Block):
            self._graph.blocks[name] = node
        else:
            self._flatten(node, f"{name}/")

    def _flatten(self, hierarchy: "Hierarchy", prefix: str) -> None:
        self._hierarchies.append(hierarchy)  # keeps its id taken
        inner = hierarchy.flowgraph
        for identity, name in inner._names.items():
            if identity in self._names:
                raise WiringError(f"{prefix}{name} is in the flowgraph already; make another")
            self._names[identity] = prefix + name
        self._graph.blocks |= {prefix + name: block for name, block in inner.blocks.items()}
        self._graph.edges += [
            attrs.evolve(edge, source=prefix + edge.source, target=prefix + edge.target)
            for edge in inner._graph.edges
        ]
        for name, control in inner._graph.controls.items():
            routes = {k: tuple(prefix + n for n in names) for k, names in control.targets.items()}
            self._graph.controls[prefix + name] = Control(control.latency, routes)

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
        deciding = [b for b in _blocks_in(node) if b is node or type(b).decide is not Block.decide]
        if len(deciding) != 1:
            raise WiringError(
                f"{self._names[id(node)]} holds {len(deciding)} controllers; name one"
            )
        return deciding[0]

    def _taken(self, node: Node, controller: Block) -> list[str]:
        """Those of a controller's values that ``node`` has tunables for."""
        self._add(node)
        inside = _blocks_in(node)
        if taken := [
            field for field in controller.pushes if any(field in tunables(b) for b in inside)
        ]:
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


class Hierarchy:
    """A flowgraph used as one block.

    ``inputs`` and ``outputs`` give each outer port's name and the inner block or port behind
    it; an input may feed a list of them. A control connection to the hierarchy reaches every
    inner block that has the tunable.
    """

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

    def __getattr__(self, name: str) -> Endpoint:
        if name in self.__dict__.get("inputs", ()) or name in self.__dict__.get("outputs", ()):
            return Endpoint(self, name)
        raise AttributeError(f"{type(self).__name__} has no port or attribute {name!r}")


def chain(first: Node, *rest: Node, name: str = "chain") -> Hierarchy:
    """Blocks in a row, as one block."""
    flowgraph, last = Flowgraph(), (first, *rest)[-1]
    flowgraph.connect(first, *rest)
    return Hierarchy(
        flowgraph,
        inputs={"input": first} if first.inputs else None,
        outputs={"output": last} if last.outputs else None,
        name=name,
    )

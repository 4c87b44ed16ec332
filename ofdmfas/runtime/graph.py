"""A flowgraph flattened to named blocks, checked, and put in running order."""

import graphlib
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError, WiringError
from ofdmfas.runtime.block import Block, decides, input_ports, output_ports, tunables
from ofdmfas.runtime.ports import Spec
from ofdmfas.runtime.stock import Lag
from ofdmfas.validation.checks import finite_array


@attrs.frozen
class Edge:
    """A stream from one block's output to another's input, all by name."""

    source: str
    output: str
    target: str
    input: str


@attrs.frozen
class Control:
    """For each value that a controller pushes, the names of the blocks that take it."""

    latency: int
    targets: Mapping[str, tuple[str, ...]]


@attrs.define(eq=False)
class Graph:
    """Blocks by name, their streams, and control connections by the controller's name."""

    blocks: dict[str, Block] = attrs.field(factory=dict)
    edges: list[Edge] = attrs.field(factory=list)
    controls: dict[str, Control] = attrs.field(factory=dict)

    def feeding(self, name: str) -> dict[str, Edge]:
        """The edges into a block, by input."""
        return {edge.input: edge for edge in self.edges if edge.target == name}

    def upstream(self, *ends: str) -> "Graph":
        """These blocks and all that feeds them."""
        names = list(ends)
        for known in names:
            names += {edge.source for edge in self.feeding(known).values()}.difference(names)
        edges = [edge for edge in self.edges if edge.target in names]
        return Graph({known: self.blocks[known] for known in names}, edges, self.controls)

    def order(self) -> list[str]:
        """Block names, sources first and each after all that feed it."""
        needs = {name: [e.source for e in self.feeding(name).values()] for name in self.blocks}
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            loop = " -> ".join(error.args[1])
            raise WiringError(f"streams form a loop, {loop}; close it with control()") from None

    def specs(self) -> dict[str, dict[str, Spec]]:
        """Every block's specs by port, in running order. Bad wiring fails here."""
        if not self.blocks:
            raise WiringError("the flowgraph is empty; connect some blocks")
        specs: dict[str, dict[str, Spec]] = {}
        for name in self.order():
            block, inputs = self.blocks[name], self._input_specs(name, specs)
            try:
                specs[name] = inputs | _output_specs(block, inputs)
                if decides(block) and name not in self.controls and inputs:
                    raise WiringError("its decisions go nowhere; connect it with control()")
                for field in tunables(block):
                    checked_value(block, field, getattr(block, field), specs[name])
            except InputError as error:
                raise type(error)(f"{name}: {error}") from error
        return specs

    def _input_specs(self, name: str, known: Mapping[str, Mapping[str, Spec]]) -> dict[str, Spec]:
        edges, specs = self.feeding(name), {}
        sizes: dict[str, tuple[int, Edge]] = {}
        for label, port in input_ports(self.blocks[name]).items():
            if (edge := edges.get(label)) is None:
                if port.optional:
                    continue
                raise WiringError(f"{name}.{label} is not connected; it takes {port}")
            spec = specs[label] = known[edge.source][edge.output]
            gives = f"{edge.source}.{edge.output} gives {spec}"
            if not port.accepts(spec):
                raise WiringError(f"{gives}, but {name}.{label} takes {port}")
            for axis in spec.axes.keys() & set(port.axes or ()):
                size, first = sizes.setdefault(axis, (spec.axes[axis], edge))
                if size != spec.axes[axis]:
                    raise WiringError(
                        f"{gives} to {name}.{label}, but {first.source}.{first.output} gives "
                        f"{axis}={size} to {name}.{first.input}"
                    )
        lag = max((spec.lag for spec in specs.values()), default=0)
        return {label: s if s.lag == lag else s.replace(lag=lag) for label, s in specs.items()}

    def even_lags(self) -> dict[str, dict[str, Spec]]:
        """Put a ``Lag`` into each stream that runs ahead of one that it joins; give ``specs``."""
        specs, blocks = self.specs(), len(self.blocks)
        for index, edge in enumerate(list(self.edges)):
            if by := specs[edge.target][edge.input].lag - specs[edge.source][edge.output].lag:
                name = f"{edge.source}.{edge.output} lagged by {by}"
                if name not in self.blocks:
                    self.blocks[name] = Lag(by)
                    self.edges.append(attrs.evolve(edge, target=name, input="input"))
                self.edges[index] = attrs.evolve(edge, source=name, output="output")
        return specs if len(self.blocks) == blocks else self.specs()


def _output_specs(block: Block, inputs: Mapping[str, Spec]) -> dict[str, Spec]:
    if not hasattr(block, "work"):
        raise WiringError("the block has no work method")
    ports = output_ports(block)
    if shared := ports.keys() & input_ports(block).keys():
        raise WiringError(f"{shared.pop()!r} names both an input and an output")
    described = block.describe(inputs)
    specs = (described,) if isinstance(described, Spec) else described
    if not isinstance(specs, tuple) or len(specs) != len(ports):
        raise WiringError(f"describe() must return one Spec for each of {len(ports)} outputs")
    for (label, port), spec in zip(ports.items(), specs, strict=True):
        if not port.accepts(spec):
            raise WiringError(f"{label} is declared as {port}, but described as {spec}")
    lag = max(spec.lag for spec in (*inputs.values(), *specs)) if inputs else 0
    return {
        label: _at_true_rate(spec, inputs).replace(lag=lag)
        for label, spec in zip(ports, specs, strict=True)
    }


def _at_true_rate(spec: Spec, inputs: Mapping[str, Spec]) -> Spec:
    """A tick lasts as long on every stream, so a rate that was only copied follows the samples."""
    like = next((s for s in inputs.values() if s.sample_rate == spec.sample_rate), None)
    if not (like and spec.sample_rate and spec.axes and [*spec.axes][-1:] == [*like.axes][-1:]):
        return spec
    if like.shape[-1] in (0, spec.shape[-1]):
        return spec
    return spec.replace(sample_rate=spec.sample_rate * spec.shape[-1] / like.shape[-1])


def checked_value(block: Block, field: str, value: Any, specs: Mapping[str, Spec]) -> Any:
    """A tunable's value as the block will see it: an array, if the field names axes."""
    axes = tunables(block)[field]
    if axes is None or value is None:
        return value
    array = finite_array(field, value, complex if np.iscomplexobj(value) else float)
    sizes = {axis: size for spec in specs.values() for axis, size in spec.axes.items()}
    names = axes.split()
    if array.ndim != len(names) or any(
        sizes.get(axis, size) != size for axis, size in zip(names, array.shape, strict=True)
    ):
        wanted = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in names)
        raise InputError(f"{field} must have shape ({wanted}), got {array.shape}")
    return array

import itertools
from xml.etree import ElementTree

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.transforms import Bbox

from ofdmfas import Block, Flowgraph, InputError, blocks, chain, flows, stream, tunable
from ofdmfas.output.figures import save_figure
from ofdmfas.runtime.drawing import MISSING

IMPAIRED = {"cfo": 0.01, "timing_offset": 1, "phase_noise": 1e-4, "pa_backoff_db": 9, "adc_bits": 8}


@attrs.define(eq=False)
class Node(Block):
    gain: float = tunable(default=1.0)
    inputs = {"a": stream(), "b": stream(optional=True)}
    outputs = {"c": stream(), "d": stream()}


def boxes(figure):
    return {
        patch.get_label(): Bbox.from_bounds(
            patch.get_x(), patch.get_y(), patch.get_width(), patch.get_height()
        )
        for patch in figure.axes[0].patches
        if patch.get_label()
    }


def wires(figure):
    return [line for line in figure.axes[0].lines if line.get_label() == "wire"]


def texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def nearest(figure, point):
    """The box that a wire's end points at."""
    gaps = {
        name: np.maximum(np.maximum(box.min - point, point - box.max), 0).sum()
        for name, box in boxes(figure).items()
    }
    assert min(gaps.values()) <= 2
    return min(gaps, key=gaps.get)


def assert_tidy(figure):
    placed = boxes(figure).values()
    assert not any(a.overlaps(b) for a, b in itertools.combinations(placed, 2))
    for wire in wires(figure):
        for start, end in itertools.pairwise(wire.get_xydata()):
            assert (start == end).any()
            segment = Bbox([np.minimum(start, end), np.maximum(start, end)])
            assert not any(box.padded(-0.01).overlaps(segment) for box in placed)


@pytest.mark.parametrize("impairments", [{}, IMPAIRED])
def test_the_closed_loop_is_tidy_and_fits_a_page(impairments):
    flowgraph = flows.build_loop(flows.Scenario(impairments=impairments)).flowgraph
    figure = flowgraph.draw()
    assert boxes(figure).keys() == flowgraph.blocks.keys()
    assert_tidy(figure)
    assert figure.get_figwidth() < 10.5
    assert {"latency 2", "b", "w", "r", "mode", "reference", "positions"} <= set(texts(figure))
    extents = [text.get_window_extent() for text in figure.axes[0].texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(extents, 2))


@settings(max_examples=12)
@given(st.data())
def test_any_wiring_draws_each_connection_to_its_block(data):
    """Loops, loose ports and several controllers included."""
    nodes = [Node(name=f"n{i}") for i in range(data.draw(st.integers(1, 12)))]
    flowgraph, some = Flowgraph(), st.sampled_from(nodes)
    streams, controlled = [], set()
    for node in nodes:
        flowgraph.connect(node)
        for port in data.draw(st.lists(st.sampled_from("ab"), unique=True)):
            output = getattr(data.draw(some), data.draw(st.sampled_from("cd")))
            flowgraph.connect(output, getattr(node, port))
            streams.append(node.name)
    for controller, target in data.draw(st.lists(st.tuples(some, some), max_size=4)):
        flowgraph.control(controller, gain=target)
        controlled |= {(controller.name, target.name)} if controller is not target else set()
    figure = flowgraph.draw()
    assert_tidy(figure)
    ends = [(wire.is_dashed(), nearest(figure, wire.get_xydata()[-1])) for wire in wires(figure)]
    expected = [(False, name) for name in streams] + [(True, name) for _, name in controlled]
    assert sorted(ends) == sorted(expected)


def test_hierarchies_and_loose_inputs_are_marked():
    flowgraph = Flowgraph()
    flowgraph.connect(chain(blocks.Noise(), chain(blocks.Probe(), name="inner"), name="outer"))
    figure = flowgraph.draw()
    assert sorted(texts(figure)) == ["noise", "outer", "outer/inner", "probe"]
    (ring,) = [line for line in figure.axes[0].lines if line.get_markeredgecolor() == MISSING]
    assert nearest(figure, ring.get_xydata()[0]) == "outer/noise"
    assert texts(Flowgraph().draw()) == ["an empty flowgraph"]


def test_names_stay_text():
    names = [r"$\bad{$", "<script>&--", "two\nlines\x00"]
    flowgraph = Flowgraph()
    flowgraph.connect(*(blocks.Probe(name=name) for name in names))
    drawn = ElementTree.fromstring(flowgraph._repr_svg_()).findall(".//{*}text")
    assert [text.text for text in drawn] == [*names[:2], "two lines "]


def test_too_many_blocks_are_refused():
    flowgraph = Flowgraph()
    flowgraph.connect(*(blocks.Probe(name=str(index)) for index in range(257)))
    with pytest.raises(InputError, match="257 blocks"):
        flowgraph.draw()


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"PNG"), ("SVG", b"?xml"), ("pdf", b"PDF")])
def test_files_are_reproducible_and_not_overwritten(tmp_path, monkeypatch, suffix, magic):
    flowgraph, file = Flowgraph(), tmp_path / "new" / f"graph.{suffix}"
    flowgraph.connect(blocks.Noise(), blocks.Probe())
    figure = flowgraph.draw(file)
    first = file.read_bytes()
    assert first[1:].startswith(magic)
    with pytest.raises(InputError, match="already exists"):
        flowgraph.draw(file)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    flowgraph.draw(file, overwrite=True)
    assert file.read_bytes() == first
    with pytest.raises(InputError, match=r"end it in \.png"):
        save_figure(figure, file.with_suffix(".txt"))
    assert list(file.parent.iterdir()) == [file]

"""The loop through a device whose clock runs on."""

import itertools
import re
import runpy

import attrs
import numpy as np
import oracles
import pytest
from benches import Air, VirtualBench, shared_clock
from hypothesis import given
from hypothesis import strategies as st

from ofdmfas import BlockError, InputError, Region, blocks, flows
from ofdmfas.io import Recording
from ofdmfas.model.travel import route

pytestmark = pytest.mark.filterwarnings("ignore::ofdmfas.ResultWarning")
FIXED = {"control.scheme": "fpa", "run.symbols": 600, "run.baseline": False}
MOVING = FIXED | {"control.scheme": "joint", "control.effort": 0.1}


@pytest.fixture(scope="module")
def right():
    return flows.run(FIXED).mse


@attrs.define(eq=False)
class Eventful(VirtualBench):
    """Before the burst of each number in ``events``, those attributes grow."""

    events: dict = attrs.Factory(dict)
    count: int = 0
    told: list = attrs.Factory(list)

    def burst(self, x, at):
        self.count += 1
        y = super().burst(x, at)
        for name, more in self.events.get(self.count, {}).items():
            setattr(self, name, getattr(self, name) + more)
        return y

    def move(self, r):
        self.told.append(r)
        super().move(r)


@pytest.mark.slow
def test_the_example_does_as_well_as_the_simulation(capsys):
    runpy.run_path(str(oracles.ROOT / "examples" / "virtual_bench.py"), run_name="__main__")
    words = capsys.readouterr().out.split()
    assert float(words[words.index("measured") + 2]) == pytest.approx(float(words[-1]), rel=0.1)


@pytest.mark.parametrize(
    ("bench", "fault"),
    [
        ({"loss": 0.3}, "lost burst"),
        ({"least_lead": 300_000}, "lost burst"),
        pytest.param({"events": {20: {"clock": 10**8}}}, None, marks=pytest.mark.slow),
        pytest.param({"events": {12: {"delay": 3000}}}, None, marks=pytest.mark.slow),
        ({"events": {50: {"clock": 10**8}}}, None),
        ({"events": {50: {"delay": 3000}}}, "lost lock"),
        ({"clock": 10**8}, None),
    ],
    ids=str,
)
def test_free_crystals_survive(right, bench, fault):
    result = flows.run(FIXED, radio=Eventful(**bench))
    assert result.mse == pytest.approx(right, rel=0.1)
    assert fault is None or result.radio["counts"][fault] > 0
    assert result.radio["clipped"] == 0 < result.radio["peak"]


def test_the_coherence_time_is_measured_and_a_short_one_is_named():
    result = flows.run(FIXED, radio=VirtualBench(Air(linewidth=4e-6), loss=0))
    assert result.radio["coherence_s"] == pytest.approx(1 / 4e-6 / 40e6, rel=0.6)
    assert any("shared reference" in warning for warning in result.warnings)


@pytest.mark.slow
def test_motors_keep_their_spacing_and_are_believed(tmp_path, right):
    class Inexact(Eventful):
        __slots__ = ("__dict__",)

        def move(self, r):
            super().move(r + 0.08 * np.sin(9 * r[:, ::-1]))
            self.told[-1] = r

    result = flows.run(MOVING, radio=(bench := Inexact(shared_clock())), out=tmp_path)
    assert result.mse < 0.8 * right
    reticent = Inexact(shared_clock())
    reticent.arrived = lambda: None if Inexact.arrived(reticent) is None else reticent.told[-1]
    assert miss(result) < 0.4 * miss(flows.run(MOVING, radio=reticent))
    assert min(itertools.starmap(nearest, itertools.pairwise(bench.told))) > 0.499
    assert (
        len(
            {
                c["core:global_index"] - c["core:sample_start"]
                for c in Recording(tmp_path / "rx").captures
            }
        )
        > 9
    )


def miss(result):
    """Of the sounded field's size, at places that were not visited."""
    r = np.array([[1.0, -1.2], [-0.3, 0.9]])
    fields = oracles.response(Air().paths, r, 64), result.sounding.estimate.response(r, 0)
    return np.linalg.norm(np.subtract(*(abs(h) / np.linalg.norm(h) for h in fields)))


def nearest(start, end):
    way = start + np.linspace(0, 1, 200)[:, None, None] * (end - start)
    apart = np.linalg.norm(way[:, :, None] - way[:, None], axis=3)
    return (apart + 9 * np.eye(len(start))).min()


@given(st.integers(0, 999), st.integers(2, 8))
def test_a_route_keeps_the_spacing_and_the_region(seed, antennas):
    rng, places = np.random.default_rng(seed), np.mgrid[-3:4, -3:4].reshape(2, -1).T / 2
    start, end = (rng.permutation(places)[:antennas] for _ in range(2))
    way = [start, *route(start, end, Region())]
    assert np.array_equal(way[-1], end)
    assert min(itertools.starmap(nearest, itertools.pairwise(way))) > 0.499
    assert np.abs(way).max() <= 1.5


def test_simulated_antennas_keep_it_too():
    loop = flows.build_loop(MOVING | {"impairments.antenna_speed": 0.05, "control.layouts": 8})
    loop.flowgraph.connect(loop.channel.positions, places := blocks.VectorSink())
    loop.flowgraph.run(600)
    assert min(nearest(r, r) for r in places.data) > 0.499


@pytest.mark.slow
def test_a_link_is_coherent_again_after_a_pause_and_serves_some_users(right):
    data, bench = np.random.default_rng(0).standard_normal((5, 128 * 60)), VirtualBench()
    with flows.Link(FIXED, radio=bench) as link:
        first = link(data, "sum")
        bench.clock += 10**8
        second, third = link(data, "sum"), link(data[:2], "sum", users=[0, 3])
    assert [first.mse_measured, second.mse_measured] == pytest.approx([right] * 2, rel=0.15)
    assert third.mse_measured < right


@pytest.mark.parametrize(
    ("bench", "cause"),
    [({"loss": 1}, "14 bursts in a row were lost"), ({"delay": 50_000}, "raise radio.max_delay")],
)
def test_a_device_that_fails_us_is_named(bench, cause):
    with pytest.raises(BlockError, match=cause):
        flows.run(FIXED, radio=VirtualBench(**bench))


def test_a_simulated_oscillator_is_refused():
    with pytest.raises(InputError, match="stand still between bursts"):
        flows.run(FIXED | {"impairments.cfo": 0.01}, radio=VirtualBench())


@pytest.mark.slow
def test_the_live_view_the_summary_and_the_report_show_the_same_bench(tmp_path):
    frames = []
    result = flows.run(FIXED, radio=VirtualBench(), live=frames.append, out=tmp_path)
    shown, page = frames[-1].texts[1].get_text(), (tmp_path / "report.html").read_text()
    assert [label for label, _ in result.bench] == ["radio", "antennas", "device time", "link"]
    for _, text in result.bench:
        assert all(text in place for place in (shown, str(result), page))
    assert shown.startswith("controller: tracking")
    cfo = np.array(shown.split("CFO")[1].split()[:5], float)
    h = oracles.response(Air().paths, [[x, 0] for x in (-1.5, -0.5, 0.5, 1.5)], 64)
    snr = 10 + 10 * np.log10((abs(h) ** 2).mean((0, 1)))
    assert result.as_dict()["link"]["snr_db"] == pytest.approx(snr, abs=1)
    assert cfo == pytest.approx(2.4 * np.array(Air().ppm), abs=0.05)
    shares = re.findall(r"<td>(-?[\d.]+)%</td>", page)
    assert sum(map(float, shares)) == pytest.approx(100, abs=0.2)

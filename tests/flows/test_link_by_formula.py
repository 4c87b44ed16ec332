"""A link that keeps its geometry, and one that runs by formula."""

import numpy as np
import oracles
import pytest

from ofdmfas import Channel, InputError, ModelWarning, flows, random_paths

KEYS = {"control.scheme": "fpa", "control.effort": 0.1, "ofdm.subcarriers": 16}
DATA = np.random.default_rng(0).normal(size=(5, 40_000))


@pytest.mark.parametrize("more", [{}, {"interference.sources": 2, "control.gain_error": 0.1}])
def test_by_formula_it_has_the_waveforms_error(more):
    data, errors = DATA * np.c_[[1, 1, 3, 0.2, 1]], []
    for method in ("waveform", "formula"):
        with flows.Link(KEYS | more | {"control.csi": "perfect"}, method=method) as link:
            result = link(data, "sum")
        errors.append(np.mean((result.estimate - data.sum(0)) ** 2))
        assert (result.verdict, result.pilot_symbols) == ("passed", 0)
    assert errors[1] == pytest.approx(errors[0], rel=0.04)


def test_new_fading_keeps_each_paths_power_and_direction():
    """With one path a user, new phases change b and leave the MSE as it was."""
    paths, designs = random_paths(0, paths=1), []
    with flows.Link(KEYS, paths=paths, method="formula") as link:
        for _ in range(3):
            link(np.sign(DATA[:, :64]))
            designs.append(link.design)
            link.redraw(keep_geometry=True)
    h = oracles.response(paths, designs[0].positions, 16)
    first, second, third = (np.einsum("nm,nmk,kn->nk", d.w.conj(), h, d.b) for d in designs)
    assert abs(second) == pytest.approx(abs(first), rel=0.02)
    assert min(abs(second - first).mean(), abs(third - second).mean()) > 0.3


def test_independent_fading_is_drawn_anew_under_the_same_losses():
    keys, noise = KEYS | {"channel.model": "rayleigh", "link.cell_radius_m": 50, "snr_db": 100}, []
    with flows.Link(keys | {"array.antennas": 16}, method="formula") as link:
        for _ in range(3):
            link(np.sign(DATA[:1, :64]))
            noise.append((abs(link.design.w) ** 2).sum())
            link.redraw(keep_geometry=True)
    assert 1.01 < max(noise) / min(noise) < 2.5


class Still(Channel):
    delay = np.zeros((5, 1))

    def gains(self, positions, time=0.0):
        return np.ones((len(positions), 5, 1))


def test_what_it_cannot_do_is_named():
    with flows.Link(KEYS | {"impairments.cfo": 0.01}, paths=Still(), method="formula") as link:
        with pytest.warns(ModelWarning, match="no notice of impairments.cfo"):
            link(DATA[:, :64])
        with pytest.raises(InputError, match="Still needs a method redrawn"):
            link.redraw(keep_geometry=True)
    with pytest.raises(InputError, match="changes with time"):
        flows.Link(KEYS, paths=random_paths(0, doppler=0.01), method="formula")(DATA[:, :64])

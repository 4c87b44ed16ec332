"""A link that fades anew, and serves some of its users."""

import numpy as np
import oracles
import pytest

from ofdmfas import InputError, flows, random_paths
from ofdmfas.flows import Link, Scenario

KEYS = {"control.effort": 0.1, "ofdm.subcarriers": 16, "snr_db": 30}
DATA = np.random.default_rng(0).standard_normal((5, 2000))


@pytest.mark.slow
def test_each_redraw_is_a_new_channel_and_the_series_repeats():
    def series(trial):
        with Link(Scenario(KEYS, trial=trial)) as link:
            assert link.design is None
            for _ in range(3):
                assert link(DATA[:3]).estimate == pytest.approx(DATA[:3].mean(0), abs=0.1)
                yield tuple(link.design.positions.ravel())
                link.redraw()

    first = [*series(0)]
    assert first == [*series(0)]
    assert len({*first, *series(1)}) == 6


def test_a_subset_is_served_on_its_own_channels_and_powers():
    scenario = Scenario(KEYS, snr_db=[30, 31, 32, 33, 34], control={"csi": "perfect"})
    paths, users = flows.problem(scenario).paths, [3, 1]
    with Link(scenario) as link:
        result, design = link(DATA[users], users=users), link.design
        assert result.estimate == pytest.approx(DATA[users].mean(0), abs=0.1)
        h = oracles.response(paths, design.positions, 16)[..., users]
        assert np.einsum("nm,nmk,kn->nk", design.w.conj(), h, design.b) == pytest.approx(
            1, abs=0.01
        )
        assert (abs(design.b) ** 2).max(1) == pytest.approx([10**3.3, 10**3.1])
        for wrong, message in (([0, 5], "from 0 to 4"), ([1, 1], "twice"), ([1], "must list 2")):
            with pytest.raises(InputError, match=message):
                link(DATA[:2], users=wrong)
        assert link(DATA).estimate == pytest.approx(DATA.mean(0), abs=0.1)
        again = link(DATA[users], users=users)
    errors = [got.estimate - got.exact for got in (result, again)]
    assert abs(np.corrcoef(errors)[0, 1]) < 0.1  # the noise does not repeat


def test_a_given_channel_is_replaced_by_another():
    with Link(Scenario(KEYS, control={"csi": "perfect"}), paths=random_paths(0)) as link:
        link(DATA)
        with pytest.raises(InputError, match="give redraw the next one"):
            link.redraw()
        with pytest.raises(InputError, match="are for 2 users, and this link joins 5"):
            link.redraw(paths=random_paths(1, users=2))
        link.redraw(paths=(paths := random_paths(1)))
        link(DATA)
        assert oracles.mse(paths, link.design.positions, link.design.b, link.design.w) < 0.01

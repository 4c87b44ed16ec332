import tracemalloc

import numpy as np
import pytest
import scipy.signal
from oracles import gaussian

from ofdmfas import Flowgraph, InputError, Numerology, Spec, blocks
from ofdmfas.flows import plots
from ofdmfas.io.sigmf.reader import Recording

GRID = Numerology(subcarriers=15, guard=2)


def tapped(data, spec=None, tap=None, /, **marks):
    flowgraph, tap = Flowgraph(), tap or blocks.VectorSink()
    flowgraph.connect(blocks.VectorSource(data, spec, marks=marks), tap)
    flowgraph.run()
    return tap


def subcarriers(data, tap=None, /, **marks):
    axes = dict(zip(("user", "subcarrier")[3 - data.ndim :], data.shape[1:], strict=True))
    return tapped(data, Spec(axes, domain="frequency", numerology=GRID), tap, **marks)


def raw(tmp_path, samples, datatype="cf32_le", **options):
    samples.tofile(tmp_path / "iq.bin")
    return Recording(tmp_path / "iq.bin", datatype=datatype, **options)


def curves(figure):
    return [line.get_xydata().T for line in figure.axes[0].lines]


def test_each_channels_tone_peaks_at_its_frequency():
    tones = np.exp(2j * np.pi * np.outer([125e3, -250e3], np.arange(4000)) / 1e6)
    spec = Spec({"antenna": 2, "sample": 100}, domain="time", sample_rate=1e6)
    probe = tapped(tones.reshape(2, 40, 100).swapaxes(0, 1), spec, blocks.Probe(30))
    figure = plots.spectrum(probe)
    assert [f[level.argmax()] for f, level in curves(figure)] == [125, -250]
    assert figure.axes[0].get_xlabel() == "Frequency (kHz)"
    assert [f[level.argmax()] for f, level in curves(plots.spectrum(probe, channel=1))] == [-250]
    assert plots.spectrogram(probe).axes[0].get_xlim() == pytest.approx((1, 4))


@pytest.mark.parametrize("datatype", ["cf32_le", "rf32_le"])
def test_the_density_is_welchs(tmp_path, datatype):
    x = gaussian(np.random.default_rng(0), 5000).astype("c8")
    x = x if datatype[0] == "c" else x.real.copy()
    ((f, level),) = curves(plots.spectrum(raw(tmp_path, x, datatype, sample_rate=100), bins=64))
    window = np.sin(np.pi * (np.arange(64) + 0.5) / 64) ** 2
    at, density = scipy.signal.welch(x, 100, window, detrend=False, return_onesided=x.dtype == "f4")
    np.testing.assert_allclose(f, np.sort(at))
    np.testing.assert_allclose(level, 10 * np.log10(density[at.argsort()]), atol=1e-3)


def test_a_spectrogram_follows_a_hop(tmp_path):
    n = np.arange(40_000)
    x = np.exp(2j * np.pi * n * np.where(n < 10_000, 0.25, -0.125)).astype("c8")
    (image,) = plots.spectrogram(raw(tmp_path, x), bins=64).axes[0].images
    left, right, low, high = image.get_extent()
    levels = image.get_array()
    peaks = low + (levels.argmax(0) + 0.5) * (high - low) / len(levels)
    times = left + (np.arange(len(peaks)) + 0.5) * (right - left) / len(peaks)
    np.testing.assert_allclose(peaks[times < 9800], 0.25)
    np.testing.assert_allclose(peaks[times > 10_200], -0.125)


@pytest.mark.parametrize("plot", [plots.spectrum, plots.spectrogram, plots.constellation])
def test_a_huge_capture_is_plotted_in_bounded_memory(tmp_path, plot):
    with (tmp_path / "huge.bin").open("wb") as file:
        file.truncate(2**30)
    recording = Recording(tmp_path / "huge.bin", datatype="cf32_le", channels=16)
    tracemalloc.start()
    plot(recording)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def test_subcarriers_are_in_signed_order_without_guards():
    sink = subcarriers(np.tile(10.0 ** (GRID.indices / 20), (6, 1)))
    ((n, level),) = curves(plots.spectrum(sink))
    assert n.tolist() == list(range(-5, 6))
    np.testing.assert_allclose(level, n, atol=1e-5)
    assert plots.spectrogram(sink).axes[0].images[0].get_extent() == [0, 6, -5.5, 5.5]


def test_a_constellation_leaves_out_guards_and_pilots():
    values, data = gaussian(np.random.default_rng(0), 8, 15), np.arange(8) > 2
    ((i, q),) = curves(plots.constellation(subcarriers(values, data=data)))
    np.testing.assert_allclose(i + 1j * q, values[data][:, GRID.active].ravel(), atol=1e-6)


def test_estimates_meet_the_sums_of_their_own_ticks():
    symbols = gaussian(np.random.default_rng(0), 20, 3, 15)
    estimate = subcarriers(symbols.sum(1) + 0.5, blocks.Probe(7))
    figure = plots.estimate_against_truth(estimate, subcarriers(symbols, blocks.Probe(12)))
    x, y = curves(figure)[0]
    np.testing.assert_allclose(y - x, np.repeat([0.5, 0], 7 * 11), atol=1e-5)
    assert figure.axes[0].get_title("left") == "MSE 0.25 over the 77 values shown"
    assert curves(plots.estimate_against_truth([1, 2], [3, 4]))[0].tolist() == [[3, 4], [1, 2]]


def test_what_cannot_be_plotted_is_named(tmp_path):
    places = tapped(np.ones((9, 4, 2)), Spec({"antenna": 4, "xy": 2}, dtype=float))
    ones = np.ones((4, 15), complex)
    for message, plot in {
        "run first": lambda: plots.spectrum(blocks.Probe()),
        "cannot plot a ndarray": lambda: plots.spectrum(ones),
        "needs samples or subcarriers": lambda: plots.spectrogram(places),
        "needs I and Q": lambda: plots.constellation(places),
        "no samples": lambda: plots.spectrum(tapped(ones[:0])),
        "NaN or infinity at sample 2": lambda: plots.spectrum(tapped([1, 1, np.nan])),
        "channel must be": lambda: plots.spectrum(tapped(ones), channel=1),
        "bins must be": lambda: plots.spectrum(tapped(ones), bins=0),
        "carries data": lambda: plots.constellation(subcarriers(ones, pilot=[True] * 4)),
        "two taps": lambda: plots.estimate_against_truth(places),
        "but the truth is": lambda: plots.estimate_against_truth(places, tapped(ones)),
        "one shape": lambda: plots.estimate_against_truth([1], [1, 2]),
        "holds no sums": lambda: plots.estimate_against_truth(raw(tmp_path, ones)),
        "one matplotlib Axes": lambda: plots.spectrum(tapped(ones), ax=[]),
    }.items():
        with pytest.raises(InputError, match=message):
            plot()

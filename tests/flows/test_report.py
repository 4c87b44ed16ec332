import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import attrs
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from ofdmfas import InputError, Paths, flows
from ofdmfas.flows import plots
from ofdmfas.flows.outputs import report
from ofdmfas.io import Recording
from ofdmfas.optimize import joint
from ofdmfas.output.figures import ORANGE

PICTURES = ["layout.png", "mse_by_subcarrier.png", "mse_over_time.png"]
NAME = "<script>alert(1)</script> $x"
QUICK = flows.Scenario(
    ofdm={"subcarriers": 16, "guard": 2}, run={"symbols": 150}, control={"effort": 0.05}
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)
        self.images = [attributes["src"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f"{data} "


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def scheme(problem, **options):
        return joint(problem, **options)

    scheme.__name__ = NAME
    folder = tmp_path_factory.mktemp("report") / "new" / "out"
    return flows.run(QUICK.replace(control={"scheme": scheme}), out=folder), folder


@pytest.mark.slow
def test_the_report_is_self_contained_and_tells_the_result(run):
    result, folder = run
    html = (folder / "report.html").read_text("utf-8")
    page = Page(html)
    assert all(imread(folder / name).std() > 0.01 for name in PICTURES)
    assert len(page.images) == 10
    assert all(source.startswith("data:image/") for source in page.images)
    assert not any(tag == "script" or "href" in attributes for tag, attributes in page.tags)
    gain, noise = f"{result.baseline.gain_db:.2f} dB", f"noise {result.prediction.noise:.3g}"
    for text in ("MSE check passed", f"{result.measurement.mse:.4g}", gain, noise, NAME):
        assert text in page.text
    changed = re.findall(r'class="changed"><th[^>]*>(\w+)', html)
    assert changed == ["subcarriers", "guard", "scheme", "effort", "symbols"]


def test_caveats_and_failure_are_told(run):
    result, _ = run
    text = Page(report(attrs.evolve(result, caveats=("a <b> c",)), {})).text
    assert "MSE check not enforced" in text
    assert "a <b> c" in text
    wrong = attrs.evolve(result, measurement=attrs.evolve(result.measurement, mse=9.0))
    assert "MSE check failed" in Page(report(wrong, {})).text


@pytest.mark.slow
def test_the_capture_alone_gives_the_runs_estimates(run):
    result, folder = run
    x, y = plots.estimate_against_truth(folder / "rx").axes[0].lines[0].get_xydata().T
    assert 2 * np.mean((y - x) ** 2) == pytest.approx(result.measurement.mse, rel=1e-4)


@pytest.mark.parametrize("name", [*PICTURES, "report.html", "result.json", "rx.sigmf-data"])
def test_any_existing_file_stops_the_run_before_it_starts(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} already exists"):
        flows.run(QUICK, out=tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: "mine"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "paths"),
    [
        (
            {"array.antennas": 1, "array.region": 0, "control.csi": "perfect"},
            Paths(gain=[[0]], delay=0, direction=0),
        ),
        (
            {"array.region": (3, 0), "impairments": {"cfo": 0.01, "antenna_speed": 0.5}},
            None,
        ),
    ],
    ids=["one silent user and one still antenna", "a line, impaired"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*(singular|layout):UserWarning")
def test_odd_scenarios_get_every_picture(tmp_path, keys, paths):
    (tmp_path / "report.html").write_text("old")
    result = flows.run(QUICK.replace(keys), paths=paths, out=tmp_path, overwrite=True)
    pictures = Page((tmp_path / "report.html").read_text("utf-8")).images
    assert len(pictures) == (10 if result.sounding else 8)


@pytest.mark.slow
def test_chromium_shows_the_verdict_and_the_pictures(run, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed, so the report was not checked in a browser")
    quiet = "gpu quic background-networking component-update sync"
    command = [
        browser,
        "--headless",
        "--no-first-run",
        *(f"--disable-{feature}" for feature in quiet.split()),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--window-size=1100,4200",
        f"--screenshot={tmp_path / 'page.png'}",
        (run[1] / "report.html").as_uri(),
    ]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    pixels = imread(tmp_path / "page.png")[..., :3]

    def area(colour, rows):
        return (abs(pixels[rows] - to_rgb(colour)).max(-1) < 0.01).sum()

    assert area("#e9f6f1", slice(300)) > 20_000  # the banner of a check that passed
    assert area(ORANGE, slice(400, 1000)) > 100  # the analytical curves, from PNG
    assert area("#e6f1f7", slice(1700, None)) > 20_000  # the flowgraph's boxes, from SVG


@pytest.mark.slow
def test_the_report_can_be_had_without_the_capture(tmp_path):
    (tmp_path / "rx.sigmf-meta").write_text("an earlier run's")
    keys = QUICK.replace(control={"scheme": "fpa"})
    flows.run(keys, out=tmp_path, capture=False, overwrite=True)
    assert {file.suffix for file in tmp_path.iterdir()} == {".html", ".png", ".json"}


@pytest.mark.slow
def test_the_capture_can_be_a_file_a_channel_with_what_the_users_sent(tmp_path):
    options = {"layout": "collection", "transmitted": "true"}
    result = flows.run(QUICK.replace(control={"scheme": "fpa"}), out=tmp_path, capture=options)
    sent, heard = (Recording(tmp_path / name) for name in ("tx", "rx"))
    assert (sent.channels, heard.channels, sent.samples) == (5, 4, heard.samples)
    one = np.fromfile(tmp_path / "tx-3.sigmf-data", "<c8")
    np.testing.assert_array_equal(one, sent.read()[:, 3])
    assert flows.replay(heard).mse == pytest.approx(result.mse, rel=1e-4)
    assert all("spatial:element_geometry" in segment for segment in heard.captures)

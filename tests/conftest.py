import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")  # so a sweep has workers where a test asks
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every command would compile the source again
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Modules and tests stay to the end, so the collector need not keep looking through them."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def no_notice_of_compiling():
    """It would reach whichever test happened to come first."""
    from ofdmfas.numerics.compiled import COMPILING

    COMPILING._said = True


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A working folder that holds the examples, as a clone does."""
    shutil.copytree(Path(__file__).parents[1] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_overview(monkeypatch):
    """Drawing takes longer than a small sweep does."""
    monkeypatch.setattr("ofdmfas.flows.plots.studies.figure.save_overview", lambda *_: None)

import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def no_notice_of_compiling():
    """It would reach whichever test happened to come first."""
    from ofdmfas.compiled import COMPILING

    COMPILING._said = True

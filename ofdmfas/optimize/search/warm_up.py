"""Compiling the search's kernels before any clock runs, half of them on another core."""

import atexit
import functools
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from ofdmfas.compiled import COMPILING, awaits_caching, cores
from ofdmfas.model import Region
from ofdmfas.optimize.search.surrogate import climb
from ofdmfas.optimize.search.waves import Waves, _glide
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.optimize.transceivers.sweeps import rescale, sweep, to_planes


@functools.cache
def compile_kernels() -> None:
    """Call the kernels that every scheme uses, so that no clock counts their compilation."""
    helper, one = begin(), np.ones((1, 1, 1), complex)
    refine(one, np.zeros(1), one[0])
    rescale(to_planes(one), to_planes(one[0]))
    climb(one[0], np.ones((1, 1, 2)), np.zeros((1, 2)), 0, Region())
    if helper:
        with COMPILING:
            helper.wait()
    _compile_glide()
    waves = Waves(one, np.ones((1, 1, 2)))
    sweep(waves.channel(np.zeros((1, 2))), to_planes(one[0]), 1, 0.0)


@functools.cache
def begin() -> "subprocess.Popen[bytes] | None":
    """Have a second process fill the cache, if that is empty. Should it fail, only time is lost."""
    if cores() < 2 or multiprocessing.parent_process() or not awaits_caching(_glide):
        return None
    path = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [sys.executable, "-P", "-c", f"import {__name__} as m; m._compile_glide()"]
    try:
        helper = subprocess.Popen(
            command,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(path)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except (OSError, TypeError):  # an embedded Python may have no executable
        return None
    atexit.register(helper.wait)
    atexit.register(helper.kill)
    return helper


def _compile_glide() -> None:
    waves = Waves(np.ones((1, 1, 1), complex), np.ones((1, 1, 2)))
    waves.glide(np.zeros((1, 2)), np.zeros((2, 1, 1)), Region().corner, 0.5, 1, 0.1)

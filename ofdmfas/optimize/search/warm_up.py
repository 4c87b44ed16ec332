"""Compiling the search's kernels before any clock runs, half of them on another core."""

import atexit
import functools
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ofdmfas.model import Region
from ofdmfas.numerics.compiled import awaits_caching, cores
from ofdmfas.optimize.search.field import Waves, steepest, summed, tap_weights
from ofdmfas.optimize.search.steps import accelerate, climb, separate
from ofdmfas.optimize.transceivers.refine import refine
from ofdmfas.optimize.transceivers.sweeps import rescale, sweep, to_planes


@functools.cache
def compile_kernels() -> None:
    """Call the kernels that schemes use, so that no clock counts their compilation.

    The helper goes through them from the other end, and what it has done comes from the cache.
    """
    begin()
    for call in reversed(_calls()):
        call()


@functools.cache
def begin() -> "subprocess.Popen[bytes] | None":
    """Have a second process fill the cache, if that is empty. Should it fail, only time is lost."""
    if cores() < 2 or multiprocessing.parent_process() or not awaits_caching(steepest):
        return None
    path = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [sys.executable, "-P", "-c", f"import {__name__} as m; m._help()"]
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


def _help() -> None:
    for call in _calls():
        call()


def _calls() -> list[Callable[[], object]]:
    """The quick ones are in the middle, where the two processes may both do the same."""
    one, r, corner = np.ones((1, 1, 1), complex), np.zeros((1, 2)), Region().corner
    g, a = to_planes(one), to_planes(one[0])
    return [
        lambda: refine(one, np.zeros(1), one[0]),
        lambda: sweep(g, a, 1, 0.0),
        lambda: rescale(g, a),
        lambda: tap_weights(g, a, a),
        lambda: summed(g, g),
        lambda: steepest(g, np.array([g] * 3), r.copy()),
        lambda: Waves(one, r[None]).local(r),
        lambda: accelerate(r, r.copy(), r.copy(), corner, 0.1),
        lambda: separate(r, corner, 0.5),
        lambda: climb(one[0], r[None], r.copy(), 0, Region()),
    ]

"""The channels that a study is given: one for every trial, or one a trial."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.paths.reader import SUFFIXES
from ofdmfas.io.paths.simulators import is_scenario
from ofdmfas.io.paths.source import Reading
from ofdmfas.model import Numerology
from ofdmfas.model.channel import Channel
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.draws import PathsLike, as_channel, is_model
from ofdmfas.validation import limits

StudyPaths: TypeAlias = PathsLike | Sequence[Channel | PathLike]


def one_a_trial(paths: StudyPaths) -> tuple[Channel | PathLike, ...] | None:
    """A list's items or a folder's path files, in order; None for anything else."""
    if isinstance(paths, str | os.PathLike):
        return (
            _files_in(Path(paths))
            if Path(paths).is_dir() and not is_scenario(Path(paths))
            else None
        )
    if not isinstance(paths, Sequence):
        return None
    if not paths or not all(isinstance(item, Channel | str | os.PathLike) for item in paths):
        raise InputError("a list of paths must hold channels or their files, one a trial")
    return tuple(paths)


def read_channels(
    paths: Any, trials: int, numerology: Numerology, reading: Reading
) -> tuple[Channel, ...]:
    """None if they are drawn, one if all trials share it, and else one a trial."""
    if paths is None or is_model(paths):
        return ()
    channels, rays = [], 0
    for item in (one_a_trial(paths) or (paths,))[:trials]:
        channel = as_channel(item, numerology, reading)
        assert channel is not None
        limits.check_elements(paths=(rays := rays + np.size(channel.delay)))
        channels.append(channel)
    return tuple(channels)


def _files_in(folder: Path) -> tuple[Path, ...]:
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES and not file.name.lower().startswith((".", "readme"))
    ]
    if not files:
        raise InputError(f"{folder} holds no path file; those end in {', '.join(SUFFIXES)}")
    return tuple(sorted(files, key=_counting_order))


def _counting_order(file: Path) -> tuple[str, str]:
    """So that 2.csv comes before 10.csv."""
    return re.sub(r"\d+", lambda number: number[0].zfill(30), file.name), file.name

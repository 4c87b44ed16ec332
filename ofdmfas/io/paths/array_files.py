"""Named arrays from .npz and .mat files, with no pickle and a limit on how far they expand."""

import io
import os
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.io.text import MIB, read_bytes
from ofdmfas.numerics.arrays import Array
from ofdmfas.output.files import PathLike

ARRAY_SUFFIXES = (".npz", ".mat")
MAT_SECONDS = 120
MAX_BYTES = 256 * MIB  # on disk, and expanded

_MAT_HEADER = 128
_MAT_COMPRESSED = 15


def read_arrays(file: PathLike) -> dict[str, Array]:
    """The file's arrays by name. Those in a MATLAB struct are called "struct.field"."""
    data = read_bytes(file, MAX_BYTES)
    suffix = Path(file).suffix.lower()
    try:
        return _read_npz(file, data) if suffix == ".npz" else _read_mat(file, data)
    except InputError:
        raise
    except Exception as error:  # on a damaged file, the loaders raise a dozen kinds
        raise InputError(
            f"{file} is damaged or not a {suffix} file ({error}); save it again"
        ) from None


def _check_expanded(file: PathLike, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{file} expands past the limit of {MAX_BYTES // MIB} MiB; save only the paths in it"
        )


def _read_npz(file: PathLike, data: bytes) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_expanded(file, sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            with archive.open(member) as stream:
                try:
                    array = np.lib.format.read_array(stream, allow_pickle=False)
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    array = np.array(None)  # an error only if the name is one that is needed
            arrays[member.removesuffix(".npy")] = array
    return arrays


def _read_mat(file: PathLike, data: bytes) -> dict[str, Array]:
    if data.startswith((b"MATLAB 7.3", b"# Created by Octave", b"\x89HDF")):
        raise InputError(f"{file} is in a format that SciPy does not read; save it with -v7")
    _check_mat_size(file, data)
    # One wrong bit can crash SciPy's reader, so that runs in a process of its own.
    command = [sys.executable, "-P", str(Path(__file__).with_name("mat_to_npz.py"))]
    places = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, input=data, capture_output=True, timeout=MAT_SECONDS, env=os.environ | places
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(said[:200] or "SciPy's reader crashed on it")
    return _read_npz(file, done.stdout)


def _check_mat_size(file: PathLike, data: bytes) -> None:
    """Inflate each variable and drop the result, since the format does not record its size."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER - 2 : _MAT_HEADER])
    offset, total = _MAT_HEADER, 0
    while order and offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        start, offset = offset + 8, offset + 8 + size
        if kind == _MAT_COMPRESSED:
            inflater, end = zlib.decompressobj(), min(offset, len(data))
            for piece in range(start, end, 4096):
                total += len(inflater.decompress(data[piece : min(piece + 4096, end)]))
                _check_expanded(file, total)

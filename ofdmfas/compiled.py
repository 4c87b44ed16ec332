"""Compilation of inner loops, and the BLAS setting that goes with small matrices."""

import functools
import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ofdmfas.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])

# Files with no kernel of their own, that hold options or constants of kernels.
ALSO_COMPILED_IN = ("compiled.py", "dsp/lanes.py", "model/region.py", "version.py")


def kernel(function: F) -> F:
    """Compile with numba on first call, and keep the machine code on disk where that can be."""
    # numba names its cache files after the function, and watches only the function's own file.
    function.__qualname__ += f"_{_source_digest()}"
    compiled = _compiler()(function)
    with suppress(RuntimeError):  # no folder can be written
        compiled.enable_caching()
    return cast(F, compiled)


def inner(function: F) -> F:
    """A part of kernels. Python must not call it, which saves half of the compiling."""
    return cast(F, _compiler(no_cpython_wrapper=True)(function))


def read_only(array: Array) -> Array:
    """As a block's input is, so that numba needs no second version of a kernel."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def _compiler(**options: bool) -> Any:
    import numba

    return numba.njit(
        nogil=True,
        # Every fast-math flag but those that assume there is no NaN or infinity.
        fastmath={"afn", "arcp", "contract", "nsz", "reassoc"},
        error_model="numpy",
        # Without inlining, a fresh kernel and a cached one call differently optimized copies of
        # the kernels that they use, and so round differently.
        forceinline=True,
        no_cfunc_wrapper=True,
        **options,
    )


@functools.cache
def _source_digest() -> str:
    """Of all that goes into any kernel."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        source = file.read_bytes()
        if b"\n@kernel" in source or file.relative_to(package).as_posix() in ALSO_COMPILED_IN:
            digest.update(source)
    return digest.hexdigest()[:12]


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Threads slow our small products down, and their count would change the rounding."""
    return cast(AbstractContextManager[Any], _thread_pools().limit(limits=1, user_api="blas"))

"""Compilation of inner loops, and the BLAS setting that goes with small matrices."""

import functools
import gc
import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ContextDecorator, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Files with no kernel of their own, that hold options or constants of kernels.
ALSO_COMPILED_IN = ("numerics/compiled.py", "dsp/lanes.py", "model/region.py", "version.py")


class Compiling:
    """A context around compiling. It counts ``seconds``, and says so once if ``announced``.

    The garbage collector waits meanwhile, or it would take a tenth of the time.
    """

    NOTICE = "ofdmfas: compiling for this processor, which takes some seconds the first time only"

    def __init__(self) -> None:
        self.seconds, self.announced, self._said = 0.0, False, False
        self._began: list[tuple[float, bool]] = []

    def __enter__(self) -> None:
        if self.announced and not self._said:
            self._said = True
            print(self.NOTICE, file=sys.stderr, flush=True)
        self._began.append((time.perf_counter(), gc.isenabled()))
        gc.disable()

    def __exit__(self, *_: object) -> None:
        began, collecting = self._began.pop()
        if collecting:
            gc.enable()
        self.seconds += 0 if self._began else time.perf_counter() - began


COMPILING = Compiling()


def kernel(function: F) -> F:
    """Compile with numba on first call, and keep the machine code on disk where that can be."""
    # numba names its cache files after the function, and watches only the function's own file.
    function.__qualname__ += f"_{_source_digest()}"
    compiled = _compiler()(function)
    with suppress(RuntimeError):  # no folder can be written
        compiled.enable_caching()
    return cast(F, compiled)


def inner(function: F) -> F:
    """A part of kernels. It compiles sooner, but cannot allocate, and Python must not call it."""
    return cast(F, _compiler(no_cpython_wrapper=True, _nrt=False)(function))


def awaits_caching(function: Any) -> bool:
    """Whether a kernel has a folder for its machine code, and none in it."""
    folder = function.stats.cache_path
    return bool(folder) and not any(Path(folder).glob(f"*.{function.py_func.__qualname__}-*.nbi"))


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _compiler(**options: bool) -> Any:
    import numba

    _listen()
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
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            COMPILING.__enter__()

        def on_end(self, _: Any) -> None:
            COMPILING.__exit__()

    event.register("numba:compile", Listener())


@functools.cache
def _source_digest() -> str:
    """Of all that goes into any kernel."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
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


class _OneBlasThread(ContextDecorator):
    """The limit is the whole process's, so the first to enter sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._limit.restore_original_limits()


@functools.cache
def one_blas_thread() -> _OneBlasThread:
    """A context, or a decorator.

    Threads slow our small products down, and their count would change the rounding.
    """
    return _OneBlasThread()

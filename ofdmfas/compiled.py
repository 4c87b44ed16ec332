"""Compilation of inner loops, and the BLAS setting that goes with small matrices."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with numba on first call, and keep the machine code on disk."""
    import numba

    # Every fast-math flag but those that assume there is no NaN or infinity.
    fastmath = {"afn", "arcp", "contract", "nsz", "reassoc"}
    # Without inlining, a fresh kernel and a cached one call differently optimized copies of the
    # kernels that they use, and so round differently.
    compiler = numba.njit(
        cache=True, nogil=True, fastmath=fastmath, error_model="numpy", forceinline=True
    )
    return cast(F, compiler(function))


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Threads slow our small products down, and their count would change the rounding."""
    return cast(AbstractContextManager[Any], _thread_pools().limit(limits=1, user_api="blas"))

"""Names for the array types in signatures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Real: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def read_only(array: Array) -> Array:
    """As a block's input is, so that numba needs no second version of a kernel."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view

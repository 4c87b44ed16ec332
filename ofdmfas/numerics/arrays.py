"""Names for the array types in signatures, which ``help`` shows as they are spelled here."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypeAliasType

ArrayLike = TypeAliasType("ArrayLike", np.typing.ArrayLike)
DTypeLike = TypeAliasType("DTypeLike", np.typing.DTypeLike)
Array = TypeAliasType("Array", NDArray[Any])
Complex = TypeAliasType("Complex", NDArray[np.complexfloating[Any, Any]])
Real = TypeAliasType("Real", NDArray[np.floating[Any]])
Integers = TypeAliasType("Integers", NDArray[np.integer[Any]])
Mask = TypeAliasType("Mask", NDArray[np.bool_])


def read_only(array: Array) -> Array:
    """As a block's input is, so that numba needs no second version of a kernel."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view

"""Checks of users' values, as plain functions and as attrs validators."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from ofdmfas.errors import InputError, suggest
from ofdmfas.numerics.arrays import Array, ArrayLike, DTypeLike

Validator: TypeAlias = Callable[[Any, Any, Any], None]


def _bounds(low: float, high: float) -> str:
    if math.isinf(high):
        return "" if math.isinf(low) else f" of at least {low:g}"
    return f" from {low:g} to {high:g}"


def _widened(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def check_whole(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Refuse anything but an integer from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number{_bounds(low, high)}, got {value!r}")


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but a finite real number from ``low`` to ``high``."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and max(low, -1e300) <= _widened(value) <= min(high, 1e300)):
        raise InputError(f"{name} must be a finite number{_bounds(low, high)}, got {value!r}")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse anything but one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}; {suggest(str(value), choices)}")


def check_kind(name: str, value: Any, wanted: type, words: str) -> None:
    """Refuse a value of another type. ``words`` say what is wanted, and where to get it."""
    if not isinstance(value, wanted):
        raise InputError(f"{name} must be {words}, got {type(value).__name__}")


def kind(wanted: type, words: str) -> Validator:
    """``check_kind`` as a validator."""
    return lambda _, field, value: check_kind(field.name, value, wanted, words)


def whole(low: float, high: float = math.inf) -> Validator:
    """``check_whole`` as a validator."""
    return lambda _, field, value: check_whole(field.name, value, low, high)


def number(low: float = -math.inf, high: float = math.inf) -> Validator:
    """``check_number`` as a validator."""
    return lambda _, field, value: check_number(field.name, value, low, high)


def one_of(*choices: str) -> Validator:
    """``check_choice`` as a validator."""
    return lambda _, field, value: check_choice(field.name, value, choices)


def function_or(*choices: str) -> Validator:
    """A validator for one of ``choices``, or a function of the user's own."""
    return lambda _, field, value: (
        None if callable(value) else check_choice(field.name, value, choices)
    )


def flag(_: Any, field: Any, value: Any) -> None:
    """A validator for true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field.name} must be true or false, got {value!r}")


def finite_array(name: str, value: ArrayLike, dtype: DTypeLike = float) -> Array:
    """A read-only copy of ``value``, refused unless it holds finite numbers of that kind."""
    try:
        array = np.asarray(value).astype(dtype, order="C", casting="same_kind")
    except (TypeError, ValueError):
        real = getattr(value, "dtype", np.dtype(float)).kind == "c"
        raise InputError(f"{name} must be an array of {'real ' * real}numbers") from None
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        raise InputError(f"{name}{where or ''} is {array[tuple(where)]}; it must be finite")
    array.flags.writeable = False
    return array


def per_user(name: str, value: ArrayLike, users: int) -> Array:
    """One real number for each user, from either that or a single number."""
    array = finite_array(name, value)
    if array.shape not in ((), (users,)):
        raise InputError(
            f"{name} must be one number or one for each of {users} users, got shape {array.shape}"
        )
    return np.full(users, array)


def non_negative_per_user(name: str, value: ArrayLike, users: int) -> Array:
    """Like ``per_user``, for powers and the like."""
    array = per_user(name, value, users)
    if (array < 0).any():
        raise InputError(f"{name} cannot be negative, got {array.min():g}")
    return array

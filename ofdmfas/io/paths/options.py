"""How to read a file of paths: which part of it, and what to make of that."""

from typing import Any

import attrs
import numpy as np

from ofdmfas.errors import InputError
from ofdmfas.validation import limits
from ofdmfas.validation.checks import flag, number, one_of, whole
from ofdmfas.validation.settings import setting


def _labels(users: Any) -> Any:
    several = isinstance(users, list | tuple | range | np.ndarray)
    if several and not 0 < len(users) <= limits.USERS:
        raise InputError(f"users must list 1 to {limits.USERS:,} of the file's users")
    return (
        users if users is None else tuple(np.array(users if several else [users], object).tolist())
    )


def _label(_: Any, field: Any, value: Any) -> None:
    for item in value if field.name == "users" else [value]:
        if isinstance(item, bool) or not isinstance(item, str | int | np.integer):
            raise InputError(f"{field.name} must be given by number or by name, got {item!r}")


def _extent(value: Any) -> Any:
    return {True: "user", False: None}[value] if isinstance(value, bool) else value


@attrs.frozen(kw_only=True)
class Reading:
    """The keywords of ``read_paths``, and a scenario's ``file`` section."""

    node: int | str | None = setting(
        None, _label, "Which node of a [path file](tables.md#picking-and-adjusting) has the array"
    )
    users: tuple[int | str, ...] | None = setting(
        None,
        _label,
        "Those to take, in this order, as the file names them: `[3, 7]` or `10-19`",
        converter=_labels,
    )
    step: int | None = setting(None, whole(0), "The time step, counted from 0")
    facing: float | None = setting(
        None, number(-360, 360), "The azimuth in degrees that the array faces, in place of 90"
    )
    remove_delay: str | None = setting(
        None,
        one_of("user", "common"),
        "`user` starts each user's delays at 0, and `common` takes the same off all",
        converter=_extent,
    )
    normalize: str | None = setting(
        None,
        one_of("user", "common"),
        "`user` gives each user a power gain of 1, and `common` their mean",
        converter=_extent,
    )
    tx_power_dbm: float | None = setting(
        None, number(-200, 200), "What was sent, where a file gives the power received"
    )
    baseband: bool | None = setting(
        None, flag, "Whether the phases already hold the carrier's turn over each delay"
    )

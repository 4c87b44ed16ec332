"""The controller's settings."""

from collections.abc import Callable
from typing import Any, Self

import attrs

from ofdmfas.optimize.registry import check_scheme
from ofdmfas.optimize.search.attempt import MAX_EFFORT
from ofdmfas.validation.checks import flag, number, one_of, whole
from ofdmfas.validation.settings import Keyed, Reach, noting_reads, setting

HARDWARE = ("known", "ignored")


@attrs.frozen(kw_only=True)
class Policy(Keyed):
    """What a scenario's ``control`` section and the ``Controller`` block have in common."""

    prefix = "control."
    scheme: str | Callable[..., Any] = setting(
        "joint",
        lambda _, field, value: check_scheme(field.name, value),
        "A [scheme or a baseline](schemes.md) by name, or a function like those",
        reach=Reach.EVERYWHERE,
        code=True,
    )
    effort: float = setting(
        1.0,
        number(1e-3, MAX_EFFORT),
        "Scales the scheme's work",
        label="Optimizer effort",
        reach=Reach.EVERYWHERE,
    )
    travel_price: float = setting(
        0.0,
        number(0, 1e12),
        "The MSE that a wavelength of [travel](objective.md#the-price-of-travel) must save",
        label="Price of travel (MSE / wavelength)",
        reach=Reach.EVERYWHERE,
    )
    layouts: int | None = setting(
        None,
        whole(1, 256),
        "Layouts to sound, K pilots each; by default 4 or 16 / M, and more of a dense field",
        label="Sounding layouts (pilots per user)",
    )
    refit: bool = setting(
        True,
        flag,
        "Sound the chosen layout and refit b and w; false runs the scheme's own, untracked",
    )
    tracking: bool = setting(
        True, flag, "Go on with pilots for the whole stream; false lets the first design stand"
    )
    pilot_share: float = setting(
        0.2,
        number(1e-4, 0.9),
        "The most of the stream that tracking spends, and that sounding a dense field does",
        label="Largest share of pilots",
    )
    robust: bool = setting(True, flag, "Minimize the MSE expected under the estimate's error")
    hardware: str = setting(
        "known",
        one_of(*HARDWARE),
        "b and w [allow for](impairments.md#designing-for-the-hardware) the amplifiers, the ADCs "
        "and DC; or `ignored`",
        label="Hardware",
        reach=Reach.EVERYWHERE,
    )
    reference_antenna: bool = setting(
        True, flag, "When moves are slow, keep one antenna still as the phase reference"
    )
    guard: bool = setting(
        True, flag, "[Act on it](control.md#the-guard) when pilots contradict the prediction"
    )
    feedback_bits: int | None = setting(
        None,
        whole(1, 32),
        "Bits for each complex b on the [control link](bench.md#the-control-link); none is exact",
        label="Feedback bits a subcarrier",
    )
    feedback_loss: float = setting(
        0.0, number(0, 1), "The chance that a user misses a message", label="Lost messages"
    )
    feedback_rate: float = setting(
        2.0,
        number(1e-3),
        "That link's bits a subcarrier and symbol, for its airtime",
        label="Feedback rate",
    )

    @classmethod
    @noting_reads(None)
    def of(cls, holder: object) -> Self:
        """From anything that has some of these settings among its own."""
        return cls(**{f.name: getattr(holder, f.name, f.default) for f in attrs.fields(cls)})

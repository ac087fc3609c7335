"""The two failures that users are told about, and the checks that raise them."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

GAMMA5_HERMITIAN = "for which the propagator is gamma5-Hermitian"


class InputError(ValueError):
    """A file, option or argument cannot be used. Commands exit with status 2."""


class ConvergenceError(RuntimeError):
    """An iteration did not reach its tolerance, or met a NaN.

    The sign function, the eigensolvers and the gauge fixing raise it. Commands then exit with
    status 1.
    """


def not_hermitian(purpose: str, reason: str = "") -> InputError:
    """The refusal of what rests on a Hermitian kernel."""
    return InputError(
        f"{purpose} needs a Hermitian kernel{reason and f', {reason}'}; this Q is not Hermitian, "
        "as at a chemical potential"
    )


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeioAEIO' else 'a'} {noun}"


def described(value: object) -> str:
    """For a message that refuses the value."""
    return "None" if value is None else with_article(type(value).__name__)


def as_list(values: Any) -> list[Any]:
    """Of one value or of several. An array without axes is one."""
    values = values.tolist() if hasattr(values, "tolist") else values
    return list(values) if isinstance(values, Iterable) else [values]


def require_between(
    name: str, value: float, above: float, below: float = math.inf, *, or_equal: bool = False
) -> None:
    """Refuse a value outside the open interval, NaN included. `or_equal` allows its lower end."""
    if not isinstance(value, Real):
        raise InputError(f"{name} must be a real number, not a {type(value).__name__}")
    if not (above < value < below or (or_equal and value == above)):
        limits = f"of at least {above:g}" if or_equal else f"above {above:g}"
        limits += "" if below == math.inf else f" and below {below:g}"
        raise InputError(f"{name} must be a finite number {limits}, not {value:g}")


def require_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {limits}, not {value}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not '{value}'")


def require_instance(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")

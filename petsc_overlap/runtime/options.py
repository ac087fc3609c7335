"""Our entries in PETSc's options database: each declared once, with its help and its checks."""

import ctypes
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from petsc_overlap.runtime.errors import InputError

TRUE, FALSE = ("", "true", "yes", "on", "1"), ("false", "no", "off", "0")


@dataclass(frozen=True)
class Kind:
    """How a value is shown in the help, what it must be, and how its text is read."""

    placeholder: str
    requirement: str
    parse: Callable[[str], Any]


def _checked(value: Any, holds: bool) -> Any:
    if not holds:
        raise ValueError
    return value


def number(above: float = -math.inf, below: float = math.inf) -> Kind:
    limits = [
        f"{word} {x:g}" for word, x in (("above", above), ("below", below)) if abs(x) < math.inf
    ]

    def parse(text: str) -> float:
        value = float(text.lower().replace("d", "e"))
        return _checked(value, above < value < below)

    return Kind("X", f"a finite number {' and '.join(limits)}".strip(), parse)


def count(least: int = 0, most: int = 2**31 - 1) -> Kind:
    requirement = f"a whole number from {least} to {most}"
    return Kind("N", requirement, lambda text: _checked(int(text), least <= int(text) <= most))


def choice(*names: str) -> Kind:
    requirement = f"one of {', '.join(names)}"
    return Kind("|".join(names), requirement, lambda t: _checked(t.lower(), t.lower() in names))


def listing(item: Kind, placeholder: str, length: int | None = None) -> Kind:
    def parse(text: str) -> tuple[Any, ...]:
        values = tuple(item.parse(part.strip()) for part in text.split(","))
        return _checked(values, length in (None, len(values)))

    return Kind(placeholder, f"{placeholder}, each {item.requirement}", parse)


def or_automatic(kind: Kind) -> Kind:
    """`kind`, or the word auto for None."""
    return Kind(
        kind.placeholder,
        f"{kind.requirement}, or auto",
        lambda text: None if text.lower() == "auto" else kind.parse(text),
    )


PATH = Kind("PATH", "a path", lambda text: _checked(text, bool(text)))
NAME = Kind("NAME", "a name", lambda text: _checked(text, bool(text)))
SWITCH = Kind(
    "[true|false]",
    "true or false",
    lambda t: _checked(t.lower() in TRUE, t.lower() in TRUE + FALSE),
)


@dataclass(frozen=True)
class Option:
    """`default_text` describes a default that is decided later, and is None until then."""

    name: str
    kind: Kind
    help: str
    default: Any = None
    default_text: str = ""

    def given(self, prefix: str | None = "") -> bool:
        return bool(PETSc.Options(prefix or None).hasName(self.name))

    def get(self, prefix: str | None = "", otherwise: Any = None) -> Any:
        """The value in the database, else `otherwise` if that is not None, else the default."""
        if not self.given(prefix):
            return self.default if otherwise is None else otherwise
        text = PETSc.Options(prefix or None).getString(self.name, "") or ""
        try:
            return self.kind.parse(text)
        except ValueError:
            found = f"not '{text}'" if text else "and has no value"
            name = f"-{prefix or ''}{self.name}"
            raise InputError(f"{name} must be {self.kind.requirement}, {found}") from None


def refuse_together(first: Option, *others: Option) -> None:
    for other in others:
        if first.given() and other.given():
            raise InputError(f"-{first.name} and -{other.name} conflict: give only one of them")


def refuse_without(needed: Option, *dependents: Option) -> None:
    for option in dependents:
        if option.given() and not needed.given():
            raise InputError(f"-{option.name} needs -{needed.name}")


@contextmanager
def defaults(values: Mapping[str, str], prefix: str = "") -> Iterator[None]:
    """Within the block, the database holds those of `values` that the user has not set."""
    database = PETSc.Options(prefix or None)
    added = [name for name in values if not database.hasName(name)]
    for name in added:
        database.setValue(name, values[name] or None)
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


def was_read(name: str) -> bool:
    """Whether anything has asked the database for this option, even only if it is there."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    used = ctypes.c_int()  # older petsc4py does not wrap this call
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)

"""Our entries in PETSc's options database: each declared once, with its help and its checks."""

import ctypes
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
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


def number(above: float = -math.inf, below: float = math.inf, *, or_equal: bool = False) -> Kind:
    """With `or_equal`, the lower limit itself is allowed."""
    ends = ("of at least" if or_equal else "above", above), ("below", below)
    limits = [f"{word} {x:g}" for word, x in ends if abs(x) < math.inf]

    def parse(text: str) -> float:
        value = float(text.lower().replace("d", "e"))
        return _checked(value, above < value < below or (or_equal and value == above))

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


def switch_or(kind: Kind) -> Kind:
    return Kind(
        f"[{kind.placeholder}]",
        f"true, false or {kind.requirement}",
        lambda text: (SWITCH if text.lower() in TRUE + FALSE else kind).parse(text),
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
        text = whole_text((prefix or "") + self.name)
        try:
            return self.kind.parse(text)
        except ValueError:
            found = f"not '{text}'" if text else "and has no value"
            name = f"-{prefix or ''}{self.name}"
            raise InputError(f"{name} must be {self.kind.requirement}, {found}") from None


def keywords(*options: Option) -> dict[str, Any]:
    """Their values by their names less the first word, as `seed` for -noise_seed."""
    return {option.name.partition("_")[2]: option.get() for option in options}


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


@contextmanager
def overriding(values: Mapping[str, str | None]) -> Iterator[None]:
    """Within the block, the database holds all `values` as unread. None takes one out."""
    database = PETSc.Options()
    before = {name: whole_text(name) for name in values if database.hasName(name)}
    for name, value in values.items():
        database.delValue(name)
        if value is not None:
            database.setValue(name, value or None)
    try:
        yield
    finally:
        for name in values:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value or None)


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


def whole_text(name: str) -> str:
    """An option's value. petsc4py's getString would cut it at 1,024 characters."""
    value, found = ctypes.c_char_p(), ctypes.c_int()
    _library().PetscOptionsFindPair(
        None, None, f"-{name}".encode(), ctypes.byref(value), ctypes.byref(found)
    )
    return os.fsdecode(value.value or b"")


def unread_names() -> list[str]:
    """The options in the database that nothing has asked for, wherever they came from."""
    index = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    count, names, values = index(), *(ctypes.POINTER(ctypes.c_char_p)() for _ in range(2))
    arguments = None, *map(ctypes.byref, (count, names, values))
    _library().PetscOptionsLeftGet(*arguments)
    unread = [os.fsdecode(names[i]).lower() for i in range(count.value)]
    _library().PetscOptionsLeftRestore(*arguments)
    return unread


def names_under(prefix: str) -> list[str]:
    """The database's names that start with `prefix`, less the prefix. None is marked as read."""
    names = [name.lower() for name in PETSc.Options().getAll()]
    return [name[len(prefix) :] for name in names if name.startswith(prefix.lower())]


def gmres_restart(ksp: PETSc.KSP) -> int:
    """Of a KSP of the GMRES family. petsc4py can only set it."""
    restart = np.ctypeslib.as_ctypes_type(PETSc.IntType)()
    _library().KSPGMRESGetRestart(ctypes.c_void_p(ksp.handle), ctypes.byref(restart))
    return int(restart.value)


def was_read(name: str) -> bool:
    """Whether anything has asked the database for this option, even only if it is there."""
    return name.lower() not in unread_names()

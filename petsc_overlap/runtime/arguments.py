"""`checked`, with which a public function answers an argument of the wrong type by an InputError.

The annotations say what is right. A value that cannot be meant is refused before any work. One
that may serve, such as 2.0 for a count or an object of the user's own class, is passed on, and is
blamed only if the function then fails. This module imports neither NumPy nor PETSc.
"""

import inspect
import os
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from enum import IntEnum
from functools import cache, wraps
from itertools import islice
from numbers import Integral, Number, Real
from types import NoneType, UnionType
from typing import Any, TypeVar, cast

from petsc_overlap.runtime.errors import InputError, described, with_article

Public = TypeVar("Public", bound=Callable[..., Any])

# No class of these packages stands in for another.
KNOWN_PACKAGES = ("builtins", "pathlib", "numpy", "petsc4py", "slepc4py", "mpi4py", "petsc_overlap")
SYMPTOMS = (TypeError, AttributeError, ValueError, LookupError)
MOST_ITEMS = 100  # of a collection that are looked at
NUMBERS = {float: Real, int: Integral, complex: Number, bool: bool}
NOUNS = {
    "float": "real number",
    "int": "whole number",
    "complex": "number",
    "bool": "truth value",
    "str": "string",
    "PathLike": "path",
    "Path": "path",
    "ndarray": "array",
    "Vec": "spinor Vec",
    "Mat": "PETSc Mat",
    "Callable": "function",
}


class Fit(IntEnum):
    WRONG, DOUBTFUL, RIGHT = range(3)


def checked(public: Public) -> Public:
    """Check the arguments of a function, or of a class's constructor, against its annotations."""
    if isinstance(public, type):
        cast(Any, public).__init__ = checked(cast(Any, public).__init__)
        return public

    @wraps(public)
    def call(*positional: Any, **named: Any) -> Any:
        parameters, places = _parameters(public)
        doubt = None
        for name, value in (*zip(places, positional, strict=False), *named.items()):
            if name in parameters and (fit := _fit_of(value, parameters[name])) != Fit.RIGHT:
                if fit == Fit.WRONG:
                    raise _refusal(public, parameters[name], value)
                doubt = doubt or (parameters[name], value)
        try:
            return public(*positional, **named)
        except SYMPTOMS as error:
            if doubt is None or isinstance(error, InputError):
                raise
            inspect.signature(public).bind(*positional, **named)  # a wrong call is a TypeError
            raise _refusal(public, *doubt) from error

    return cast(Public, call)


@cache
def _parameters(function: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], list[str]]:
    """Those that have a name, and the names of those that may be given by position."""
    every = inspect.signature(function).parameters.values()
    named = {p.name: p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    for name, parameter in named.items():
        if isinstance(text := parameter.annotation, str):
            try:
                named[name] = parameter.replace(annotation=eval(text, function.__globals__))
            except NameError:  # it is imported only for the type checker
                named[name] = parameter.replace(annotation=Any)
    return named, [name for name, p in named.items() if p.kind != p.KEYWORD_ONLY]


def _fit_of(value: Any, parameter: inspect.Parameter) -> Fit:
    if value is parameter.default or type(value) is parameter.annotation:
        return Fit.RIGHT
    fit = _fit(value, parameter.annotation)
    if fit == Fit.WRONG and parameter.default is not parameter.empty:
        is_nothing = isinstance(value, NoneType | int | str | tuple | list | dict) and not value
        return Fit.DOUBTFUL if is_nothing else fit
    return fit


def _alternatives(hint: Any) -> tuple[Any, ...]:
    return (
        typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, UnionType) else (hint,)
    )


def _fit(value: Any, hint: Any) -> Fit:
    if len(alternatives := _alternatives(hint)) > 1:
        return max(_fit(value, alternative) for alternative in alternatives)
    kind, items = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (Any, inspect.Parameter.empty) or not isinstance(kind, type):
        return Fit.RIGHT
    if getattr(kind, "_is_protocol", False):
        return Fit.DOUBTFUL
    if kind in (Sequence, Iterable, Collection, list, tuple) and _is_collection(value):
        lengths_differ = kind is tuple and ... not in items and len(items) not in (0, len(value))
        is_plain = isinstance(value, kind | list | tuple) or hasattr(value, "ndim")
        own = Fit.RIGHT if is_plain and not lengths_differ else Fit.DOUBTFUL
        return min(own, _fit_of_items(value, items if kind is tuple else items[:1]))
    if kind in (Sequence, Iterable, Collection, list, tuple):  # an iterator must stay unread
        may_serve = isinstance(value, Iterable) or not items or _fit(value, items[0])
        return Fit.DOUBTFUL if may_serve or _is_users(value) else Fit.WRONG
    if kind is int and isinstance(value, bool):  # NumPy takes none for a size
        return Fit.DOUBTFUL
    if isinstance(value, NUMBERS.get(kind, os.PathLike if issubclass(kind, os.PathLike) else kind)):
        return _fit_of_items(value, items[:1]) if kind in (Mapping, dict) else Fit.RIGHT
    return Fit.DOUBTFUL if _may_stand_for(kind, value) else Fit.WRONG


def _is_collection(value: Any) -> bool:
    return isinstance(value, Collection) and getattr(value, "ndim", 1) > 0


def _fit_of_items(collection: Any, hints: tuple[Any, ...]) -> Fit:
    hints = tuple(hint for hint in hints if hint is not ...) or (Any,)
    fits = (max(_fit(item, hint) for hint in hints) for item in islice(collection, MOST_ITEMS))
    return min(fits, default=Fit.RIGHT)


def _is_users(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] not in KNOWN_PACKAGES


def _may_stand_for(kind: type, value: Any) -> bool:
    if kind is NoneType:
        return False
    if kind in NUMBERS and not isinstance(value, str | bytes):
        is_scalar = hasattr(value, "__float__") and getattr(value, "size", 1) == 1
        return isinstance(value, Number) or is_scalar or _is_users(value)
    if kind.__name__ == "ndarray" and isinstance(value, list | tuple):
        return _fit_of_items(value, (complex, kind)) != Fit.WRONG
    return (kind is str and isinstance(value, os.PathLike)) or _is_users(value)


def _noun(hint: Any) -> str:
    kind, items = typing.get_origin(hint) or hint, typing.get_args(hint)
    if len(alternatives := _alternatives(hint)) > 1:
        return " or ".join(dict.fromkeys(_noun(a) for a in alternatives if a is not NoneType))
    if kind in (Sequence, Iterable, Collection, list, tuple) and items:
        first, *rest = _noun(items[0]).split(" of ", 1)
        return " of ".join(["sequence", f"{first}s", *rest])
    if kind in (Mapping, dict) and items:
        return f"mapping with {_noun(items[0])} keys"
    name = getattr(kind, "__name__", str(kind))
    return NOUNS.get(name, name)


def _refusal(function: Callable[..., Any], parameter: inspect.Parameter, value: Any) -> InputError:
    owner, hint = function.__qualname__.removesuffix(".__init__"), parameter.annotation
    is_short = isinstance(value, Number | str | list | tuple | dict) and len(repr(value)) < 40
    found = described(value) + (f" ({value!r})" if is_short else "")
    return InputError(
        f"{owner}: {parameter.name} must be {with_article(_noun(hint))}, not {found}"
        + _advice(value, hint)
    )


def _advice(value: Any, hint: Any) -> str:
    """Users often give a whole result, where one of its parts is wanted."""
    if hasattr(value, "__dict__"):
        parts = {f".{name}": part for name, part in vars(value).items() if name[0] != "_"}
    else:
        parts = {f"[{i}]": part for i, part in enumerate(value)} if type(value) is tuple else {}
    ours = (p for p in parts.items() if type(p[1]).__module__.startswith("petsc"))
    return next(
        (f"; give its {place}" for place, part in ours if type(part) in _alternatives(hint)), ""
    )

"""PETSc's errors, as messages that name the options behind them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import names_under, whole_text
from petsc_overlap.runtime.ranks import root_cause

# The codes of petscerror.h for what is unsupported, unknown, out of range or incompatible.
REFUSING_CODES = (56, 58, 60, 62, 63, 73, 75, 83, 86, 92, 95)
GENERALITIES = re.compile(r"No support for this|Argument out of|Unknown type|Operation done|See ht")


def petsc_cause(error: PETSc.Error) -> str:
    """The whole message on one line, without the calls that led to it."""
    lines = [re.sub(r"^\[\d+\] ", "", line).strip() for line in str(error).splitlines()]
    causes = [line for line in lines[1:] if line and not re.match(r"\w+\(\) (at|line) ", line)]
    causes = [line for line in causes if not GENERALITIES.match(line)] or causes
    return "; ".join(causes or lines[:1]).replace("; ...   ", " ")


def given_options(prefix: str, pattern: str) -> str:
    """The options under `prefix` whose names start with `pattern`, as on a command line."""
    names = sorted(prefix + name for name in names_under(prefix) if re.match(pattern, name))
    return " ".join(f"-{name} {whole_text(name)}".strip() for name in names)


@contextmanager
def blaming_options(prefix: str, pattern: str, purpose: str) -> Iterator[None]:
    """If PETSc refuses something in the block, and such options are given, name them."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        cause = root_cause(error)
        is_refusal = isinstance(cause, PETSc.Error) and cause.ierr in REFUSING_CODES
        if not (is_refusal and (given := given_options(prefix, pattern))):
            raise
        raise InputError(f"{given} cannot be used for {purpose}: {petsc_cause(cause)}") from None

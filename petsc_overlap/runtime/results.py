"""What all results share: their attributes are the keys of a report."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from petsc_overlap._version import __version__
from petsc_overlap.runtime.memory import peak_memory
from petsc_overlap.runtime.ranks import Comm

REPORT_VERSION = 1
Report = dict[str, Any]


class ComplexPair(list[Any]):
    """The [re, im] of a report, which a stored ensemble gives back as a complex number."""


class Result:
    """The base of dataclasses. A field `settings` holds further keys, by their options' names."""

    unreported: ClassVar[tuple[str, ...]] = ()

    def _entries(self) -> Report:
        own = {name: value for name, value in vars(self).items() if name[0] != "_"}
        entries = own.pop("settings", {}) | own
        return {name: value for name, value in entries.items() if name not in self.unreported}

    def report(self) -> Report:
        """Convert the result to plain data, as in the JSON report of its command.

        Returns
        -------
        dict
            The attributes and the entries of ``settings``, without lattice-sized fields. An array
            becomes a list, a complex number [re, im], and an undefined number None.
        """
        return plain(self._entries())

    def __getitem__(self, key: str) -> Any:
        return self._entries()[key]


def plain(value: Any) -> Any:
    """`value` in JSON's own types. A complex number is [re, im], and NaN is null."""
    if isinstance(value, Result):
        return value.report()
    if isinstance(value, ComplexPair):
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return ComplexPair(plain([value.real, value.imag]))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def full_report(comm: Comm, command: str, *parts: Mapping[str, Any]) -> Report:
    """The `parts`, after the facts that head every report. Collective."""
    report = {
        "format_version": REPORT_VERSION,
        "command": command,
        "petsc_overlap_version": __version__,
        "petsc_version": ".".join(map(str, PETSc.Sys.getVersion())),
        "ranks": comm.size,
        "peak_memory_bytes": peak_memory(comm),
    }
    for part in parts:
        report |= part
    return plain(report)

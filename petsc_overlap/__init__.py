"""Solvers for Neuberger's overlap operator, on PETSc and SLEPc.

The public API is listed in __init__.pyi. Each name is imported on first use, so importing the
package starts neither PETSc nor MPI.
"""

import importlib
import re
from pathlib import Path
from typing import Any

from petsc_overlap._version import __version__ as __version__

_STUB = Path(__file__).with_suffix(".pyi").read_text()
_HOMES = {name: module for module, name in re.findall(r"^from (\S+) import \W*(\w+)", _STUB, re.M)}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'petsc_overlap' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

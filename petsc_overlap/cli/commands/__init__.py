"""One module a command. Each is imported only once PETSc has its options."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from petsc_overlap.cli.common.command import Command

COMMANDS = {
    "solve": "solve one system with the overlap operator, and check the answer",
    "compare": "run the Krylov methods on one problem, against their bounds",
    "spectrum": "eigenvalues, zero modes, and the verdict on the spectral bounds",
    "gauge": "inspect, convert or generate a gauge field",
    "propagator": "quark propagators for a list of masses, and meson correlators",
    "modes": "the lowest modes of the overlap operator, its zero modes and its index",
    "bench": "time this machine, and forecast a job's memory and time",
}


def load_command(name: str) -> "Command":
    return importlib.import_module(f"{__name__}.{name}").COMMAND

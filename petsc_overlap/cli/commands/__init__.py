"""One module a command. Each is imported only once PETSc has its options."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from petsc_overlap.cli.common.command import Command

COMMANDS = {
    "solve": "Solve one linear system with the overlap operator, and verify the residual.",
    "compare": "Run several Krylov methods on one system, and test their convergence bounds.",
    "spectrum": "Compute Wilson and overlap eigenvalues, and test the bounds on the spectra.",
    "gauge": "Inspect, convert, generate, smear, gauge-fix or flow a gauge field.",
    "propagator": "Solve quark propagators for a list of masses; contract mesons and nucleons.",
    "modes": "Find the lowest modes of the overlap operator, its zero modes and its index.",
    "density": "Estimate the mode number and the spectral density of the overlap operator.",
    "loops": "Estimate the condensate, susceptibilities, quark loops and the index density.",
    "hmc": "Generate gauge fields by hybrid Monte Carlo, with overlap quarks or quenched.",
    "analyse": "Fit the results of an ensemble: masses, f_pi, condensates and more, with errors.",
    "bench": "Time this machine, and forecast the memory and time of a job.",
}
ON_ONE_FIELD = "solve", "compare", "spectrum", "gauge", "propagator", "modes", "density", "loops"


def load_command(name: str) -> "Command":
    from petsc_overlap.cli.common.ensemble import over_ensembles

    command = importlib.import_module(f"{__name__}.{name}").COMMAND
    return over_ensembles(command) if name in ON_ONE_FIELD else command

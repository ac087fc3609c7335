"""Solvers for Neuberger's overlap operator, on PETSc and SLEPc.

The names in `__all__` are the public API. Each is imported on first use, so importing the
package starts neither PETSc nor MPI.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "runtime.errors": ["InputError", "ConvergenceError"],
    "runtime.progress": ["show_progress"],
    "lattice.geometry": ["Lattice"],
    "lattice.gauge": ["GaugeField"],
    "lattice.heatbath": ["generate_gauge"],
    "lattice.smearing": ["stout_smear"],
    "lattice.sources": ["make_source"],
    "formats.gauge.files": ["read_gauge", "write_gauge"],
    "formats.stored.spinor": ["read_spinor", "write_spinor"],
    "operators.wilson": ["wilson_mat"],
    "overlap.sign": ["sign_mat"],
    "overlap.operator": ["overlap_mat"],
    "overlap.masses": [
        "rho_from_mu",
        "mu_from_rho",
        "quark_mass",
        "rho_from_quark_mass",
        "kappa_from_wilson_mass",
        "wilson_mass_from_kappa",
    ],
    "solvers.sumr": ["SUMR"],
    "solvers.wilson_pc": ["WilsonPC"],
    "solvers.nested_pc": ["NestedPC"],
    "solvers.solver": ["OverlapSolver", "Solution"],
    "cli.problem": ["Problem"],
    "cli.main": ["run_solve"],
    "reports.plots": ["draw_convergence", "draw_spectrum"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'petsc_overlap' has no attribute '{name}'")
    return getattr(importlib.import_module(f"petsc_overlap.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

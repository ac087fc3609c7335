"""The settings that name an overlap operator in a report, and the memory that work on it needs."""

from collections.abc import Sequence
from typing import Any

from petsc_overlap.lattice.boundary import Boundary, boundary_name, phases_of
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.overlap import masses
from petsc_overlap.runtime.memory import require_memory

SPINOR_BYTES = 12 * 16
WORK_SPINORS = 76  # links, multishift and Krylov vectors of one heavy column, as measured


def kernel_settings(gauge: GaugeField, kappa: float, bc: Boundary) -> dict[str, Any]:
    lattice = gauge.lattice
    return {
        "lattice_dims": lattice.dims,
        "lattice_ranks": lattice.rank_grid,
        "lattice_bc": boundary_name(bc),
        "lattice_phases": phases_of(bc),
        "smearing": gauge.smearing,
        "gauge_fingerprint": gauge.fingerprint(),
        "gauge_ancestors": gauge.lineage()[1:],
        "wilson_kappa": kappa,
        "wilson_mass": masses.wilson_mass_from_kappa(kappa),
    }


def mass_settings(kappa: float, rho: float, mu: float | None = None) -> dict[str, Any]:
    return {
        "overlap_rho": rho,
        "overlap_mu": masses.mu_from_rho(rho) if mu is None else mu,
        "quark_mass": masses.quark_mass(rho, kappa),
    }


def mass_list_settings(kappa: float, mus: Sequence[float]) -> dict[str, Any]:
    each = [mass_settings(kappa, masses.rho_as_given(mu), mu) for mu in mus]
    return {name: [settings[name] for settings in each] for name in each[0]}


def require_room(lattice: Lattice, spinors: float, deflate: int | None) -> None:
    """Refuse a lattice on which `spinors` work fields and `deflate` modes of Q do not fit."""
    modes = min(deflate or 0, 3 * lattice.volume)
    needed = max(spinors + modes, 3 * modes) * SPINOR_BYTES * lattice.local_volume
    require_memory(lattice.comm, needed, f"this run on a {format_dims(lattice.dims)} lattice")
    lattice.require_indexable()

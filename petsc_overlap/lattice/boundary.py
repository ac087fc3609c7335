"""The fermions' boundary: psi(x + L_mu) = exp(i pi theta_mu) psi(x)."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from petsc_overlap.runtime.errors import InputError, require_between, require_choice
from petsc_overlap.runtime.vectors import Array

Boundary: TypeAlias = str | Sequence[float]  # in time by its name, or the four theta
BOUNDARIES = {"periodic": (0.0, 0.0, 0.0, 0.0), "antiperiodic": (0.0, 0.0, 0.0, 1.0)}
LARGEST_PHASE = 1e6


def phases_of(bc: Boundary) -> tuple[float, ...]:
    if isinstance(bc, str):
        require_choice("the boundary condition", bc, BOUNDARIES)
        return BOUNDARIES[bc]
    if np.shape(bc) != (4,):
        raise InputError(f"the boundary condition is a name, or four phases X,Y,Z,T; not {bc}")
    for phase in bc:
        require_between("a boundary phase", phase, -LARGEST_PHASE, LARGEST_PHASE)
    return tuple(map(float, bc))


def boundary_name(bc: Boundary) -> str:
    turns = tuple(phase % 2 for phase in phases_of(bc))
    return next((name for name, known in BOUNDARIES.items() if known == turns), "twisted")


def boundary_text(bc: Boundary) -> str:
    if (name := boundary_name(bc)) != "twisted":
        return f"{name} in time"
    return f"boundary phases {','.join(f'{phase:g}' for phase in phases_of(bc))}"


def boundary_identity(bc: Boundary) -> dict[str, Any]:
    """What a stored result must share. Files without phases have only the name."""
    name = boundary_name(bc)
    return {"lattice_bc": name} | (
        {"lattice_phases": list(phases_of(bc))} if name == "twisted" else {}
    )


def boundary_factors(bc: Boundary) -> Array:
    """exp(i pi theta), exact for a whole theta."""
    thetas = np.array(phases_of(bc))
    return np.where(thetas % 1, np.exp(1j * np.pi * thetas), 1 - 2 * (thetas % 2))

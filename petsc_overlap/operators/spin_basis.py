"""The gamma basis of a Dirac matrix from a file, as the blocks of a few sites show it.

gamma5 is the spin matrix G for which G M is Hermitian. At a chemical potential there is none, but
G still anticommutes with the gamma matrix in each hop. Both conditions are linear in G.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from petsc_overlap.formats.links.hopping import gamma_matrices
from petsc_overlap.lattice.geometry import Dims
from petsc_overlap.lattice.spin import GAMMA, GAMMA5
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

Blocks = Mapping[tuple[int, int], Array]  # 12x12, by the sites of their rows and their columns
Condition = Callable[[Array], Array]  # a linear function that vanishes on the wanted spin matrix

LOOSEST_FIT = 1e-4  # a text file may have five digits
OURS = "diag(1, 1, -1, -1)"


@dataclass(frozen=True)
class SpinChange:
    """Each block of M becomes left M right. `warning` is what the user must know of that."""

    left: Array = field(default_factory=lambda: np.eye(4))
    right: Array = field(default_factory=lambda: np.eye(4))
    warning: str = ""


def change_to_q(blocks: Blocks, dims: Dims | None) -> SpinChange:
    """What turns M into Q. On a lattice, whose spinors have our gamma5, that changes the basis."""
    conditions = _conditions(blocks) if blocks else []
    if not conditions or any(np.linalg.norm(c(GAMMA5)) < LOOSEST_FIT for c in conditions):
        return SpinChange(GAMMA5)
    found = next((g for g in map(_only_solution, conditions) if _is_gamma5(g)), None)
    if found is None:
        is_q = np.linalg.norm(conditions[0](np.eye(4))) < LOOSEST_FIT
        cause = "is Hermitian already" if is_q else "is not gamma5-Hermitian in any spin basis"
        return SpinChange(
            GAMMA5,
            warning=f"the matrix {cause}, so its product with gamma5 = {OURS} may not be the Q "
            "that you want. The index must be 12 site + 3 spin + colour",
        )
    stated = f"the matrix has gamma5 = {_text(found)}, not {OURS}"
    if dims is None:
        return SpinChange(found, warning=f"{stated}; that one is applied, and the spin basis stays")
    rotation, extent = _rotation_of_hops(blocks, dims), "our gamma basis"
    if rotation is None:
        rotation = np.linalg.eigh(-found)[1].conj().T
        extent = "a basis with our gamma5, whose other gamma matrices may not be ours"
    warning = f"{stated}; its spins are rotated to {extent}"
    return SpinChange(GAMMA5 @ rotation, rotation.conj().T, warning)


def doubt_about_q(blocks: Blocks) -> SpinChange:
    """For a Q that is to act on our spinors. The diagonal of a Wilson kernel is its gamma5."""
    for (row, column), block in blocks.items():
        spin = _normalised(np.einsum("aibi->ab", block.reshape(4, 3, 4, 3)))
        if row == column and _is_gamma5(spin) and np.abs(spin - GAMMA5).max() > 0.1:
            return SpinChange(
                warning=f"this Q seems to have gamma5 = {_text(spin)}, but the overlap operator "
                f"takes {OURS}; read the Dirac matrix M itself with gamma5=True"
            )
    return SpinChange()


def _conditions(blocks: Blocks) -> list[Condition]:
    hops = np.array([row != column for row, column in blocks])
    there = np.array(list(blocks.values()))
    back = np.array([blocks.get(pair[::-1], np.zeros((12, 12))).conj().T for pair in blocks])
    size = np.linalg.norm(there[hops]) or np.linalg.norm(there) or 1.0
    # The colour matrices of the spin trace commute with G, and the rest of a hop anticommutes.
    traces = np.einsum("naiaj->nij", there[hops].reshape(-1, 4, 3, 4, 3)) / 4
    odd = there[hops] - np.kron(np.eye(4), traces)
    return [
        lambda g: (on_sites(g) @ there - back @ on_sites(g)) / size,
        lambda g: (on_sites(g) @ odd + odd @ on_sites(g)) / size,
    ][: 1 + bool(np.linalg.norm(odd) > LOOSEST_FIT * size)]


def on_sites(spin: Array) -> Array:
    """A spin matrix, on the twelve components of a site."""
    return np.kron(spin, np.eye(3))


def _only_solution(condition: Condition) -> Array | None:
    """The unitary spin matrix that meets the condition, if there is one up to a factor."""
    system = np.array([condition(unit).ravel() for unit in np.eye(16).reshape(16, 4, 4)]).T
    _, misfits, solutions = np.linalg.svd(system, full_matrices=False)
    if np.count_nonzero(misfits < LOOSEST_FIT) != 1:
        return None
    left, lengths, right = np.linalg.svd(solutions[-1].conj().reshape(4, 4))
    return _normalised(left @ right) if np.ptp(lengths) < 10 * LOOSEST_FIT else None


def _normalised(spin: Array) -> Array:
    """The multiple that has the norm of a gamma matrix, and is Hermitian if any multiple is."""
    if not spin.any():
        return spin
    spin = 2 * spin / np.linalg.norm(spin) * np.exp(-0.5j * np.angle(np.trace(spin @ spin)))
    spin = np.where(np.abs(spin) < 1e-13, 0, spin)
    parts = spin.ravel().view(float)
    return spin * np.sign(parts[np.abs(parts) > 0.1][0])


def _is_gamma5(spin: Array | None) -> bool:
    if spin is None:
        return False
    flaws = spin @ spin - np.eye(4), spin - spin.conj().T, np.trace(spin)
    return all(np.abs(flaw).max() < 10 * LOOSEST_FIT for flaw in flaws)


def _rotation_of_hops(blocks: Blocks, dims: Dims) -> Array | None:
    """S with S gamma_mu S^H = our gamma_mu, if the first site has the hops of a Wilson matrix."""
    forward = [blocks.get((0, math.prod(dims[:mu])), np.zeros((12, 12))) for mu in range(4)]
    try:
        with np.errstate(all="ignore"):
            theirs = gamma_matrices(forward)
    except InputError:
        return None
    return _only_solution(lambda s: s @ theirs - GAMMA @ s)


def _text(spin: Array) -> str:
    def number(z: complex) -> str:
        return f"{z:g}" if z.real and z.imag else f"{z.imag:g}j" if z.imag else f"{z.real:g}"

    rows = (", ".join(map(number, row)) for row in spin.round(2) + 0j)
    return "[" + ", ".join(f"[{row}]" for row in rows) + "]"

"""First vectors for the search from an eigensolver of SLEPc's, where the options ask for one."""

import numpy as np
from petsc4py import PETSc

from petsc_overlap.kernel_spectrum.blocks import orthonormalise
from petsc_overlap.kernel_spectrum.eigensolver import Which, eigenpairs
from petsc_overlap.operators.shell import Product
from petsc_overlap.overlap_eigenpairs.sector import Sector
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.function import Sign

TOLERANCE_SHARE = 0.01  # a partner magnifies the chiral residual by 1 / sigma


def is_configured(prefix: str) -> bool:
    names = PETSc.Options().getAll()
    return any(name.startswith(prefix + "eps_") and name != prefix + "eps_nev" for name in names)


def slepc_start(sign: Sign, count: int, tolerance: float, prefix: str) -> Array:
    """Orthonormal rows of upper spins. A solver that takes a preconditioner gets ours."""
    sector, tolerance = Sector(sign, 0, first_draw=-2), max(TOLERANCE_SHARE * tolerance, 1e-13)
    name = "the massless overlap operator in chirality +1"
    block = Product(sign.comm, sector.size, lambda x: sector.exact(x, tolerance / 10)[0], name)
    with Progress(sign.comm, "SLEPc on chirality +1") as progress:
        vectors = eigenpairs(
            block, Which.SMALLEST_REAL, count, tolerance, sector.noise(1), prefix,
            basis=2 * count + 32, absolute=True, progress=progress,
            precondition=sector.precondition,
        )[1]  # fmt: skip
    return np.array(orthonormalise(sign.comm, vectors, 0.1))

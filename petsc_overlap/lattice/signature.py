"""Numbers by which a field is known again after another CPU has rounded it differently.

A hash changes with the last bit. A signature is the field's norm and its inner products with a few
fixed noise fields of unit variance, so two signatures differ by about the norm of the difference
of their fields, wherever on the lattice that difference lies.
"""

from typing import Any

import numpy as np

from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import uniform
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array

PRODUCTS = 4
# Relative distances. Smearing and gauge fixing differ by some 1e-15 between CPUs. An iteration may
# amplify that, so fields up to NEAR apart are the same wherever a residual confirms it.
ROUNDING, NEAR = 1e-13, 1e-9

Signature = list[float]


def _noise(key: str, places: Array) -> Array:
    return 12**0.5 * (uniform(("signature", key), places, PRODUCTS) - 0.5)


def signature(lattice: Lattice, values: Array) -> Signature:
    """Of a complex field, one row a local site. Stored files rely on this noise. Collective."""
    reals = np.ascontiguousarray(values, complex).reshape(lattice.local_volume, -1).view(float)
    within_site, sums = _noise("entries", np.arange(reals.shape[1])), np.zeros(1 + PRODUCTS)
    for sites in lattice.spans():
        block = reals[sites]
        products = _noise("sites", lattice.global_sites[sites]) * (within_site @ block.T)
        sums += [np.square(block).sum(), *products.sum(axis=1)]
    square, *products = total(lattice.comm, sums).tolist()
    return [square**0.5, *products]


def are_close(ours: Any, theirs: Any, distance: float) -> bool:
    """Whether two signatures, or two lists of them, are within that relative distance.

    A missing one is close to nothing.
    """
    if not (ours and theirs) or np.shape(ours) != np.shape(theirs):
        return False
    a, b = np.array([ours, theirs], float)
    return bool((np.abs(a - b) <= distance * np.minimum(a, b)[..., :1]).all())

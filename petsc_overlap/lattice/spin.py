"""The gamma matrices, in the chiral basis of Arnold et al.."""

from itertools import combinations

import numpy as np

from petsc_overlap.runtime.vectors import Array

_UPPER_RIGHT = np.array(
    [[[1j, 0], [0, 1j]], [[-1, 0], [0, 1]], [[0, 1j], [-1j, 0]], [[0, 1], [1, 0]]]
)
GAMMA = np.array([np.block([[0 * b, b], [b.conj().T, 0 * b]]) for b in _UPPER_RIGHT])
GAMMA5 = np.diag([1.0, 1.0, -1.0, -1.0])
_BY_AXIS = dict(zip("xyzt", GAMMA, strict=True))
SIXTEEN = {
    "scalar": np.eye(4),
    "pseudoscalar": GAMMA5,
    **{f"vector_{axis}": gamma for axis, gamma in _BY_AXIS.items()},
    **{f"axial_{axis}": gamma @ GAMMA5 for axis, gamma in _BY_AXIS.items()},
    **{f"tensor_{a}{b}": _BY_AXIS[a] @ _BY_AXIS[b] for a, b in combinations("xyzt", 2)},
}


def gamma_matrices() -> Array:
    """Give the Hermitian gamma matrices, in the chiral basis of all our spinors.

    Returns
    -------
    numpy.ndarray
        A new array of shape (5, 4, 4): gamma_x, gamma_y, gamma_z and gamma_t, and then their
        product gamma5 = diag(1, 1, -1, -1).
    """
    return np.concatenate([GAMMA, GAMMA5[None]])

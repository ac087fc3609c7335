"""RI/MOM vertices and the renormalisation factor Z_A from momentum sources, on one field.

With b = exp(i p x) on twelve sources in Landau gauge, and X = S b:
    S(p) = b^H X / V,   G_O = gamma5 X^H gamma5 O X / V,   Lambda_O = S(p)^-1 G_O S(p)^-1.
For a result, average S(p) and G_O over an ensemble before they are amputated.
"""

import numpy as np
from petsc4py import PETSc

import petsc_overlap as po

MU, WILSON_MASS, MOMENTUM = 0.1, -1.4, (0, 0, 0, 0.5)  # half a unit suits antiperiodic time
BLOCKS = np.array([[[1j, 0], [0, 1j]], [[-1, 0], [0, 1]], [[0, 1j], [-1j, 0]], [[0, 1], [1, 0]]])
GAMMA = [np.kron(np.block([[0 * b, b], [b.conj().T, 0 * b]]), np.eye(3)) for b in BLOCKS]
GAMMA5 = np.kron(np.diag([1, 1, -1, -1]), np.eye(3))

lattice = po.Lattice((4, 4, 4, 4))
gauge = po.generate_gauge(lattice, beta=6.0, sweeps=10)  # or po.read_gauge(path)[0]
gauge = po.stout_smear(po.fix_gauge(gauge, "landau").gauge, 0.125, steps=2)
q = po.wilson_mat(gauge, po.kappa_from_wilson_mass(WILSON_MASS), bc="antiperiodic")

p = 2 * np.pi * np.divide(MOMENTUM, lattice.dims)
b = np.exp(1j * p @ lattice.coordinates())[:, None, None] * np.eye(12)  # [site, sink, source]
source = b.reshape(*lattice.local_dims[::-1], 4, 3, 4, 3)
propagator = po.solve_propagator(po.sign_mat(q), MU, source=source, contract=False)
x = (propagator.array(MU).reshape(b.shape) - b) / (1 - MU)


def mean(left, right):
    """left^H right / V."""
    return (
        lattice.comm.allreduce(left.reshape(-1, 12).conj().T @ right.reshape(-1, 12))
        / lattice.volume
    )


inverse = np.linalg.inv(mean(b, x))


def vertex(operator):
    return inverse @ GAMMA5 @ mean(x, GAMMA5 @ operator @ x) @ inverse


def projected(operators):
    return np.mean([np.trace(o.conj().T @ vertex(o)).real / 12 for o in operators])


# In the scheme RI', Z_q compares S(p)^-1 with its value on unit links.
sines, free_mass = np.sin(p), (1 - np.cos(p)).sum() + WILSON_MASS
free = 1j * np.tensordot(sines, GAMMA, 1) / (np.hypot(free_mass, np.linalg.norm(sines)) - free_mass)
z_q = np.vdot(free, inverse).real / np.vdot(free, free).real
vertices = {"S": [np.eye(12)], "P": [GAMMA5], "V": GAMMA, "A": [gamma @ GAMMA5 for gamma in GAMMA]}
factors = {name: z_q / projected(operators) for name, operators in vertices.items()}
ward_defect = np.abs(2 * MU * vertex(GAMMA5) - GAMMA5 @ inverse - inverse @ GAMMA5).max()

PETSc.Sys.Print(f"converged: {propagator.converged}; the Ward identity holds to {ward_defect:.0e}")
PETSc.Sys.Print(f"Z_q = {z_q:.4f},", ", ".join(f"Z_{k} = {z:.4f}" for k, z in factors.items()))

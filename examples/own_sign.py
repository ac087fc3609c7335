"""Your own method for sign(Q) b beside ours, with a plot of the error against products with Q.

    python examples/own_sign.py [FILE]

FILE is a .mat or .mtx file with a Dirac operator M, and Q = gamma5 M. Without one, Q is the Wilson
operator at a chemical potential. The method here is plain Arnoldi on Q^2. Put yours in its place.
Ours takes more products, but a tenth of the Arnoldi steps; sign_mat(q, degree=1) turns that off.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from petsc4py import PETSc
from scipy.linalg import sqrtm

import petsc_overlap as po


def own_method(q, b, steps=300, every=15):
    """Yields approximations of Q (Q^2)^(-1/2) b."""
    basis, hessenberg = [b / b.norm()], np.zeros((steps + 1, steps), PETSc.ScalarType)
    for j in range(1, steps + 1):
        w = q * (q * basis[-1])
        for i, v in enumerate(basis):
            hessenberg[i, j - 1] = w.dot(v)
            w.axpy(-hessenberg[i, j - 1], v)
        hessenberg[j, j - 1] = w.normalize()
        if j % every == 0:
            weights, y = np.linalg.inv(sqrtm(hessenberg[:j, :j]).astype(complex))[:, 0], 0 * b
            y.maxpy(b.norm() * (weights if np.iscomplexobj(hessenberg) else weights.real), basis)
            yield 2 * j + 1, q * y
        basis.append(w)


class Counted:
    """A shell for Q that counts its products."""

    products = 0

    def mult(self, mat, x, y):
        self.products += 1
        q.mult(x, y)

    def multHermitian(self, mat, x, y):
        self.products += 1
        q.multHermitian(x, y)


if sys.argv[1:]:
    q = po.read_matrix(sys.argv[1], gamma5=True)
else:
    gauge = po.generate_gauge(po.Lattice((4, 4, 4, 4)), sweeps=10)
    q = po.wilson_matrix(gauge, chemical_potential=0.3, bc="antiperiodic")
b, counter = q.createVecRight(), Counted()
b.setRandom()
b.normalize()
shell = PETSc.Mat().createPython(q.getSizes(), counter)
shell.setUp()
exact = po.sign_mat(q, tol=1e-12) * b

curves = {"plain Arnoldi, yours": [], "petsc-overlap, without its set-up": []}
yours, ours = curves.values()
for products, y in own_method(q, b):
    yours.append((products, (y - exact).norm()))
    if yours[-1][1] < 1e-10:
        break
for tolerance in 1e-2, 1e-4, 1e-6, 1e-8:
    sign = po.sign_mat(shell, tol=tolerance)
    sign * (0 * b)  # the first product takes the set-up
    counter.products = 0
    error = (sign * b - exact).norm()
    ours.append((counter.products, error))

figure = Figure(layout="constrained")
axes = figure.subplots()
for label, curve in curves.items():
    PETSc.Sys.Print(f"{label}: {curve[-1][0]} products for an error of {curve[-1][1]:.1e}")
    axes.semilogy(*np.transpose(curve), ".-", label=label)
axes.set(xlabel="products with $Q$", ylabel="error of sign($Q$) $b$")
axes.legend()
if q.comm.rank == 0:
    figure.savefig("own_sign.png")

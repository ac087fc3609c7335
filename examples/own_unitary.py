"""SUMR on a shifted unitary matrix of your own: 1.2 plus a cyclic shift with signs."""

import sys

import petsc4py

petsc4py.init(sys.argv)  # try -ksp_monitor, or -ksp_type gmres
from petsc4py import PETSc  # noqa: E402

size = 1000
matrix = PETSc.Mat().createAIJ((size, size), nnz=(2, 1))
for row in range(*matrix.getOwnershipRange()):
    matrix[row, row] = 1.2
    matrix[row, (row + 1) % size] = -1 if row % 3 else 1
matrix.assemble()

ksp = PETSc.KSP().create()
ksp.setOperators(matrix)
ksp.setType("python")
ksp.setPythonType("petsc_overlap.SUMR")  # it finds the shift and the scale by itself
ksp.setTolerances(rtol=1e-10)
ksp.setFromOptions()

x, b = matrix.createVecs()
b.setRandom()
ksp.solve(b, x)
residual = (matrix * x - b).norm() / b.norm()
PETSc.Sys.Print(f"converged: {ksp.reason > 0}, {ksp.its} iterations, residual {residual:.1e}")

"""The sign function of a Hermitian Mat of your own: a chain with alternating site energies."""

from petsc4py import PETSc

import petsc_overlap as po

size = 1000
chain = PETSc.Mat().createAIJ((size, size), nnz=(3, 2))
for row in range(*chain.getOwnershipRange()):
    chain[row, row] = 0.1 * (-1) ** row
    chain[row, (row - 1) % size] = chain[row, (row + 1) % size] = 1
chain.assemble()

sign = po.sign_mat(chain, tol=1e-10, deflate=0)
x = chain.createVecRight()
x.setRandom()
defect = (sign * (sign * x) - x).norm() / x.norm()
sign.view()
PETSc.Sys.Print(f"converged: {defect < 2e-10}, |sign^2 x - x| / |x| = {defect:.1e}")

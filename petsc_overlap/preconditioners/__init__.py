"""The base of the overlap operator's preconditioners, our own two, and a matrix for PETSc's."""

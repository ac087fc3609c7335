"""SUMR as a PETSc KSP type, and the guards on any KSP's options."""

"""Solve once without contracting, and later contract with any sinks without solving."""

from petsc4py import PETSc

import petsc_overlap as po

gauge = po.generate_gauge(po.Lattice((2, 2, 2, 4)), sweeps=10)
sign = po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic"))
po.solve_propagator(sign, [0.1, 0.3], file="quarks.h5", contract=False)

# This may be another program, on another day and another number of ranks.
quarks = po.read_propagator("quarks.h5", contract=False)
smeared = po.GaussianSmearing(1.0, links=gauge)
result = po.contract_propagator(quarks, sink_smearing=smeared, mixed_masses=True)
kaon = result.mixed_masses[0].mesons["pseudoscalar"].real
PETSc.Sys.Print(f"converged: {result.converged}, kaon {kaon}")

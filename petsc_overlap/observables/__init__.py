"""Spectral densities, traces and three-point functions, each a short program on the solvers."""

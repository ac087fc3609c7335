"""Solvers for the overlap operator."""

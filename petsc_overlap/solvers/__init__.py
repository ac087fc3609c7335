"""Solves with a verified residual: formulations, relaxation and defect correction."""

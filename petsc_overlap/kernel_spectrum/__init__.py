"""Eigenpairs and spectral intervals of any Hermitian operator."""

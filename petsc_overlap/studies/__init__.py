"""Spectra, convergence bounds, method comparison, propagators and correlators."""

"""The paper's checks: spectra, convergence bounds, and the comparison of methods."""

"""The hybrid Monte Carlo: its integrators, its Metropolis step, and the statistics of a chain."""

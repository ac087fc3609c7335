"""Solving for a propagator: its columns, groups of ranks, and resuming."""

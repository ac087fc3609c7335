"""A propagator: solving for it, reading it, and the step from either to its correlators."""

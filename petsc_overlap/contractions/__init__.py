"""Sources, sinks and Wick contractions of a propagator."""

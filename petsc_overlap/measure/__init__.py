"""A propagator as a result: its sources, sinks and contractions."""

"""Propagators and their contractions."""

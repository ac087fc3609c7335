"""Geometry and decomposition, gauge fields, boundaries and sources."""

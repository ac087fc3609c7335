"""Geometry and decomposition, gauge fields, the heat bath, smearing and sources."""

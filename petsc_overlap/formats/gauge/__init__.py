"""Gauge files: one module a format, behind one detecting reader and one writer."""

"""Measurements on many gauge fields: their files, their sharing among jobs, and their results."""

"""SUMR, relaxation, preconditioners, and the formulations of a checked solve."""

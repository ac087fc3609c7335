"""The overlap operator, in its three forms."""

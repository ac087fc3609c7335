"""Approximate inverses of D_u, for the preconditioners and for the search for overlap modes."""

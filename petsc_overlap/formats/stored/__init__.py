"""Our own results on disk: propagators, eigenpairs and spinors."""

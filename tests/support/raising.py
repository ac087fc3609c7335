from contextlib import contextmanager

import pytest
from petsc4py import PETSc


@contextmanager
def raises(kind, cause):
    """Expect an error from a PETSc callback: some petsc4py versions wrap it in PETSc.Error."""
    with pytest.raises((kind, PETSc.Error)) as caught:
        yield
    error = caught.value
    while isinstance(error, PETSc.Error) and error.__cause__:
        error = error.__cause__
    assert isinstance(error, kind)
    assert cause in str(error)

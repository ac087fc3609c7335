"""What all our shell Mats share: a context that works on arrays, wrapped as a PETSc Mat."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.lifetime import free_dropped_objects
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.runtime.vectors import COMPLEX_PETSC, Array, entries, scalar_count


class Shell:
    """A linear operator on arrays of shape (columns, size), where `size` is this rank's share.

    A context never holds its own Mat. With no reference cycle, every rank frees its PETSc
    objects at the same point, whatever the garbage collector does.
    """

    comm: Comm
    size: int
    dtype: np.dtype = np.dtype(complex)
    hermitian = True
    transpose_is_adjoint = not COMPLEX_PETSC  # as it is on pairs of reals

    @property
    def state(self) -> Hashable:
        """Changes whenever the operator does, which PETSc's own state of its Mat does not."""
        return None

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def apply_adjoint(self, x: Array) -> Array:
        return self.apply(x)

    def describe(self) -> list[str]:
        """The lines that Mat.view prints."""
        return [type(self).__name__]

    def as_mat(self, columns: int = 1) -> PETSc.Mat:
        """The Mat, or with several columns the block diagonal of that many copies."""
        free_dropped_objects(self.comm)
        sizes = (scalar_count(columns * self.size, self.dtype), None)
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=self.comm)
        mat.setUp()
        mat.setOption(PETSc.Mat.Option.HERMITIAN, self.hermitian)
        return mat

    def rows(self, vec: PETSc.Vec, write: bool = False) -> Array:
        columns = vec.getLocalSize() // scalar_count(self.size, self.dtype) if self.size else 1
        return entries(vec, write=write, dtype=self.dtype).reshape(columns, self.size)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.rows(y, write=True)[:] = self.apply(self.rows(x))

    def multHermitian(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.rows(y, write=True)[:] = self.apply_adjoint(self.rows(x))

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.transpose_is_adjoint:
            self.multHermitian(mat, x, y)
        else:
            self.rows(y, write=True)[:] = self.apply_adjoint(self.rows(x).conj()).conj()

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        view_lines(viewer, self.describe())


class Product(Shell):
    """The operator that `apply` stands for, as an eigensolver needs it."""

    def __init__(
        self,
        comm: Comm,
        size: int,
        apply: Callable[[Array], Array],
        name: str,
        hermitian: bool = True,
    ) -> None:
        self.comm, self.size, self.hermitian = comm, size, hermitian
        self._apply, self._name = apply, name

    def apply(self, x: Array) -> Array:
        return self._apply(x)

    def describe(self) -> list[str]:
        return [self._name]


def view_lines(viewer: PETSc.Viewer, lines: list[str]) -> None:
    if viewer.getType() == PETSc.Viewer.Type.ASCII:
        for line in lines:
            viewer.printfASCII(f"  {line}\n")


def python_context(mat: PETSc.Mat) -> object:
    """The context of a Python Mat, and None for any other."""
    return mat.getPythonContext() if mat.getType() == PETSc.Mat.Type.PYTHON else None


Kind = TypeVar("Kind")


def context_of(mat: PETSc.Mat, kind: type[Kind], need: str) -> Kind:
    """The context of `mat`, or an InputError that says `need`."""
    if not isinstance(mat, PETSc.Mat):
        raise InputError(f"{need}, and was given a {type(mat).__name__}")
    context = python_context(mat)
    if not isinstance(context, kind):
        given = context.describe()[0] if isinstance(context, Shell) else f"a {mat.getType()} Mat"
        raise InputError(f"{need}, and was given {given}")
    return context

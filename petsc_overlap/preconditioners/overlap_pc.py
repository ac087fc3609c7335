"""The public base class of preconditioners for D_u."""

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import is_light
from petsc_overlap.krylov.ksp_options import python_part
from petsc_overlap.lattice.boundary import Boundary
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.operators.shell import context_of, python_context
from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.overlap_eigenpairs.planning import given_basis
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.preconditioners.recycling import RecycledSpace
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import in_natural_unit, vec_from


class OverlapPC:
    """The base class of preconditioners for D_u = rho + gamma5 sign(Q).

    Write a subclass with a method `precondition`, and select it with the option
    ``-pc_python_type module.Class``. The base class deflates the low modes of the overlap operator,
    follows changes of the kernel, and lets the preconditioner serve a solve for many masses. The
    true residual is verified as always, so a poor preconditioner costs time and never accuracy.

    A subclass may also define PETSc's ``setFromOptions(pc)`` and ``view(pc, viewer)``.

    Parameters
    ----------
    modes : OverlapModes, optional
        Low modes to deflate inside a KSP of your own. An `OverlapSolver` supplies its own.
        Default: none.

    Attributes
    ----------
    takes_blocks : bool
        Set it to True if `precondition` accepts several right-hand sides at once, which are then
        stacked in each rank's part of the Vecs. Default: False, for one spinor at a time.
    is_linear : bool
        Set it to False if `precondition` is not a linear map, as with an inner Krylov solve. Only
        flexible methods such as FGMRES may then use it. Default: True.
    uses_pmat : bool
        Set it to False if the preconditioner ignores a matrix that the user gives as ``pmat``,
        which is then refused. Default: True.
    inner_ksp : PETSc.KSP or None
        The KSP that `precondition` runs, if it runs one. The solver reviews its options, and
        expects few outer iterations. Default: None.

    Examples
    --------
    >>> class Scaling(OverlapPC):
    ...     def precondition(self, r, z):
    ...         z.axpby(1 / self.rho, 0, r)
    """

    takes_blocks = False
    is_linear = True
    uses_pmat = True
    inner_ksp: PETSc.KSP | None = None

    # On the class, so that a subclass need not call our __init__.
    _given: OverlapModes | None = None
    _basis: OverlapEigenpairs | None = None
    _basis_for: Hashable = None
    _recycled: RecycledSpace | None = None
    _built_for: Hashable = None
    _overlap: Overlap
    _deflated_r: PETSc.Vec | None = None
    _remainder: PETSc.Vec | None = None

    @checked
    def __init__(self, modes: OverlapModes | None = None) -> None:
        self._given = modes

    def build(self, pc: PETSc.PC) -> None:
        """Do the set-up. It is called before the first use with an operator.

        Parameters
        ----------
        pc : PETSc.PC
            The PETSc object, for its communicator and its options prefix. Do not keep it.
        """

    @checked
    def update(self, pc: PETSc.PC) -> None:
        """Follow a change of the kernel's links or mass. By default this calls `build` again.

        Define it if a part of the set-up can stay, as it can along a Markov chain.

        Parameters
        ----------
        pc : PETSc.PC
            The PETSc object, as for `build`.
        """
        self.build(pc)

    def precondition(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """Set z to an approximation of D_u^-1 r, at the present `rho`. The call is collective.

        Parameters
        ----------
        r : PETSc.Vec
            The residual, from which any deflated modes have been removed. It is read-only.
        z : PETSc.Vec
            The Vec that receives the result.
        """
        raise InputError(f"{type(self).__name__} must define the method precondition(self, r, z)")

    def prepare_multimass(self) -> None:
        """Get ready for a solve of many masses in one search space, in which `rho` keeps changing.

        A cheaper and less accurate preconditioner may then be the better one.
        """

    def release_memory(self) -> None:
        """Free work space. On a large lattice this is called before each check of the residual."""

    @property
    def rho(self) -> float:
        """The mass parameter of D_u for the present call, which may differ from the last one's."""
        return self._overlap.rho

    @property
    def lattice(self) -> Lattice:
        """The lattice of the Vecs. With groups of ranks, it is that of this rank's group."""
        return self._overlap.sign.kernel.lattice

    @property
    def gauge(self) -> GaugeField | None:
        """The kernel's links, or None for a kernel of your own that has not stated them."""
        return self._overlap.sign.kernel.gauge

    @property
    def bc(self) -> Boundary | None:
        """The kernel's boundary condition, as `wilson_mat` takes it, or None if it is unknown."""
        return self._overlap.sign.kernel.bc

    @property
    def kernel(self) -> PETSc.Mat:
        """The Hermitian kernel Q, as a new shell Mat. Get it once, in `build`."""
        q = self._overlap.sign.kernel
        (mat := q.as_mat()).scale(q.unit)
        return mat

    def setUp(self, pc: PETSc.PC) -> None:
        """Check the operator, when PETSc asks for a set-up. Define `build` instead of this.

        Parameters
        ----------
        pc : PETSc.PC
            The PETSc object.
        """
        self._overlap, self._built_for = _unitary_overlap(pc, type(self).__name__), None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Invert D_u on the low modes and `precondition` the rest, when PETSc applies the PC.

        Parameters
        ----------
        pc : PETSc.PC
            The PETSc object.
        x : PETSc.Vec
            The residual.
        y : PETSc.Vec
            The Vec that receives the result.
        """
        overlap = self._built(pc)
        rows, _, unit = in_natural_unit(overlap.comm, overlap.rows(x))
        scaled = x if unit == 1 else vec_from(rows, overlap.comm)  # for single precision's range
        del rows
        self._apply(scaled, y)
        y.scale(unit)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        overlap = self._overlap
        state = overlap.sign.q.state
        if self._given:
            self._basis = given_basis(overlap.sign, self._given)
            self._basis_for = state
            self._given = None
        space, rho, removed = self._recycled, overlap.rho, None
        if space and is_light(rho):
            x = self._remainder = x.copy(self._remainder)
            removed = space.remove_low_part(overlap.rows(x, write=True), rho)
        if self._basis and self._basis_for == state:
            self._deflated(self._basis, x, y)
        else:
            self._precondition_in_place(x, y)
        if space:
            space.correct(overlap.rows(x), overlap.rows(y, write=True), rho, removed)

    def _built(self, pc: PETSc.PC) -> Overlap:
        """The operator of the PC, once `build` has run for its present kernel."""
        overlap = self._overlap = _unitary_overlap(pc, type(self).__name__)
        if self._built_for != (state := overlap.sign.q.state):
            self._deflated_r = self._remainder = None
            (self.build if self._built_for is None else self.update)(pc)
            self._built_for = state
        return overlap

    def _precondition_in_place(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        returned = self.precondition(r, z)  # type: ignore[func-returns-value]
        if returned is not None and returned is not z:
            raise InputError(
                f"{type(self).__name__}.precondition returned a value, which would be ignored; "
                "it must write its result into z"
            )

    def _deflated(self, basis: OverlapEigenpairs, x: PETSc.Vec, y: PETSc.Vec) -> None:
        overlap = self._overlap
        if self._deflated_r is None:
            self._deflated_r = x.duplicate()
        amplitudes = basis.amplitudes(overlap.rows(x), single=True)
        low = basis.expand(amplitudes, single=True)
        np.subtract(overlap.rows(x), low, out=overlap.rows(self._deflated_r, write=True))
        self._precondition_in_place(self._deflated_r, y)
        inverses = basis.inverses(overlap.rho)
        wanted = amplitudes * np.array([inverses, inverses.conj()])[:, None]
        missing = wanted - basis.amplitudes(overlap.rows(y), single=True)
        overlap.rows(y, write=True)[:] += basis.expand(missing, single=True)


def _unitary_overlap(pc: PETSc.PC, name: str) -> Overlap:
    need, (amat, pmat) = f"{name} needs the unitary overlap_mat D_u", pc.getOperators()
    overlap = context_of(pmat if isinstance(python_context(pmat), Overlap) else amat, Overlap, need)
    if overlap.form != "unitary":
        raise InputError(f"{need}, and was given its {overlap.form} form")
    return overlap


def hooks_of(pc: PETSc.PC) -> OverlapPC:
    """The hooks and capabilities of any PC. One that is no OverlapPC has the defaults."""
    context = python_part(pc)
    return context if isinstance(context, OverlapPC) else OverlapPC()


def takes_blocks(pc: PETSc.PC) -> bool:
    return pc.getType() == PETSc.PC.Type.NONE or hooks_of(pc).takes_blocks


def takes_modes(pc: PETSc.PC) -> bool:
    """Whether the PC deflates and recycles by itself, as one with its own `apply` does not."""
    context = python_part(pc)
    return isinstance(context, OverlapPC) and type(context).apply is OverlapPC.apply


def deflate_inside(
    pc: PETSc.PC,
    basis: OverlapEigenpairs | None,
    kernel_state: Hashable,
    recycled: RecycledSpace | None,
) -> None:
    hooks = hooks_of(pc)
    hooks._basis, hooks._basis_for, hooks._recycled = basis, kernel_state, recycled

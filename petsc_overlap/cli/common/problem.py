"""The operator and the source that the options describe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from petsc_overlap.cli.common.field import FIELD_OPTIONS, Field, load_field
from petsc_overlap.kernel_spectrum.eigensolver import rehearse_eigensolver
from petsc_overlap.lattice.boundary import BOUNDARIES, Boundary
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.operators import masses
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.overlap.operator import LARGEST_RHO
from petsc_overlap.runtime.errors import InputError, not_hermitian
from petsc_overlap.runtime.options import (
    PATH,
    Option,
    choice,
    count,
    keywords,
    listing,
    number,
    or_automatic,
    refuse_together,
)
from petsc_overlap.runtime.ranks import Comm
from petsc_overlap.sign.general import DEGREE
from petsc_overlap.sign.mfn import configured_mfn
from petsc_overlap.sign.options import MAX_IT, MOST_DEGREE
from petsc_overlap.sign.sign_mat import sign_mat
from petsc_overlap.sign.zolotarev import MOST_POLES
from petsc_overlap.stencil.packed import SIMD_BYTES
from petsc_overlap.stencil.simd import common_simd

BC = Option(
    "lattice_bc",
    choice(*BOUNDARIES),
    "The fermions' boundary condition in time.",
    default_text="periodic, or antiperiodic if the file's links hold the sign",
)
PHASES = Option(
    "lattice_phases",
    listing(number(-1e6, 1e6), "X,Y,Z,T", 4),
    "The fermions' boundary phases in units of pi, instead of -lattice_bc.",
)
KAPPA = Option(
    "wilson_kappa",
    number(0, 1e3),
    "The hopping parameter of the Wilson kernel Q = gamma5 (1 - kappa D_W).",
    0.2,
)
MASS = Option(
    "wilson_mass",
    number(-4),
    "The bare mass of the kernel, usually between -2 and 0, instead of -wilson_kappa. It gives "
    "kappa = 1 / (8 + 2 mass).",
)
CSW = Option(
    "wilson_csw",
    number(-masses.LARGEST_CSW, masses.LARGEST_CSW),
    "The coefficient c_sw of a clover term in the kernel; 1 is its tree-level value.",
    0.0,
)
POTENTIAL = Option(
    "wilson_chemical_potential",
    number(-masses.LARGEST_POTENTIAL, masses.LARGEST_POTENTIAL),
    "The chemical potential in lattice units, with which Q is not Hermitian. An imaginary one is a "
    "phase of -lattice_phases.",
    0.0,
)
SIMD = Option(
    "wilson_simd", choice("auto", *SIMD_BYTES), "The instruction set of the Wilson stencil.", "auto"
)
RHO = Option(
    "overlap_rho",
    listing(number(1, LARGEST_RHO, or_equal=True), "RHO[,RHO...]"),
    "The mass parameter of D_u = rho + gamma5 sign(Q), which is massless at 1. Only the "
    "commands propagator, loops and bench take a list.",
    (1.06,),
    "1.06",
)
MU = Option(
    "overlap_mu",
    listing(number(0, 1, or_equal=True), "MU[,MU...]"),
    "The quark mass, with 0 <= mu < 1, instead of -overlap_rho. It gives rho = (1 + mu) / (1 - "
    "mu).",
)
SIGN_OPTIONS = (
    Option(
        "sign_tol",
        or_automatic(number(9e-16, 1)),
        "The bound on the relative error of each application of sign(Q).",
        default_text="what the solve needs",
    ),
    Option(
        "sign_poles",
        or_automatic(count(1, MOST_POLES)),
        "The number of poles of Zolotarev's rational approximation.",
        default_text="what the tolerance needs",
    ),
    DEFLATE := Option(
        "sign_deflate",
        or_automatic(count(0)),
        "The number of low modes of Q that are projected out and treated exactly.",
        default_text="the number that minimises the estimated cost",
    ),
    Option(
        "sign_interval",
        or_automatic(listing(number(0), "LOW,HIGH", 2)),
        "The spectral interval of the approximation. It must hold the modulus of every eigenvalue "
        "of Q that is not projected out.",
        default_text="computed",
    ),
    Option(
        "sign_max_it",
        count(1),
        "The iteration limit of the Krylov method inside the sign function.",
        MAX_IT,
    ),
    Option(
        "sign_degree",
        or_automatic(count(1, MOST_DEGREE)),
        "At a chemical potential, the degree of the polynomial that preconditions sign(Q).",
        default_text=f"the highest that is safe and useful, up to {DEGREE}",
    ),
    MODES_FILE := Option(
        "sign_modes_file",
        PATH,
        "Read the low modes of Q from this file if it exists, and else save them there.",
    ),
)
KERNEL_OPTIONS = (*FIELD_OPTIONS, BC, PHASES, KAPPA, MASS, CSW, POTENTIAL, SIMD, *SIGN_OPTIONS)
PROBLEM_OPTIONS = (*KERNEL_OPTIONS, RHO, MU)


@dataclass(frozen=True)
class Problem:
    """The problem that the options of the ``solve`` command describe; see `run_solve`.

    Attributes
    ----------
    gauge : GaugeField
        The links, after any gauge fixing and smearing.
    kappa : float
        The hopping parameter of the Wilson kernel.
    bc : str or tuple of four float
        The fermions' boundary condition, as `wilson_mat` takes it.
    simd : str
        The instruction set of the stencil, as `wilson_mat` takes it.
    rho : float
        The mass parameter rho = (1 + mu) / (1 - mu) >= 1 of D_u = rho + gamma5 sign(Q).
    sign_options : dict
        Keyword arguments for `sign_mat`.
    source : PETSc.Vec
        The source spinor, after any smearing.
    csw : float
        The coefficient of the kernel's clover term, as `wilson_mat` takes it.
    chemical_potential : float
        The chemical potential, as `wilson_mat` takes it.
    """

    gauge: GaugeField
    kappa: float
    bc: Boundary
    simd: str
    rho: float
    sign_options: dict[str, Any]
    source: PETSc.Vec
    csw: float = 0.0
    chemical_potential: float = 0.0


@dataclass(frozen=True)
class GivenKernel:
    """The Wilson operator of a command, on its gauge field."""

    field: Field
    q: Wilson

    @property
    def lattice(self) -> Lattice:
        return self.q.lattice

    def sign(self) -> PETSc.Mat:
        return sign_mat(self.q.as_mat(), **keywords(*SIGN_OPTIONS))

    def problem(self, rho: float, source: PETSc.Vec) -> Problem:
        q, sign = self.q, keywords(*SIGN_OPTIONS)
        return Problem(q.gauge, q.kappa, q.bc, SIMD.get(), rho, sign, source, q.csw, q.potential)

    def settings(self) -> dict[str, Any]:
        return self.field.settings | self.q.settings()


def given_mus() -> tuple[float, ...]:
    refuse_together(RHO, MU)
    return MU.get() or tuple(map(masses.mu_from_rho, RHO.get()))


def given_mass() -> tuple[float, float]:
    """The rho and the mu of a command that takes one mass."""
    mu, *others = given_mus()
    if others:
        raise InputError("only propagator, loops and bench take a list of masses")
    return masses.rho_from_mu(mu) if MU.given() else RHO.get()[0], mu


def given_boundary(field: Field) -> Boundary:
    signed = field.info and field.info.boundary_sign
    return PHASES.get() or BC.get(otherwise="antiperiodic" if signed else None) or "periodic"


def rehearse_sign(comm: Comm) -> None:
    for prefix in "sign_", "sign_interval_":
        rehearse_eigensolver(comm, prefix)
    if POTENTIAL.get():
        configured_mfn(comm, "sign_").destroy()


def refuse_potential(purpose: str, reason: str) -> None:
    """As the library would, but before the field is made."""
    if POTENTIAL.get():
        raise not_hermitian(purpose, reason)


def load_kernel(comm: Comm, check_lattice: Callable[[Lattice], object]) -> GivenKernel:
    """`check_lattice` sees the lattice before any long work, and may refuse it."""
    refuse_together(KAPPA, MASS)
    refuse_together(BC, PHASES)
    common_simd(comm, SIMD.get())
    kappa = masses.kappa_from_wilson_mass(MASS.get()) if MASS.given() else KAPPA.get()
    field = load_field(comm, check_lattice)
    q = Wilson(field.gauge, kappa, given_boundary(field), SIMD.get(), CSW.get(), POTENTIAL.get())
    return GivenKernel(field, q)

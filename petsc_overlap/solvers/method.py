"""Which Krylov method meets which form of the operator: the options, and what fits what."""

from collections.abc import Collection
from dataclasses import dataclass

from petsc4py import PETSc

from petsc_overlap.costs.work import SIGNS_PER_SOLVE, preconditioned_signs
from petsc_overlap.krylov import sumr
from petsc_overlap.krylov.ksp_options import idle_options, set_from_options
from petsc_overlap.krylov.sumr import SUMR
from petsc_overlap.overlap.operator import FORMS
from petsc_overlap.preconditioners import nested_pc, petsc_pcs, wilson_pc
from petsc_overlap.preconditioners.overlap_pc import OverlapPC, hooks_of, takes_modes
from petsc_overlap.runtime.errors import InputError, not_hermitian
from petsc_overlap.runtime.options import (
    NAME,
    PATH,
    SWITCH,
    Option,
    choice,
    count,
    defaults,
    number,
    or_automatic,
    was_read,
)
from petsc_overlap.runtime.options_file import shipped_options
from petsc_overlap.runtime.progress import in_command, warn
from petsc_overlap.runtime.ranks import Comm

SYSTEM = Option(
    "overlap_system",
    choice("propagator", "squared"),
    "Solve D_u x = b (propagator), or D_n y = b with D_n = D_u^H D_u (squared).",
    "propagator",
)
FORM = Option(
    "overlap_form",
    choice("unitary", "hermitian", "normal"),
    "The form of the operator that the Krylov method sees: D_u, D_h = gamma5 D_u, or D_n.",
    default_text="the form that suits -ksp_type",
)
CHIRAL = Option(
    "overlap_chiral",
    choice("auto", "split", "off"),
    "On a chiral vector, D_n needs one application of the sign function instead of two. With "
    "split, the two chiral blocks are solved separately; off does not use chirality.",
    "auto",
)
RELAX = Option(
    "overlap_relax",
    SWITCH,
    "Lower the accuracy of the sign function as the residual falls.",
    default_text="true, unless -ksp_type is given",
)
MIXED = Option(
    "overlap_mixed_precision",
    SWITCH,
    "Apply the sign function in single precision where that is accurate enough.",
    default_text="true, unless -ksp_type is given",
)
RECYCLE = Option(
    "overlap_recycle",
    or_automatic(count(0, 1000)),
    "Keep at most this many approximate low modes from the products of earlier iterations and "
    "solves, to speed up later ones. 0 turns recycling off.",
    default_text="as many as lower the estimated cost; 0 with an explicit -ksp_type",
)
KSP_TYPE = Option(
    "ksp_type",
    NAME,
    "The Krylov method: python for SUMR, or one of PETSc's, such as minres, cg, gmres or fgmres.",
    default_text="FGMRES with a nested preconditioner, as in fast.opts",
)
PC_TYPE = Option(
    "pc_type",
    NAME,
    "The preconditioner: none, python with -pc_python_type, or one of PETSc's, such as ilu, "
    "bjacobi or asm.",
    default_text="as in fast.opts, but none if -ksp_type is given",
)
RTOL = Option(
    "ksp_rtol",
    number(0, 1, or_equal=True),
    "The true residual to reach, relative to the norm of the source.",
    1e-8,
)
ATOL = Option(
    "ksp_atol",
    number(0, or_equal=True),
    "The solve has also converged if the true residual is below this absolute value.",
    0.0,
)
MAX_IT = Option(
    "ksp_max_it",
    count(0),
    "The limit on Krylov iterations, summed over all outer iterations of the defect correction.",
    10_000,
)
MODES = Option(
    "overlap_modes",
    or_automatic(count(0)),
    "The number of low modes of the overlap operator to deflate. A complex conjugate pair counts "
    "as one.",
    default_text="those in the file, or else the number that minimises the estimated cost",
)
MODES_TOL = Option(
    "overlap_modes_tol",
    number(0, 1),
    "The true residual that each low mode must reach.",
    default_text="what the quark mass needs",
)
MODES_FILE = Option(
    "overlap_modes_file",
    PATH,
    "Read the low modes from this HDF5 file, which is created or extended if it has too few.",
)
MODE_OPTIONS = (MODES, MODES_TOL, MODES_FILE)
METHOD_OPTIONS = (
    *(SYSTEM, FORM, CHIRAL, RELAX, MIXED, RECYCLE, KSP_TYPE, PC_TYPE, RTOL, ATOL, MAX_IT),
    *MODE_OPTIONS,
)
PIECE_OPTIONS = (
    *(nested_pc.DEGREE, nested_pc.RELAX, petsc_pcs.KAPPA, wilson_pc.SWEEPS, wilson_pc.CSW),
    sumr.VERIFY,
)

NEEDS_DEFINITE = (
    *("cg", "fcg", "groppcg", "pipecg", "pipecg2", "pipecgrr", "pipefcg", "pipelcg", "pipeprcg"),
    *("nash", "stcg", "gltr", "qcg"),
)
NEEDS_HERMITIAN = ("minres", "symmlq", "cr", "pipecr")
FLEXIBLE = ("fgmres", "pipefgmres", "gcr", "pipegcr", "fbcgs", "richardson", "preonly")
KSP_FOR_FORM = {"unitary": "python", "hermitian": "minres", "normal": "cg"}


@dataclass(frozen=True)
class Method:
    """Everything about a solve that the options decide, beside the KSP itself."""

    system: str
    form: str
    chiral: str
    relax: bool
    mixed_precision: bool
    rtol: float
    atol: float
    max_it: int
    ksp_type: str
    krylov: str
    preconditioner: str | None
    explicit_ksp: bool  # whether the user gave a -ksp_type
    default_cycle: bool  # whether it is the default FGMRES, with no restart given
    raises: bool  # whether a solve that does not converge is an exception
    recycle: int | None  # the most vectors to recycle, or None to leave that to the cost model
    needs_entries: bool  # whether a PC of PETSc's needs a matrix with stored entries
    assembles: bool  # whether that is the outer PC, and the user has given it no matrix
    matrix_kappa: float | None  # the user's kappa for that matrix

    def __str__(self) -> str:
        name = FORMS[self.form].split()[0]
        sweeps = "two sweeps of " if self.system == "squared" and self.form != "normal" else ""
        extras = {
            self.preconditioner: self.preconditioner,
            "then D_u^H": self.system == "propagator" and self.form == "normal",
            "chiral blocks apart": self.chiral == "split",
            "relaxed": self.relax,
            "mixed precision": self.mixed_precision,
        }
        return ", ".join(
            [f"{sweeps}{self.krylov} on {name}", *(str(k) for k in extras if extras[k])]
        )

    def signs_for(self, rho: float, solves: float, learns: bool) -> float:
        """The cost of so many solves, in sign applications. One that `learns` has low modes."""
        if self.preconditioner:
            one_sweep = preconditioned_signs(rho, solves, learns)
        else:
            one_sweep = solves * SIGNS_PER_SOLVE["relaxed" if self.relax else "plain"]
        return one_sweep * (2 if self.system == "squared" else 1)


def configure(
    comm: Comm, prefix: str, has_pmat: bool = False, hermitian: bool = True
) -> tuple[PETSc.KSP, Method]:
    """The KSP and the method that the options ask for; with none, the fastest for the kernel."""
    explicit_ksp = KSP_TYPE.given(prefix)
    with defaults(_unstated_options(prefix, has_pmat, hermitian), prefix):
        rtol, atol, max_it = RTOL.get(prefix), ATOL.get(prefix), MAX_IT.get(prefix)
        if rtol == atol == 0:
            raise InputError("-ksp_rtol 0 needs a positive -ksp_atol")
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setTolerances(rtol=rtol, max_it=max_it)
        set_from_options(ksp)
        # It is for the defect correction as a whole, which may go on after one KSP has failed.
        raises = ksp.getErrorIfNotConverged()
        ksp.setErrorIfNotConverged(False)
        krylov, forms = _krylov_and_forms(ksp)
        form, chiral = FORM.get(prefix, forms[0]), CHIRAL.get(prefix)
        if not hermitian:
            _refuse_hermitian_methods(prefix, krylov, forms, form)
        if form not in forms:
            kind = {"unitary": "not Hermitian", "hermitian": "Hermitian and indefinite"}
            raise InputError(
                f"{krylov} does not fit -overlap_form {form}: {FORMS[form]} is "
                f"{kind.get(form, 'Hermitian')}; {krylov} takes the {' or '.join(forms)} form"
            )
        if chiral == "split" and form != "normal":
            raise InputError("-overlap_chiral split needs the normal form: only D_n has blocks")
        relax, mixed = RELAX.get(prefix, False), MIXED.get(prefix, False)
        preconditioner, pc = _preconditioner(ksp, krylov, form, has_pmat), ksp.getPC()
        assembles = petsc_pcs.needs_entries(pc) and not has_pmat
        matrix_kappa = petsc_pcs.KAPPA.get(prefix) if assembles else None
        inner = hooks_of(pc).inner_ksp
        innermost = inner.getPC() if inner else pc
        if has_pmat and not (preconditioner and hooks_of(innermost).uses_pmat):
            raise InputError("pmat has no effect with this PC; choose one such as ilu or bjacobi")
        can_recycle = hermitian and takes_modes(pc) and ksp.getType() in FLEXIBLE
        recycle = RECYCLE.get(prefix, None if can_recycle and not explicit_ksp else 0)
        if recycle and not can_recycle:
            raise InputError(
                "-overlap_recycle needs a flexible KSP such as fgmres, with an OverlapPC such as "
                "the default one"
            )
        recycle = recycle if can_recycle else 0
        system = SYSTEM.get(prefix)
        cycle_given = PETSc.Options(prefix or None).hasName("ksp_gmres_restart")
        default_cycle = bool(inner) and not explicit_ksp and not cycle_given
    return ksp, Method(
        system,
        form,
        chiral,
        relax,
        mixed,
        rtol,
        atol,
        max_it,
        ksp.getType(),
        krylov,
        preconditioner,
        explicit_ksp,
        default_cycle,
        raises,
        recycle,
        petsc_pcs.needs_entries(innermost),
        assembles,
        matrix_kappa,
    )


def warn_of_idle_options(
    comm: Comm, ksp: PETSc.KSP, method: Method, given: Collection[str]
) -> set[str]:
    """Of the user's names under the prefix of a KSP from `configure`. Returns those named."""
    idle = idle_options(ksp, given)
    if inner := hooks_of(ksp.getPC()).inner_ksp:
        part = (inner.getOptionsPrefix() or "").removeprefix(ksp.getOptionsPrefix() or "")
        names = [name.removeprefix(part) for name in given if part and name.startswith(part)]
        idle |= {part + name: cause for name, cause in idle_options(inner, names).items()}
    if CHIRAL.name in given and method.chiral == "off" and method.form != "normal":
        idle[CHIRAL.name] = f"only D_n has chiral blocks, and the form is {method.form}"
    for name, cause in idle.items():
        whole = (ksp.getOptionsPrefix() or "") + name
        if was_read(whole) or not in_command():  # a command has named the unread ones already
            PETSc.Options().hasName(whole)  # marks it as read, so that it is named only once
            warn(comm, f"-{whole} has no effect: {cause}")
    return set(idle)


def _refuse_hermitian_methods(prefix: str, krylov: str, forms: tuple[str, ...], form: str) -> None:
    if krylov == "SUMR":
        raise not_hermitian("SUMR", "for which D_u is shifted unitary")
    if form != "unitary":
        name = f"-overlap_form {form}" if "unitary" in forms else krylov
        raise not_hermitian(name, "for which gamma5 D_u is Hermitian")
    if SYSTEM.get(prefix) == "squared":
        raise not_hermitian("-overlap_system squared", "for which gamma5 D_u is Hermitian")
    if RECYCLE.get(prefix):
        raise not_hermitian("-overlap_recycle", "for which the overlap modes are orthogonal")


def _unstated_options(prefix: str, has_pmat: bool, hermitian: bool) -> dict[str, str]:
    database = PETSc.Options(prefix or None)
    plain = {
        "ksp_python_type": "petsc_overlap.SUMR",
        "ksp_sumr_verify": "false",  # the solver's own check is the stricter one
        "pc_type": "python" if database.hasName("pc_python_type") else "none",
    }
    inner_is_named = any(database.hasName(f"nested_pc_{key}") for key in ("type", "python_type"))
    uses_pmat = has_pmat and plain["pc_type"] == "none" and not inner_is_named
    plain |= (for_pmat := {"pc_type": "bjacobi"} if uses_pmat else {})
    if KSP_TYPE.given(prefix) or database.hasName("ksp_python_type"):
        return plain | {"ksp_type": "python"}
    form = FORM.get(prefix, "normal" if CHIRAL.get(prefix) == "split" else "unitary")
    fast = shipped_options("fast")
    if form == "unitary" and PC_TYPE.get(prefix) != "none":
        return fast | for_pmat
    savings = {name: fast[name] for name in (RELAX.name, MIXED.name)}
    return plain | savings | {"ksp_type": KSP_FOR_FORM[form] if hermitian else "gmres"}


def _krylov_and_forms(ksp: PETSc.KSP) -> tuple[str, tuple[str, ...]]:
    """The method's name, and the forms that it can take, the natural one first."""
    kind = ksp.getType()
    if kind == PETSc.KSP.Type.PYTHON and isinstance(ksp.getPythonContext(), SUMR):
        return "SUMR", ("unitary",)
    if kind in NEEDS_DEFINITE:
        return kind.upper(), ("normal",)
    if kind in NEEDS_HERMITIAN:
        return kind.upper(), ("hermitian", "normal")
    return kind.upper(), ("unitary", "hermitian", "normal")


def _preconditioner(ksp: PETSc.KSP, krylov: str, form: str, has_pmat: bool) -> str | None:
    pc = ksp.getPC()
    if pc.getType() == PETSc.PC.Type.NONE:
        return None
    if krylov == "SUMR":
        raise InputError("SUMR takes no preconditioner; use -pc_type none, or -ksp_type fgmres")
    if petsc_pcs.needs_entries(pc):
        petsc_pcs.require_usable(pc)
        if form != "unitary" and not has_pmat:
            raise InputError(
                f"-pc_type {pc.getType()} gets a Wilson matrix, which approximates D_u only, and "
                f"{krylov} has the {form} form; use -ksp_type fgmres"
            )
    if pc.getType() != PETSc.PC.Type.PYTHON:
        return f"{pc.getType()} PC"
    context = pc.getPythonContext()
    if context is None:
        raise InputError("-pc_type python needs -pc_python_type, such as petsc_overlap.WilsonPC")
    name = type(context).__name__
    if isinstance(context, OverlapPC) and form != "unitary":
        raise InputError(f"{name} preconditions the unitary form only, not the {form} form")
    if isinstance(context, OverlapPC) and not context.is_linear and ksp.getType() not in FLEXIBLE:
        raise InputError(f"{name} is not linear, so {krylov} cannot use it; use -ksp_type fgmres")
    return name

"""petsc-overlap hmc"""

import os
import zlib
from dataclasses import replace
from pathlib import Path

from petsc_overlap.actions.action import Action
from petsc_overlap.actions.gauge import RECTANGLE_WEIGHTS, GaugeAction
from petsc_overlap.actions.kernel import WilsonKernel
from petsc_overlap.actions.quarks import DEFAULT_TOLERANCE, OverlapQuarks
from petsc_overlap.actions.topology import DEFAULT_TWIST, TopologyFixing
from petsc_overlap.cli.commands.solve import rehearse_solver
from petsc_overlap.cli.common import field, outputs, problem
from petsc_overlap.cli.common.command import Call, Command
from petsc_overlap.dynamics.hmc import DEFAULT_LENGTH, HMC, require_feasible_chain
from petsc_overlap.dynamics.integrators import Integrator
from petsc_overlap.dynamics.tuning import Tuning
from petsc_overlap.dynamics.usual import SCHEMES, usual_integrator
from petsc_overlap.formats.stored.chain import ChainFolder, Record
from petsc_overlap.gluonic.link_maps import LinkMap, Stout, link_map
from petsc_overlap.lattice.boundary import Boundary
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.operators.masses import wilson_mass_from_kappa
from petsc_overlap.reports import chain
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import (
    PATH,
    Kind,
    Option,
    choice,
    count,
    listing,
    number,
    or_automatic,
    refuse_together,
    refuse_without,
)
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import Comm, on_root
from petsc_overlap.solvers import method

ACTION = Option(
    "gauge_action",
    choice(*RECTANGLE_WEIGHTS),
    "The gauge action of the chain, on the unsmeared links.",
    "wilson",
)
# Wilson's action has about the same lattice spacing at a coupling that is higher by this much.
WILSON_OFFSETS = {"wilson": 0.0, "symanzik": 1.6, "iwasaki": 3.4, "dbw2": 4.95}
BETA = replace(
    field.BETA,
    help="The coupling of the gauge action.",
    default=None,
    default_text="6 for Wilson's action; any other needs it",
)
MU = Option(
    "hmc_mu",
    listing(number(0, 1), "MU[,MU...]"),
    "The mass of each flavour of overlap quarks, such as 0.02,0.02,0.1.",
    default_text="none, so the chain is quenched",
)
HASENBUSCH = Option(
    "hmc_hasenbusch",
    Kind(
        "MU[,MU...]|none",
        f"none, auto or {MU.kind.requirement}",
        lambda t: (
            {"none": (), "auto": "auto"}[t.lower()]
            if t.lower() in ("none", "auto")
            else MU.kind.parse(t)
        ),
    ),
    "Split the determinant of each lighter flavour into ratios at these masses.",
    "auto",
    "0.2 for each flavour up to 0.05",
)
TOPOLOGY = Option(
    "hmc_topology",
    choice("fixed", "free"),
    "With fixed, extra Wilson quarks keep the eigenvalues of Q from zero, and the index stays. "
    "With free, a trajectory that changes the index is usually rejected.",
    default_text="fixed, but free for a quenched chain",
)
TWIST = Option(
    "hmc_twist",
    number(0),
    "The twisted mass of the ghosts of the extra Wilson quarks, in lattice units.",
    DEFAULT_TWIST,
)
TRAJECTORIES = Option(
    "hmc_trajectories", count(0), "The total length of the chain; a larger one extends it.", 10
)
LENGTH = Option(
    "hmc_length",
    number(0),
    "The time of a trajectory, for the kinetic energy tr P^+ P / 2.",
    DEFAULT_LENGTH,
)
SCHEME = Option("hmc_integrator", choice(*SCHEMES), "The integrator of every level.", "omelyan")
STEPS = Option(
    "hmc_steps",
    or_automatic(count(1)),
    "The number of outer steps in a trajectory.",
    default_text="chosen from the volume",
)
TOLERANCE = Option(
    "hmc_force_tol",
    number(1e-13, 1, or_equal=True),
    "About the relative error of the quarks' forces. The Hamiltonian is always accurate.",
    DEFAULT_TOLERANCE,
)
# From so smooth a field, delta H is positive and grows with the volume, so the usual steps stick.
COLD_PLAQUETTE, COLD_THERMALISATION, COLD_ACCEPTANCE = 0.9, 20, 0.8
THERMALISATION = Option(
    "hmc_thermalisation",
    count(0),
    "The statistics leave out this many first trajectories.",
    default_text=f"that of the stored chain; else 0, or {COLD_THERMALISATION} after a cold start",
)
ACCEPTANCE = Option(
    "hmc_acceptance",
    number(0, 1),
    "Tune the outer steps to this acceptance in the thermalisation.",
    default_text=f"that of the stored chain; else none, or {COLD_ACCEPTANCE} after a cold start",
)
REVERSAL = Option(
    "hmc_reversal_every",
    count(0),
    "Check the reversibility of every so many trajectories, by running them backward.",
    0,
    "never",
)
SEED = Option(
    "hmc_seed",
    count(0, 2**53),
    "The seed of the chain's random numbers.",
    default_text="that of the stored chain, or else derived from the first field",
)
FOLDER = Option(
    "hmc_folder",
    PATH,
    "Keep the fields and the history in this folder, and continue the chain that it holds.",
    default_text="one in the working folder, named after the options",
)
SAVE_EVERY = Option("hmc_save_every", count(1), "Keep the field of every so many trajectories.", 1)

MAX_IT = next(option for option in problem.SIGN_OPTIONS if option.name == "sign_max_it")
OF_KERNEL = (
    *(field.STOUT_STEPS, field.STOUT_WEIGHT, *field.SMEAR.all, field.SPATIAL, field.REGULATOR),
    *(problem.BC, problem.PHASES, problem.KAPPA, problem.MASS, problem.CSW, problem.SIMD),
    *(problem.DEFLATE, MAX_IT),
)
OF_SOLVES = tuple(
    o for o in method.METHOD_OPTIONS if o not in (method.RTOL, method.ATOL, *method.MODE_OPTIONS)
)
# A chain that differs only in these is the same chain.
OF_THE_JOB = (
    TRAJECTORIES,
    REVERSAL,
    SAVE_EVERY,
    field.RANKS,
    outputs.REPORT_FILE,
    outputs.PLOT_FILE,
)


def _is_fixed() -> bool:
    return TOPOLOGY.get(otherwise="fixed" if MU.given() else "free") == "fixed"


def _review_options(comm: Comm) -> None:
    problem.refuse_potential("a Markov chain", "for which the weight is real")
    refuse_without(MU, HASENBUSCH, *OF_SOLVES)
    refuse_without(THERMALISATION, ACCEPTANCE)
    refuse_together(problem.KAPPA, problem.MASS)
    refuse_together(problem.BC, problem.PHASES)
    field.refuse_smearing_conflicts()
    if ACTION.get() != "wilson" and not BETA.given():
        raise InputError(f"-gauge_action {ACTION.get()} needs -gauge_beta")
    if TWIST.given() and not _is_fixed():
        raise InputError("-hmc_twist needs -hmc_topology fixed")
    if TOLERANCE.given() and not (MU.given() or _is_fixed()):
        raise InputError("-hmc_force_tol needs quarks: -hmc_mu, or -hmc_topology fixed")
    if (field.STOUT_WEIGHT.given() or field.SMEAR.type.given()) and _links() is None:
        warn(comm, "the smearing has no effect with 0 steps")


def _links() -> LinkMap | None:
    if field.STOUT_STEPS.get():
        return Stout(field.STOUT_WEIGHT.get(), field.STOUT_STEPS.get())
    given = field.SMEAR.arguments(field.SPATIAL.get(), field.REGULATOR.get())
    return link_map(**given) if given and given["steps"] else None


def _kernel(bc: Boundary) -> WilsonKernel:
    mass = problem.MASS.get(otherwise=wilson_mass_from_kappa(problem.KAPPA.get()))
    csw, simd, deflate = problem.CSW.get(), problem.SIMD.get(), problem.DEFLATE.get()
    return WilsonKernel(
        mass, bc, _links(), csw=csw, simd=simd, deflate=deflate, max_it=MAX_IT.get()
    )


def _integrator(lattice: Lattice, kernel: WilsonKernel, steps: int | None = None) -> Integrator:
    actions: list[Action] = [GaugeAction(field.BETA.get(), ACTION.get())]
    if _is_fixed():
        actions.append(TopologyFixing(kernel, TWIST.get(), tol=TOLERANCE.get()))
    if MU.given():
        actions.append(OverlapQuarks(kernel, MU.get(), HASENBUSCH.get(), tol=TOLERANCE.get()))
    return usual_integrator(lattice, actions, LENGTH.get(), SCHEMES[SCHEME.get()], steps)


def _default_folder(call: Call, dims: str) -> str:
    names = {option.name for option in OPTIONS if option not in OF_THE_JOB}
    text = repr(sorted(item for item in call.given.values.items() if item[0] in names))
    return f"hmc-{dims}-{zlib.crc32(text.encode()):08x}"


def _stored_chain(call: Call) -> tuple[ChainFolder, Record, list[Record]] | None:
    """Make the folder that was named, or refuse it, before any long work."""
    pattern = _default_folder(call, "*")
    if not (path := FOLDER.get() or on_root(call.comm, lambda: next(Path().glob(pattern), None))):
        return None
    folder = ChainFolder(Path(path), call.comm)
    for option in outputs.REPORT_FILE, outputs.PLOT_FILE:
        if option.given() and folder.owns(option.get()):
            raise InputError(f"-{option.name} would overwrite a file of the chain in {path}")
    with folder.locked():
        header, records = folder.read()
    return (folder, header, records) if header and records else None


def _needs_first_field(comm: Comm, header: Record) -> bool:
    """A stored chain goes on without it, but warns if one is named that is not its own."""
    if field.DIMS.given() and list(field.DIMS.get()) != header["physics"]["lattice_dims"]:
        return True
    if not field.FILE.given():
        own = field.BETA.name, field.DIMS.name, field.RANKS.name
        return any(option.given() and option.name not in own for option in field.LINK_OPTIONS)
    if not (exists := on_root(comm, lambda: os.path.exists(field.FILE.get()))):
        notice(comm, f"{field.FILE.get()} is gone, but the stored chain does not need it")
    return exists


def _start(
    comm: Comm, stored: tuple[ChainFolder, Record, list[Record]] | None, trial: WilsonKernel
) -> tuple[field.Field, Boundary]:
    if stored is None or _needs_first_field(comm, stored[1]):
        start = field.load_links(
            comm,
            lambda lattice: require_feasible_chain(lattice, _integrator(lattice, trial)),
            field.BETA.get() + WILSON_OFFSETS[ACTION.get()],
        )
        return start, problem.given_boundary(start)
    folder, header, records = stored
    last = folder.field(records[-1], field.RANKS.get())
    start = field.Field(last, None, {"gauge_fingerprint": header["first_field"]})
    was_the_files = field.FILE.given() and not (problem.BC.given() or problem.PHASES.given())
    phases = header["physics"].get("lattice_phases") if was_the_files else None
    return start, phases or problem.given_boundary(start)


def _tuning(
    comm: Comm, start: field.Field, records: list[Record]
) -> tuple[int | None, int | None, float | None]:
    """The steps, the thermalisation and the acceptance, each with None for its default."""
    steps, skipped, acceptance = STEPS.get(), THERMALISATION.get(), ACCEPTANCE.get()
    if steps is None and records:
        steps = stored.steps if (stored := Tuning.of(records)).acceptance else None
    elif not (steps or acceptance or skipped == 0) and start.gauge.plaquette() > COLD_PLAQUETTE:
        skipped, acceptance = skipped or COLD_THERMALISATION, COLD_ACCEPTANCE
        notice(comm, f"the start is cold, so the first {skipped} trajectories tune the steps")
    return steps, skipped, acceptance


def _run(call: Call) -> None:
    _review_options(call.comm)
    trial = _kernel("periodic")  # so that a mistake shows before the field is made
    stored = _stored_chain(call)
    outputs.require_outputs(call)
    start, boundary = _start(call.comm, stored, trial)
    lattice, kernel = start.gauge.lattice, _kernel(boundary)
    steps, thermalisation, acceptance = _tuning(call.comm, start, stored[2] if stored else [])
    is_watched = any(option.given() for option in (*OF_KERNEL, TOPOLOGY))
    hmc = HMC(
        start.gauge,
        _integrator(lattice, kernel, steps),
        length=LENGTH.get(),
        seed=SEED.get(),
        folder=FOLDER.get() or _default_folder(call, format_dims(lattice.dims)),
        save_every=SAVE_EVERY.get(),
        thermalisation=thermalisation,
        acceptance=acceptance,
        reversal_every=REVERSAL.get(),
        kernel=kernel if is_watched else None,
    )
    call.print(chain.chain_heading(hmc.history().report()))
    for trajectory in hmc.run(TRAJECTORIES.get()):
        call.print(chain.trajectory_line(trajectory.report()))
    own = {"first_field": start.settings, ACTION.name: ACTION.get()}
    own |= {TOPOLOGY.name: "fixed" if _is_fixed() else "free", field.RANKS.name: lattice.rank_grid}
    known = outputs.record(call, own)
    outputs.publish(call, hmc.history().report(), known, chain.chain_text, chain.chain_figure)


def _rehearse(comm: Comm) -> None:
    (rehearse_solver if MU.given() else problem.rehearse_sign)(comm)


OPTIONS = (
    *(BETA if option is field.BETA else option for option in field.LINK_OPTIONS),
    *(ACTION, *OF_KERNEL, problem.POTENTIAL, MU, HASENBUSCH, TOPOLOGY, TWIST, TRAJECTORIES, LENGTH),
    *(SCHEME, STEPS, TOLERANCE, THERMALISATION, ACCEPTANCE, REVERSAL, SEED, FOLDER, SAVE_EVERY),
    *(*OF_SOLVES, outputs.REPORT_FILE, outputs.PLOT_FILE),
)
COMMAND = Command("hmc", OPTIONS, _rehearse, _run, method.PIECE_OPTIONS)

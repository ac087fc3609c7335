"""The gauge field that the options describe: read or generated, then gauge-fixed, then smeared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from petsc_overlap.cli.common.smearing import LinkOptions
from petsc_overlap.formats.gauge.files import (
    CHECKS,
    READ_FORMATS,
    GaugeInfo,
    generated_info,
    read_gauge,
)
from petsc_overlap.gluonic import fixing
from petsc_overlap.gluonic.heatbath import (
    DEFAULT_SEED,
    KINDS,
    continue_heat_bath,
    default_sweeps,
    generate_gauge,
)
from petsc_overlap.gluonic.smearing import smear_links, stout_smear
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import LARGEST_EXTENT, Lattice
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options import (
    NAME,
    PATH,
    SWITCH,
    Option,
    choice,
    count,
    keywords,
    listing,
    number,
    refuse_together,
    refuse_without,
    switch_or,
)
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm

FILE = Option(
    "gauge_file", PATH, "Read the gauge field from this file.", default_text="a field is generated"
)
FORMAT = Option(
    "gauge_format",
    choice(*READ_FORMATS),
    "The format of the gauge file.",
    default_text="detected from the content",
)
ORDER = Option(
    "gauge_order",
    NAME,
    "The order of the axes and directions in a file with no header, such as txyz,mu=txyz.",
    default_text="detected from the links",
)
IGNORE_CHECKS = Option(
    "gauge_ignore_checks",
    switch_or(listing(choice(*CHECKS), "CHECK[,CHECK...]")),
    f"Go on if any check of the file fails, or one of those named: {', '.join(CHECKS)}.",
    False,
)
TYPE = Option(
    "gauge_type",
    choice(*KINDS),
    "Generate a quenched field by heat bath, or unit links, or random links.",
    "heatbath",
)
BETA = Option(
    "gauge_beta", number(0, 1e6), "The coupling of the Wilson gauge action in the heat bath.", 6.0
)
SEED = Option(
    "gauge_seed",
    count(0, 2**63),
    "The seed of the random numbers for a generated field.",
    DEFAULT_SEED,
)
SWEEPS = Option(
    "gauge_sweeps",
    count(0),
    "The number of heat-bath sweeps, each followed by three of overrelaxation. With -gauge_file "
    "and -gauge_beta, they continue from that field.",
    default_text="10 times the mean extent, but none after a file",
)
DIMS = Option(
    "lattice_dims",
    listing(count(2, LARGEST_EXTENT), "X,Y,Z,T", 4),
    "The extents of the lattice.",
    default_text="those of the file, or else 4,4,4,4",
)
RANKS = Option(
    "lattice_ranks",
    listing(count(1), "X,Y,Z,T", 4),
    "The number of MPI ranks along each direction.",
    default_text="automatic",
)
STOUT_STEPS = Option(
    "stout_steps",
    count(0, 10_000),
    "The number of steps of stout smearing of the kernel's links.",
    0,
)
STOUT_WEIGHT = Option(
    "stout_rho", number(0, 1), "The weight of each staple in stout smearing.", 0.1
)
SMEAR = LinkOptions("smear_", "the kernel's links")
SPATIAL = Option(
    "smear_spatial", SWITCH, "Smear in space only, and leave the time links alone.", False
)
REGULATOR = Option(
    "smear_regulator",
    number(0, 1, or_equal=True),
    "nHYP adds this to W^H W before it takes the inverse square root.",
    0.0,
)
FIX = Option(
    "gauge_fix", choice(*fixing.DIRECTIONS), "Fix the field to this gauge, before any smearing."
)
FIX_TOL = Option(
    "gauge_fix_tol",
    number(0),
    "Stop when theta, the mean squared violation of the gauge condition, is this small.",
    fixing.DEFAULT_TOLERANCE,
)
FIX_MAX_IT = Option(
    "gauge_fix_max_it", count(0), "The largest number of gauge-fixing sweeps.", fixing.MAX_IT
)
LINK_OPTIONS = (FILE, FORMAT, ORDER, IGNORE_CHECKS, TYPE, BETA, SEED, SWEEPS, DIMS, RANKS)
FIELD_OPTIONS = (
    *LINK_OPTIONS,
    STOUT_STEPS,
    STOUT_WEIGHT,
    *SMEAR.all,
    SPATIAL,
    REGULATOR,
    FIX,
    FIX_TOL,
    FIX_MAX_IT,
)


@dataclass(frozen=True)
class Field:
    """`gauge` is smeared if that was asked for; the `plaquette` in `settings` is from before."""

    gauge: GaugeField
    info: GaugeInfo | None
    settings: dict[str, Any]


def reading() -> dict[str, Any]:
    """The keyword arguments of `read_gauge`."""
    return keywords(FORMAT, DIMS, IGNORE_CHECKS, ORDER) | {"rank_grid": RANKS.get()}


def load_links(
    comm: Comm, check_lattice: Callable[[Lattice], object], own_beta: float | None = None
) -> Field:
    """Read or generate the field. With `own_beta`, -gauge_beta is not the heat bath's alone."""
    _refuse_conflicts(BETA.given() and own_beta is None)
    beta, seed, sweeps = (o.get() if o.given() else None for o in (BETA, SEED, SWEEPS))
    if own_beta is not None:
        beta = own_beta if TYPE.get() == "heatbath" and sweeps != 0 else None
    info, settings = None, dict[str, Any]()
    if FILE.given():
        gauge, info = read_gauge(FILE.get(), comm=comm, **reading())
        check_lattice(gauge.lattice)
        settings |= {
            FILE.name: FILE.get(),
            FORMAT.name: info.format,
            IGNORE_CHECKS.name: IGNORE_CHECKS.get(),
        }
        if info.order:
            settings[ORDER.name] = info.order
        if sweeps is not None:
            gauge = continue_heat_bath(gauge, beta or BETA.get(), sweeps, seed=seed)
            settings |= {BETA.name: beta, SWEEPS.name: sweeps, SEED.name: seed}
            info = replace(
                generated_info(gauge), format=info.format, boundary_sign=info.boundary_sign
            )
    else:
        lattice = Lattice(DIMS.get(otherwise=(4, 4, 4, 4)), comm, RANKS.get())
        check_lattice(lattice)
        gauge = generate_gauge(lattice, TYPE.get(), beta=beta, seed=seed, sweeps=sweeps)
        sweeps = SWEEPS.get(otherwise=default_sweeps(lattice))
        settings |= {TYPE.name: TYPE.get(), SEED.name: SEED.get()}
        if TYPE.get() == "heatbath":
            settings |= {BETA.name: beta or BETA.get(), SWEEPS.name: sweeps}
    settings |= {
        DIMS.name: gauge.lattice.dims,
        RANKS.name: gauge.lattice.rank_grid,
        "plaquette": info.plaquette if info else gauge.plaquette(),
    }
    return Field(gauge, info, settings)


def load_field(
    comm: Comm, check_lattice: Callable[[Lattice], object] = lambda lattice: None
) -> Field:
    """`check_lattice` sees the lattice before any long work, and may refuse it."""
    refuse_smearing_conflicts()
    refuse_without(FIX, FIX_TOL, FIX_MAX_IT)
    smearing = SMEAR.arguments(SPATIAL.get(), REGULATOR.get())
    links = load_links(comm, check_lattice)
    gauge, info, settings = (
        links.gauge,
        links.info,
        links.settings | {STOUT_STEPS.name: STOUT_STEPS.get()},
    )
    del links
    for option, steps in (SMEAR.type, SMEAR.steps), (STOUT_WEIGHT, STOUT_STEPS):
        if option.given() and not steps.get():
            warn(comm, f"-{option.name} has no effect with -{steps.name} 0")
    if FIX.given():
        fixed = fixing.fix_gauge(gauge, FIX.get(), tol=FIX_TOL.get(), max_it=FIX_MAX_IT.get())
        gauge, settings = fixed.gauge, settings | fixed.report()
    if smearing:
        smeared = smear_links(gauge, **smearing)
        gauge, settings = smeared.gauge, settings | smeared.report()
    if STOUT_STEPS.get():
        gauge = stout_smear(gauge, STOUT_WEIGHT.get(), STOUT_STEPS.get())
        settings |= {STOUT_WEIGHT.name: STOUT_WEIGHT.get(), "smeared_plaquette": gauge.plaquette()}
    return Field(gauge, info, settings | {"smearing": gauge.smearing})


def refuse_smearing_conflicts() -> None:
    refuse_without(STOUT_STEPS, STOUT_WEIGHT)
    refuse_together(SMEAR.type, STOUT_STEPS)
    refuse_without(SMEAR.type, SPATIAL, REGULATOR)


def _refuse_conflicts(beta_is_the_baths: bool) -> None:
    refuse_together(FILE, TYPE)
    refuse_without(FILE, FORMAT, ORDER, IGNORE_CHECKS)
    of_the_bath = [BETA] * beta_is_the_baths
    if not FILE.given():
        for option in *of_the_bath, SWEEPS:
            if option.given() and TYPE.get() != "heatbath":
                raise InputError(f"-{option.name} needs -gauge_type heatbath")
    elif not SWEEPS.given():
        refuse_together(FILE, *of_the_bath, SEED)
    elif not BETA.given():
        raise InputError(
            "-gauge_sweeps continues the heat bath from -gauge_file only with -gauge_beta"
        )

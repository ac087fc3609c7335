"""The choices that shape a propagator, and a run of the product for any combination of them.

Every new option joins CHOICES. A value is a mapping of options, or names what the code below does.
"""

import contextlib
import json
import re
import warnings
from pathlib import Path
from unittest import mock

import model
import numpy as np
from pool import run_command

import petsc_overlap as po
from petsc_overlap.runtime.ranks import as_comm

DIMS, KAPPA, GRID, SEED, MODES = (3, 2, 2, 4), 0.235, (3, 1, 2), 5, 3
HEX, STOUT, SPATIAL = (0.9, 0.7, 0.3), 0.09, 0.5


def _ends(end):
    plain = {f"{end}_smear_width": 0.9, f"{end}_smear_steps": 3}
    own = {"type": "stout", "steps": 1, "alpha": SPATIAL}
    return {
        "point": {},
        "gaussian": plain,
        "own links": plain | {f"{end}_smear_link_{key}": value for key, value in own.items()},
        "moving": plain | {f"{end}_smear_momentum": (0.4, 0, -0.3)},
    }


CHOICES = {
    "field": {
        name: {} for name in ["rough", "unit", "zero modes", *(f"open {mu}" for mu in "xyzt")]
    },
    "smearing": {
        "none": {},
        "stout": {"stout_steps": 1, "stout_rho": STOUT},
        "hex": {"smear_type": "hex", "smear_steps": 1, "smear_alpha": HEX},
        "spatial": {"smear_type": "stout", "smear_spatial": True, "smear_alpha": SPATIAL},
    },
    "fixing": {
        "none": {},
        "coulomb": {"gauge_fix": "coulomb"},
        "landau": {"gauge_fix": "landau", "gauge_fix_tol": 1e-12, "gauge_fix_max_it": 9000},
    },
    "order": {"fix first": {}, "smear first": {}},
    "kernel": {"wilson": {}, "clover": {"wilson_csw": 0.8}},
    "boundary": {
        "periodic": {},
        "antiperiodic": {"lattice_bc": "antiperiodic"},
        "twisted": {"lattice_phases": (0.3, 0, -0.5, 0.6)},
        "antiperiodic in x": {"lattice_phases": (1, 0, 0, 0)},
    },
    "source": {
        "point": {},
        "wall": {"source_type": "wall"},
        **{kind: {"source_type": kind, "source_seed": SEED} for kind in ("z2", "z4", "random")},
        "z3grid": {"source_type": "z3grid", "source_seed": SEED, "source_grid": GRID},
        "file": {"source_file": "source.npy"},
        "general": {"source_file": "twelve.npy"},
    },
    "position": {"origin": {}, "elsewhere": {"source_position": (2, 1, 1, 3)}},
    "momentum": {"none": {}, "some": {"source_momentum": (1, 0, -1)}},
    "source end": _ends("source"),
    "sink end": _ends("sink"),
    "sink": {"point": {}, "wall": {"sink_type": "wall"}},
    "gammas": {
        "usual": {},
        "more": {"sink_source_gammas": ("tensor_xt:axial_y", "scalar:vector_t", "axial_z:scalar")},
    },
    "sink momenta": {"none": {}, "some": {"sink_momenta": ((0, 0, 0), (-1, 1, 0))}},
    "masses": {
        "one": {"overlap_mu": (0.2,)},
        "two": {"overlap_mu": (0.5, 0.25)},
        "mixed": {"overlap_mu": (0.3, 0.6), "propagator_mixed_masses": True},
    },
    "three point": {
        "none": {},
        "nucleon": {"three_point_sink_time": (2,)},
        "polarised": {
            "three_point_sink_time": (1,),
            "three_point_polarisation": "y",
            "three_point_momenta": ((1, 0, -1),),
            "three_point_sink_momentum": (-1, 1, 0),
        },
        "pion": {
            "three_point_sink_time": (3,),
            "three_point_hadron": "pion",
            "three_point_momenta": ((1, 1, 0),),
            "three_point_sink_momentum": (1, 0, 0),
        },
        "kaon": {
            "three_point_sink_time": (2, 1),
            "three_point_hadron": "pion",
            "three_point_masses": "{first},{last},{last}:{last},{first},{last}",
            "three_point_momenta": ((1, 0, 0),),
        },
    },
    "modes": {
        "automatic": {},
        "off": {"overlap_modes": 0},
        "count": {"overlap_modes": MODES, "overlap_modes_tol": 1e-9},
        "file": {"overlap_modes_file": "modes.h5"},
        "object": {},
    },
    "averaging": {"off": {}, "on": {"low_mode_average": True}},
    "sign": {
        "automatic": {},
        "fixed": {"sign_tol": 1e-11, "sign_poles": 28, "sign_interval": (1e-3, 3.5)},
        "stored": {"sign_deflate": 4, "sign_modes_file": "q.h5", "sign_max_it": 9000},
        "portable": {"wilson_simd": "portable"},
    },
    "solver": {
        "default": {},
        "tuned": {"pc_nested_degree": 21, "pc_nested_relax": False, "ksp_atol": 1e-9},
        "recycling": {"overlap_recycle": 20, "nested_pc_wilson_csw": 1.1},
        "clover": {"pc_python_type": "petsc_overlap.WilsonPC", "pc_wilson_csw": 1},
        "wilson": {
            "ksp_type": "fgmres",
            "pc_type": "python",
            "pc_python_type": "petsc_overlap.WilsonPC",
            "pc_wilson_kappa": 0.11,
            "pc_wilson_sweeps": 8,
            "ksp_max_it": 900,
        },
        "sumr": {"ksp_type": "python", "ksp_sumr_verify": True, "overlap_relax": True},
        "cg": {"overlap_form": "normal", "overlap_chiral": "split", "overlap_mixed_precision": 0},
    },
    "plan": {
        "automatic": {},
        "separate": {"propagator_method": "separate", "propagator_columns": 5},
        "multimass": {"propagator_method": "multimass"},
        "every slice": {"propagator_every_slice": True},
    },
    "ranks": {
        (1, 1): {},
        (2, 1): {"propagator_groups": 1, "lattice_ranks": (1, 1, 1, 2)},
        (2, 2): {"propagator_groups": 2, "lattice_ranks": (1, 1, 2, 1)},
        (3, 1): {"propagator_groups": 1},
        (4, 2): {"propagator_groups": 2},
    },
    "history": {
        "afresh": {},
        **{name: {"propagator_file": "p.h5"} for name in ["killed", "refined", "read again"]},
    },
    "interface": {"api": {}, "command": {}},
}
OF_THE_OPERATOR = {name: CHOICES[name] for name in ("field", "smearing", "kernel", "boundary")}
SPLIT = {"ranks": {1: {}, 2: {"lattice_ranks": (1, 1, 1, 2)}}}
# Of the commands loops and density. Those of the one are left out for the other.
TRACE_CHOICES = (
    OF_THE_OPERATOR
    | SPLIT
    | {
        "masses": {"one": {"overlap_mu": (0.2,)}, "two": {"overlap_mu": (0.5, 0.25)}},
        "modes": {
            "off": {"overlap_modes": 0},
            "count": {"overlap_modes": MODES, "overlap_modes_tol": 1e-9},
            "file": {
                "overlap_modes": MODES,
                "overlap_modes_tol": 1e-9,
                "overlap_modes_file": "m.h5",
            },
        },
        "sign": CHOICES["sign"],
        "solver": CHOICES["solver"],
        "dilution": {
            name: {"loops_dilution": name} for name in ("chirality", "spin", "spin_colour")
        },
        "probing": {"none": {}, "some": {"loops_probing": 1}},
        "cheap": {
            "default": {},
            "off": {"loops_cheap_rtol": 0},
            "loose": {"loops_cheap_rtol": 0.05},
        },
        "history": {"afresh": {}, "extended": {"loops_file": "loops.h5"}},
        "index": {
            "none": {},
            "some": {
                "index_probing": 1,
                "index_noise": 2,
                "index_flow_time": 0.1,
                "index_file": "q.npy",
            },
        },
        "density": {
            "automatic": {"density_thresholds": (0.7, 1.1)},
            "coarse": {"density_thresholds": (1.0,), "density_resolution": 0.04},
        },
    }
)
# Of solves at a chemical potential. The others of CHOICES' signs and solvers are refused.
POTENTIAL_CHOICES = (
    OF_THE_OPERATOR
    | SPLIT
    | {
        "potential": {c: {"wilson_chemical_potential": c} for c in (0.25, -0.15)},
        "sign": CHOICES["sign"]
        | {
            "degree": {"sign_degree": 19, "sign_tol": 1e-11, "sign_max_it": 9000},
            "projected": {"sign_deflate": 3},
            "mfn": {"sign_mfn_ncv": 120},
        },
        "solver": CHOICES["solver"] | {"plain": {"pc_type": "none"}, "ilu": {"pc_type": "bjacobi"}},
    }
)
COMMON = {"gauge_file": "links.npy", "wilson_kappa": KAPPA, "ksp_rtol": 1e-8}


def options_of(combination, choices=CHOICES):
    values = (choices[name][value] for name, value in combination.items())
    given = COMMON | {key: value for options in values for key, value in options.items()}
    if text := given.get("three_point_masses"):
        mus = given["overlap_mu"]
        given["three_point_masses"] = text.format(first=mus[0], last=mus[-1])
    return given


def three_point_masses(options):
    """The masses before the current, after it and of the spectator, for each process."""
    if text := options.get("three_point_masses"):
        return [tuple(map(float, triple.split(","))) for triple in text.split(":")]
    return [(mu, mu, mu) for mu in options["overlap_mu"] if "three_point_sink_time" in options]


def is_expressible(combination):
    """A command always fixes the gauge first, and cannot be handed an object."""
    in_python = combination["order"] == "smear first" or combination["modes"] == "object"
    return combination["interface"] == "api" or not in_python


def refusals(combination):
    """Words of each message with which the combination may be refused."""
    unfit = combination["source"] != "point" or combination["field"].startswith("open")
    is_wall, causes = combination["sink"] == "wall", []
    unfit |= is_wall and combination["boundary"] in ("twisted", "antiperiodic in x")
    if combination["averaging"] == "on" and (unfit or combination["modes"] == "off"):
        causes.append("low-mode averaging needs")
    moves = "three_point_sink_momentum" in CHOICES["three point"][combination["three point"]]
    if is_wall and (moves or combination["sink momenta"] == "some"):
        causes.append("a wall sink leaves each quark at rest")
    return causes


def is_refused(combination):
    return bool(refusals(combination))


def stored_links(field):
    if field == "unit":
        return model.flux_links(DIMS, (0, 0))
    if field == "zero modes":
        return model.flux_links(DIMS, (1, 1))
    links = model.rough_links(DIMS, 1)
    if field.startswith("open"):
        mu = "xyzt".index(field[-1])
        np.moveaxis(links, 3 - mu, 0)[-1, ..., mu, :, :] = 0
    return links


def write_inputs(combination):
    np.save("links.npy", stored_links(combination["field"]))
    for name, shape in ("source", (4, 3)), ("twelve", (4, 3, 4, 3)):
        source = np.zeros((*DIMS[::-1], *shape), complex)
        source[3] = np.random.default_rng(SEED).normal(size=(*source.shape[1:], 2)) @ [1, 1j]
        np.save(name, source)


def _named(options, prefix):
    return {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}


def _smeared(gauge, options):
    if "stout_steps" in options:
        return po.stout_smear(gauge, options["stout_rho"], options["stout_steps"])
    keywords = _named(options, "smear_")
    return po.smear_links(gauge, keywords.pop("type"), **keywords).gauge if keywords else gauge


def kernel_field(combination):
    """The links of the operator, and the gauge transformation that led there."""
    options = options_of(combination)
    gauge = po.read_gauge(
        "links.npy",
        format="npy",
        rank_grid=options.get("lattice_ranks") if as_comm().size > 1 else None,
    )[0]
    rotation = None
    if combination["order"] == "smear first":
        gauge = _smeared(gauge, options)
    if "gauge_fix" in options:
        fixed = po.fix_gauge(gauge, options["gauge_fix"], **_named(options, "gauge_fix_"))
        gauge, rotation = fixed.gauge, fixed.rotation
    return _smeared(gauge, options) if combination["order"] == "fix first" else gauge, rotation


def _gaussian(options, end, gauge, explicit=False):
    if not (given := _named(options, f"{end}_smear_")):
        return None
    links = gauge.unsmeared if explicit else None
    if own := _named(given, "link_"):
        links = po.smear_links(gauge.unsmeared, own.pop("type"), spatial=True, **own).gauge
    return po.GaussianSmearing(given["width"], given["steps"], links, given.get("momentum"))


def _sinks(options, gauge, explicit=False):
    return {
        "sink": options.get("sink_type", "point"),
        "gammas": options.get("sink_source_gammas", ()),
        "sink_smearing": _gaussian(options, "sink", gauge, explicit),
        "sink_momenta": options.get("sink_momenta", ()),
        "mixed_masses": options.get("propagator_mixed_masses", False),
    }


def _sign(gauge, options):
    bc = options.get("lattice_phases") or options.get("lattice_bc", "periodic")
    csw, simd = options.get("wilson_csw", 0), options.get("wilson_simd", "auto")
    q = po.wilson_mat(gauge, KAPPA, csw=csw, bc=bc, simd=simd)
    return po.sign_mat(q, **_named(options, "sign_"))


def _by_api(combination, options):
    gauge = kernel_field(combination)[0]
    sign, solver_keys = _sign(gauge, options), ("ksp_", "pc_", "nested_", "overlap_")
    solver = {k: v for k, v in options.items() if k.startswith(solver_keys) and k != "overlap_mu"}
    modes = solver.pop("overlap_modes", None)
    propagator = po.solve_propagator(
        sign,
        options["overlap_mu"],
        source=options.get("source_type", "point"),
        source_file=options.get("source_file"),
        position=options.get("source_position"),
        seed=options.get("source_seed"),
        grid=options.get("source_grid"),
        momentum=options.get("source_momentum"),
        source_smearing=_gaussian(options, "source", gauge),
        file=options.get("propagator_file"),
        strategy=options.get("propagator_method", "auto"),
        columns=options.get("propagator_columns"),
        groups=options.get("propagator_groups"),
        modes=po.overlap_modes(sign, MODES) if combination["modes"] == "object" else modes,
        modes_file=solver.pop("overlap_modes_file", None),
        options=solver,
        every_slice=options.get("propagator_every_slice", False),
        low_mode_average=options.get("low_mode_average", False),
        **_sinks(options, gauge),
    )
    solver = {k: v for k, v in solver.items() if k != "overlap_modes_tol"}
    return _with_three_point(propagator, sign, options, options=solver)


def _with_three_point(propagator, sign, given, /, **solving):
    report, wanted = propagator.report(), _named(given, "three_point_")
    wanted.pop("masses", None)
    report["three_point"] = [
        found.report()
        for mu, after, idle in three_point_masses(given)
        for found in po.three_point_correlators(
            sign, propagator, mu, sink_mu=after, spectator_mu=idle, **wanted, **solving
        )
    ]
    return report


def words_of(options):
    pairs = ((f"-{name}", ",".join(map(str, np.ravel(value)))) for name, value in options.items())
    return [word for pair in pairs for word in pair]


def _by_command(combination, options):
    words = ["propagator", "-report_file", "report.json", "-gauge_format", "npy"]
    status, _, err = run_command(*words, *words_of(options))
    if status == 2:
        raise po.InputError(err)
    assert status == 0, err
    return json.loads(Path("report.json").read_text())


def _leave_checkpoints(solve, combination, options):
    """As a run would that was killed shortly before its end."""
    joining = "petsc_overlap.formats.stored.resuming.PropagatorFile.join"
    with mock.patch(joining, side_effect=po.InputError), contextlib.suppress(po.InputError):
        solve(combination, options)
    if as_comm().rank == 0:
        for path in sorted(Path().glob("p.h5.parts/**/column*"))[::4]:
            path.unlink()
    as_comm().barrier()


def run(combination):
    """The product's report, or the message of its refusal. Collective."""
    solve = _by_api if combination["interface"] == "api" else _by_command
    options, history = options_of(combination), combination["history"]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if combination["modes"] == "file":
                sign = _sign(kernel_field(combination)[0], options)
                po.overlap_modes(sign, MODES, file="modes.h5")
            if history == "killed":
                _leave_checkpoints(solve, combination, options)
            if history == "refined":
                plain = {k: v for k, v in options.items() if not re.search("sink_|slice|three_", k)}
                solve(
                    combination, plain | {"ksp_rtol": 1e-3, "overlap_mu": options["overlap_mu"][:1]}
                )
            report = solve(combination, options)
            if history != "read again":
                return report
            gauge = kernel_field(combination)[0]
            sinks = _sinks(options, gauge, explicit=True)
            stored = po.read_propagator("p.h5", rank_grid=options.get("lattice_ranks"), **sinks)
            return _with_three_point(stored, _sign(gauge, options), options)
    except po.InputError as error:
        return str(error)


def model_links(combination):
    """The kernel's links and the unsmeared ones. The product's rotation is checked, then used."""
    thin, kind = stored_links(combination["field"]), combination["smearing"]

    def smeared(links):
        if kind in ("stout", "spatial"):
            rule = (6 * STOUT, 4) if kind == "stout" else (SPATIAL, 3)
            return model.stout(links, *rule)
        return model.hex_smeared(links, HEX) if kind == "hex" else links

    if combination.get("fixing", "none") == "none":
        return smeared(thin), thin
    thin = model.rotated(thin, kernel_field(combination)[1])
    fat = smeared(thin)
    fixed = thin if combination["order"] == "fix first" else fat
    assert model.gauge_condition(fixed, 3 + (combination["fixing"] == "landau")) < 2e-12
    return fat, thin


def model_kernel(combination, options):
    """The dense M, the boundary's phases, and the unsmeared links."""
    phases = np.array(options.get("lattice_phases", (0, 0, 0, int("lattice_bc" in options))))
    fat, thin = model_links(combination)
    terms = options.get("wilson_csw", 0), options.get("wilson_chemical_potential", 0)
    return model.wilson(fat, KAPPA, phases, *terms), phases, thin

"""Every pair of choices that shape a chain: H is conserved, and Q is that of a dense model.

The suite runs a few combinations; `pytest --exhaustive` runs them all.
"""

import model
import numpy as np
import pytest
from combinations import CHOICES, HEX, STOUT, words_of
from dense import grid_links
from pairwise import all_pairs, covering, pairs_of

import petsc_overlap as po
from petsc_overlap.cli.main import load_command

CHAIN_CHOICES = {
    "action": {
        "wilson": {"gauge_beta": 5.5},
        "dbw2": {"gauge_action": "dbw2", "gauge_beta": 0.9},
        "hot": {"gauge_action": "symanzik", "gauge_beta": 4, "gauge_type": "random"},
    },
    "smearing": {name: CHOICES["smearing"][name] for name in ("none", "stout", "hex")},
    "kernel": {
        "wilson": {"wilson_kappa": 0.21},
        "clover": {"wilson_kappa": 0.19, "wilson_csw": 0.8},
    },
    "boundary": {name: CHOICES["boundary"][name] for name in ("antiperiodic", "twisted")},
    "sign": {
        "automatic": {},
        "projected": {"sign_deflate": 4, "sign_max_it": 9000},
        "portable": {"wilson_simd": "portable", "sign_deflate": 0},
    },
    "flavours": {
        "one": {"hmc_mu": 0.3},
        "two": {"hmc_mu": (0.04, 0.3), "hmc_hasenbusch": "none"},
        "split": {"hmc_mu": 0.1, "hmc_hasenbusch": 0.5, "hmc_force_tol": 1e-7},
    },
    "topology": {"fixed": {"hmc_twist": 0.4}, "free": {"hmc_topology": "free"}},
    "integrator": {n: {"hmc_integrator": n} for n in ("leapfrog", "omelyan", "force_gradient")},
    "solver": CHOICES["solver"]
    | {
        "tuned": {"pc_nested_degree": 21, "pc_nested_relax": False},
        "squared": {"overlap_system": "squared", "ksp_type": "cg"},
    },
    "ranks": {1: {}, 2: {"lattice_ranks": (1, 1, 1, 2)}},
}
SHORT = {
    "lattice_dims": (2, 2, 2, 4),
    "hmc_folder": "run",
    "hmc_length": 0.004,
    **dict.fromkeys(["hmc_trajectories", "hmc_steps", "hmc_seed", "hmc_reversal_every"], 1),
}
# The first say where the links come from or the results go. test_chain.py has the others.
WITHOUT_A_SAY = {
    *("gauge_file", "gauge_format", "gauge_order", "gauge_ignore_checks", "gauge_seed"),
    *("gauge_sweeps", "report_file", "plot_file", "wilson_mass", "hmc_save_every"),
    *("hmc_thermalisation", "hmc_acceptance"),
    *("wilson_chemical_potential", "smear_spatial", "smear_regulator"),
}
COVERING = covering(CHAIN_CHOICES, 1, lambda each: True)
QUICK = [number for number, each in enumerate(COVERING) if each["ranks"] == 1][:2]


def options_of(combination):
    values = (CHAIN_CHOICES[name][value] for name, value in combination.items())
    return SHORT | {key: value for options in values for key, value in options.items()}


def test_every_pair_and_every_option_takes_part():
    assert set().union(*map(pairs_of, COVERING)) == all_pairs(CHAIN_CHOICES)
    command = load_command("hmc")
    used = {name for each in COVERING for name in options_of(each)}
    assert {option.name for option in (*command.options, *command.prefixed)} - used == WITHOUT_A_SAY


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(n, marks=() if n in QUICK else pytest.mark.exhaustive)
        for n in range(len(COVERING))
    ],
)
def test_a_short_trajectory(number, command):
    """A force that misses its action would change H in the first order, by about 0.02."""
    combination = COVERING[number]
    options = options_of(combination)
    done = command("hmc", *words_of(options), on=combination["ranks"])
    report = done.report
    assert "warning" not in done.err and report["accepted"] == [True]
    assert abs(report["delta_h"][0]) < 5e-4 and report["delta_h_error"][0] < 1e-5
    assert report["reversal"]["links"] < 1e-7 and report["reversal"]["delta_h"] < 1e-5

    links = grid_links(po.read_gauge("run/conf.000001.nersc")[0])
    if combination["smearing"] != "none":
        is_hex = combination["smearing"] == "hex"
        links = model.hex_smeared(links, HEX) if is_hex else model.stout(links, 6 * STOUT)
    phases = options.get("lattice_phases", (0, 0, 0, 1))
    m = model.wilson(links, options["wilson_kappa"], phases, options.get("wilson_csw", 0))
    values = np.linalg.eigvalsh(model.times_gamma5(m))
    assert report["index"] == [-np.sign(values).sum() / 2]
    assert report["lowest_q"][0] == pytest.approx(np.abs(values).min(), rel=0.1)

"""Every command on many oversubscribed ranks, with all four directions split, against one rank."""

import json
import subprocess

import numpy as np
import pytest
from launch import ENVIRONMENT, python_line

import petsc_overlap as po

pytestmark = pytest.mark.cluster

DIMS, GRIDS = (4, 4, 4, 6), {16: "2,2,2,2", 24: "2,2,2,3", 64: "2,4,4,2"}
KERNEL = "-lattice_bc antiperiodic -smear_type hex -wilson_mass -1.2"
MESONS = "-overlap_mu 0.3,0.5 -source_smear_width 1 -source_position 3,1,2,5 -sink_momenta 1,0,0"
# The command and its options, and the keys of its report that must agree.
CASES = {
    "gauge": (
        "gauge -gauge_fix coulomb -gauge_fix_tol 1e-10 -smear_type hyp -flow_time 0.1",
        ["plaquette", "gauge_fix_functional", "smeared_plaquette", "flow"],
    ),
    "solve": (f"solve {KERNEL} -overlap_mu 0.1 -sign_deflate 4", ["solution_norm"]),
    "propagator": (f"propagator {KERNEL} {MESONS} -propagator_file p.h5", ["masses"]),
    "groups": (f"propagator {KERNEL} {MESONS} -propagator_file p.h5", ["masses"]),
    "modes": (f"modes {KERNEL} -overlap_modes 2 -overlap_modes_tol 1e-6", ["moduli", "index"]),
    "spectrum": (f"spectrum {KERNEL} -eps_nev 1", ["abs_q_min", "index", "bounds_hold"]),
    "compare": (
        f"compare {KERNEL} -overlap_mu 0.5 -compare_methods sumr",
        ["bounds_hold", "methods"],
    ),
    "density": (
        f"density {KERNEL} -noise_vectors 1 -density_thresholds 1 -density_resolution 0.2 "
        "-sign_tol 1e-9 -sign_deflate 0",
        ["mode_number"],
    ),
    "loops": (
        f"loops {KERNEL} -overlap_mu 0.5 -noise_vectors 1 -overlap_modes 0 -sign_deflate 0",
        ["masses"],
    ),
    "potential": (
        f"solve {KERNEL} -overlap_mu 0.5 -wilson_chemical_potential 0.1",
        ["solution_norm"],
    ),
    "bench": (f"bench {KERNEL} -bench_seconds 0.1", ["plaquette", "smeared_plaquette"]),
}
NOISY = ("true_residual", "pion_error")


@pytest.fixture(scope="module")
def report_of(tmp_path_factory):
    path, known = tmp_path_factory.mktemp("field") / "links.lime", {}
    po.write_gauge(po.generate_gauge(po.Lattice(DIMS), beta=6.0), path, "ildg")

    def report(case, ranks):
        if (case, ranks) not in known:
            words = [*CASES[case][0].split(), "-gauge_file", path, "-report_file", "report.json"]
            words += ["-lattice_ranks", GRIDS[ranks]] if ranks > 1 else []
            if words[0] == "propagator" and ranks > 1:
                words += ["-propagator_groups", 4 if case == "groups" else 1]
            line, folder = (
                python_line("-m", "petsc_overlap", *words, ranks=ranks),
                tmp_path_factory.mktemp(case),
            )
            subprocess.run(line, cwd=folder, env=ENVIRONMENT, stdin=subprocess.DEVNULL, check=True)
            known[case, ranks] = json.loads((folder / "report.json").read_text())
        return known[case, ranks]

    return report


def numbers(value):
    if isinstance(value, dict) and "sweeps" in value:  # a method of compare
        value = value["solution_norm"]
    if isinstance(value, dict):
        value = [each for key, each in value.items() if key not in NOISY]
    if isinstance(value, list):
        return [number for each in value for number in numbers(each)]
    return [np.nan if value is None else value]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("ranks", GRIDS)
def test_many_ranks_give_the_result_of_one(report_of, ranks, case):
    one, many = report_of(case, 1), report_of(case, ranks)
    assert many["ranks"] == ranks
    for key in CASES[case][1]:
        np.testing.assert_allclose(numbers(many[key]), numbers(one[key]), 1e-5, 1e-6, err_msg=key)

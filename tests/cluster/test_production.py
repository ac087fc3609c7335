"""A light solve on a quenched 24^3 x 32 field and two ranks, stage by stage beside light 16^4.

The fields are generated once, in about half an hour on two cores, and kept in build/.
"""

import json
import subprocess

import pytest
from fetch_test_data import data_folder
from launch import ENVIRONMENT, ROOT, python_line

from petsc_overlap.runtime.memory import memory_per_rank
from petsc_overlap.runtime.ranks import as_comm

pytestmark = pytest.mark.cluster

FIELDS = {dims: ROOT / f"build/light_{dims}.nersc" for dims in ("16x16x16x16", "24x24x24x32")}
RECIPE = "-gauge_beta 5.85 -gauge_sweeps 150 -stout_steps 3 -stout_rho 0.125"
GROWING = ("kernel modes", "solve")  # with the number of near-zero modes; see docs/performance.md


def on_two_ranks(*words):
    subprocess.run(
        python_line(*words, ranks=2), env=ENVIRONMENT, stdin=subprocess.DEVNULL, check=True
    )


def test_a_production_lattice_is_solved_within_the_memory(tmp_path):
    runs = []
    for dims, field in FIELDS.items():
        if (kept := data_folder() / field.name).exists():
            field = kept
        elif not field.exists():
            field.parent.mkdir(exist_ok=True)
            how = ["-lattice_dims", dims.replace("x", ","), *RECIPE.split(), "-gauge_output", field]
            on_two_ranks("-m", "petsc_overlap", "gauge", *how)
        on_two_ranks(ROOT / "tests/programs/stages.py", field, tmp_path / "stages.json")
        runs.append(json.loads((tmp_path / "stages.json").read_text()))
        keys = (
            "sites",
            "sign_deflate",
            "sign_interval",
            "set_up_applications",
            "wilson_applications",
        )
        print({key: runs[-1][key] for key in keys})
    assert all(run["converged"] for run in runs)
    for name, large in runs[1]["stages"].items():
        each = [(run["stages"][name], run["sites"]) for run in runs]
        times, sizes = (
            [stage[key] / sites for stage, sites in each] for key in ("seconds", "bytes")
        )
        print(
            f"{name}: {1e6 * times[0]:.3g} and {1e6 * times[1]:.3g} microseconds a site,", end=" "
        )
        print(f"{sizes[0] / 1e3:.3g} and {sizes[1] / 1e3:.3g} KB a site")
        assert large["bytes"] < 0.9 * memory_per_rank(as_comm())
        assert name in GROWING or (sizes[1] < 2 * sizes[0] and times[1] < 2 * times[0])

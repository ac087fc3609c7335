"""A light solve on a quenched 24^3 x 32 field and two ranks, stage by stage beside light 16^4.

The field is generated once, in about half an hour on two cores, and kept in build/.
"""

import json
import subprocess

import pytest
from launch import ENVIRONMENT, ROOT, python_line

from petsc_overlap.runtime.memory import memory_per_rank
from petsc_overlap.runtime.ranks import as_comm

pytestmark = pytest.mark.cluster

FIELD = ROOT / "build/light_24x24x24x32.nersc"
RECIPE = (
    "-lattice_dims 24,24,24,32 -gauge_beta 5.85 -gauge_sweeps 150 -stout_steps 3 -stout_rho 0.125"
)
GROWING = ("kernel modes", "solve")  # with the number of near-zero modes; see docs/performance.md


def on_two_ranks(*words):
    subprocess.run(
        python_line(*words, ranks=2), env=ENVIRONMENT, stdin=subprocess.DEVNULL, check=True
    )


def test_a_production_lattice_is_solved_within_the_memory(data, tmp_path):
    if not FIELD.exists():
        FIELD.parent.mkdir(exist_ok=True)
        on_two_ranks("-m", "petsc_overlap", "gauge", *RECIPE.split(), "-gauge_output", FIELD)
    runs = []
    for field in data / "light_16x16x16x16.nersc", FIELD:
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

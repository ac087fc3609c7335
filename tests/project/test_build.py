"""The package's metadata suit the installed setuptools. .ci/install-check tries the newest."""

import shutil

from launch import ROOT, python

METADATA = """
import setuptools.build_meta as backend, warnings
warnings.simplefilter("always")
print(backend.prepare_metadata_for_build_wheel("."))
"""


def test_the_metadata_state_the_licence_with_no_deprecated_key(tmp_path):
    for name in "pyproject.toml", "setup.py", "README.md", "LICENSE":
        shutil.copy(ROOT / name, tmp_path)
    for name in "petsc_overlap", "options":
        shutil.copytree(
            ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so", "*.pyc")
        )
    done = python("-c", METADATA, cwd=tmp_path)
    assert "project.license" not in done.stderr and "SetuptoolsDeprecation" not in done.stderr
    lines = (tmp_path / done.stdout.split()[-1] / "METADATA").read_text().splitlines()
    assert "License-File: LICENSE" in lines
    assert {"License: BSD-2-Clause", "License-Expression: BSD-2-Clause"} & set(lines)
    # An old setuptools would not warn of this table, which new ones refuse.
    assert "license = {" not in (ROOT / "pyproject.toml").read_text()

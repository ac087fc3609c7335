import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of other groups' gauge files."""
    folder = os.environ.get("PETSC_OVERLAP_TEST_DATA")
    if not folder:
        pytest.skip("PETSC_OVERLAP_TEST_DATA does not name the folder of real gauge files")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def reference(data):
    return json.loads((data / "reference.json").read_text())


@pytest.fixture(autouse=True)
def clean_options():
    """PETSc's options are global: leave none behind."""
    from petsc4py import PETSc

    options = PETSc.Options()
    before = set(options.getAll())
    yield
    for name in set(options.getAll()) - before:
        options.delValue(name)

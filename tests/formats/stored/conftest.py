import shutil
from pathlib import Path

import pytest
from dense import Dense

import petsc_overlap as po

RELEASED = Path(__file__).parents[2] / "released" / "872e3bf"


@pytest.fixture(scope="session")
def tiny():
    """The dense operators of the 2^4 field on which release 872e3bf wrote its files."""
    return Dense(po.read_gauge(RELEASED / "links.npy")[0], 0.21, "antiperiodic")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, in which warnings are Python's own."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def release_files(folder):
    shutil.copytree(RELEASED, folder, dirs_exist_ok=True)

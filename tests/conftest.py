import gc
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from fetch_test_data import VARIABLE, data_folder, read_sources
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


@pytest.fixture(scope="session", autouse=True)
def imports_are_no_garbage():
    """Every full collection would otherwise search all modules and all collected tests."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="session")
def data():
    """The folder of other groups' gauge files."""
    folder = data_folder()
    if missing := [s["name"] for s in read_sources() if not (folder / s["name"]).exists()]:
        give_up = pytest.fail if os.environ.get(VARIABLE) else pytest.skip
        give_up(
            f"{folder} lacks {len(missing)} files; python3 scripts/fetch_test_data.py gets them"
        )
    return folder


@pytest.fixture(scope="session")
def reference():
    """The numbers that those files must give; docs/contributing.md says where they are from."""
    return json.loads((Path(__file__).with_name("outside") / "reference.json").read_text())


@pytest.fixture(autouse=True)
def clean_options():
    """PETSc's options are global: leave none behind."""
    from petsc4py import PETSc

    options = PETSc.Options()
    before = set(options.getAll())
    yield
    for name in set(options.getAll()) - before:
        options.delValue(name)


@pytest.fixture(scope="session")
def small():
    """Dense operators on a thermalised field with odd and unequal extents."""
    from dense import Dense

    import petsc_overlap as po

    gauge = po.generate_gauge(po.Lattice((2, 3, 2, 4)), beta=5.8, sweeps=10)
    return Dense(gauge, 0.21, "antiperiodic")


@pytest.fixture(scope="session")
def small_options(small, tmp_path_factory):
    """The command-line options for the `small` operator."""
    import petsc_overlap as po

    path = tmp_path_factory.mktemp("small") / "small.nersc"
    po.write_gauge(small.gauge, path)
    return ["-gauge_file", path, "-wilson_kappa", small.kappa, "-lattice_bc", small.bc]


@pytest.fixture(scope="session")
def ranks():
    """ranks(n, function, *arguments) gives the function's result on each of n MPI ranks."""
    from pool import Pool

    pools = {}

    def call(size, function, *arguments):
        pool = pools.pop(size, None) or Pool(size)
        try:
            results = pool.call(function, *arguments)
        except BaseException:
            pool.close(kill=True)
            raise
        pools[size] = pool
        return results

    yield call
    for pool in pools.values():
        pool.close()


@pytest.fixture
def command(tmp_path, monkeypatch, capfd, ranks):
    """Runs petsc-overlap in an empty folder, here or `on` several ranks, and checks its status."""
    from pool import run_command

    from petsc_overlap.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(name, *arguments, status=0, on=1):
        path = tmp_path / "report.json"
        path.unlink(missing_ok=True)
        words = [name, "-report_file", str(path), *map(str, arguments)]
        if on == 1:
            capfd.readouterr()
            returned, (out, err) = [main(words)], capfd.readouterr()
        else:
            returned, *printed = zip(*ranks(on, run_command, *words), strict=True)
            out, err = map("".join, printed)
        allowed = status if isinstance(status, tuple) else (status,)
        assert len(set(returned)) == 1 and returned[0] in allowed, out + err
        report = json.loads(path.read_text()) if path.exists() else None
        return SimpleNamespace(out=out, err=err, report=report)

    return run


@pytest.fixture
def released(tmp_path):
    """A copy of the files that release c602bcb wrote, and the dense operators of their field."""
    from dense import Dense

    import petsc_overlap as po

    shutil.copytree(Path(__file__).with_name("released") / "c602bcb", tmp_path, dirs_exist_ok=True)
    return Dense(po.read_gauge(tmp_path / "links.npy")[0], 0.21, "antiperiodic")


def pytest_addoption(parser):
    for name in "exhaustive", "cluster":
        parser.addoption(f"--{name}", action="store_true", help=f"also run the {name} tests")


def pytest_collection_modifyitems(config, items):
    for name in "exhaustive", "cluster":
        if not config.getoption(f"--{name}"):
            config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker(name)])
            items[:] = [item for item in items if not item.get_closest_marker(name)]


def pytest_configure(config):
    """Give each worker cores of its own. Ranks that wait beside a busy worker barely run."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores, worker = sorted(os.sched_getaffinity(0)), int(config.workerinput["workerid"][2:])
        os.sched_setaffinity(0, cores[worker :: config.workerinput["workercount"]] or cores)


def pytest_runtest_setup(item):
    from petsc_overlap.runtime.vectors import COMPLEX_PETSC

    if item.get_closest_marker("complex_only") and not COMPLEX_PETSC:
        pytest.skip("needs a PETSc with complex scalars")

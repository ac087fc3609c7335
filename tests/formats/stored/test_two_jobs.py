"""Two jobs on one file both succeed, and the better result keeps the name.

The second job runs from start to end at a chosen moment of the first.
"""

import errno
import os
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import distance, noise

import petsc_overlap as po
from petsc_overlap.formats import jobs
from petsc_overlap.formats.stored.mode_search import SearchCheckpoints
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.formats.stored.propagator import IDENTITY
from petsc_overlap.formats.stored.resuming import PropagatorFile
from petsc_overlap.sign.mode_file import ModeFile

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore:.*(was moved to|left there|is kept in|not decide)"),
]


@pytest.fixture
def before(monkeypatch):
    """before(owner, name, job) runs `job` just before the next call of that method."""

    def arrange(owner, name, job):
        method = getattr(owner, name)

        def interrupted(*arguments):
            monkeypatch.setattr(owner, name, method)
            job()
            return method(*arguments)

        monkeypatch.setattr(owner, name, interrupted)

    return arrange


@cache
def shared_sign(dense):
    return dense.sign_mat()


def solve(dense, mus, rtol=1e-4, x=0):
    how = {"options": {"ksp_rtol": rtol}, "position": (x, 0, 0, 0), "keep": False}
    how["columns"] = 12
    return po.solve_propagator(shared_sign(dense), mus, file="p.h5", **how)


def check(dense, propagator, mus, rtol=1e-4, x=0):
    for mu in mus:
        found = propagator.array(mu).reshape(-1, 12)
        assert distance(dense.massive(mu) @ found, dense.one[:, 12 * x : 12 * x + 12]) < rtol


RIVALS = {  # the first job, the second, and which of them p.h5 and p.h5.old1 hold at the end
    "more accurate": (([0.9],), ([0.9], 1e-6), [1]),
    "less accurate": (([0.9], 1e-6), ([0.9],), [0]),
    "more masses": (([0.9],), ([0.8, 0.9],), [1]),
    "other masses": (([0.9],), ([0.8],), [0, 1]),
    "fewer masses, more accurate": (([0.8, 0.9],), ([0.9], 1e-6), [0, 1]),
    "another source": (([0.9],), ([0.9], 1e-4, 1), [0, 1]),
}


@pytest.mark.parametrize(
    ("rival", "moment"), [*((rival, "save") for rival in RIVALS), ("other masses", "join")]
)
def test_propagators(tiny, before, rival, moment):
    *runs, kept = RIVALS[rival]
    results = []

    def second():
        parts = {path: path.read_bytes() for path in Path().glob("p.h5.parts/*")}
        results.append(solve(tiny, *runs[1]))
        assert len(parts) == 12 * (moment == "join")
        assert parts == {path: path.read_bytes() for path in Path().glob("p.h5.parts/*")}

    before(PropagatorFile, moment, second)
    results.insert(0, solve(tiny, *runs[0]))
    names = ["p.h5", "p.h5.old1"][: len(kept)]
    assert sorted(os.listdir()) == names
    for name, run in zip(names, kept, strict=True):
        check(tiny, po.read_propagator(name), *runs[run])
    for result, run in zip(results, runs, strict=True):
        check(tiny, result, *run)


def test_a_better_file_that_is_damaged_does_not_stay(tiny, before):
    def second():
        solve(tiny, [0.9], 1e-6)
        with h5py.File("p.h5", "r+") as file:
            file["propagator"][0, 11] = 0

    before(PropagatorFile, "save", second)
    solve(tiny, [0.9])
    check(tiny, po.read_propagator("p.h5"), [0.9])


def killed(*arguments):
    raise KeyboardInterrupt


def test_two_jobs_that_were_both_killed_both_resume(tiny, before, monkeypatch):
    def stopped(x):
        with pytest.raises(KeyboardInterrupt):
            solve(tiny, [0.9], x=x)

    with monkeypatch.context() as patch:
        patch.setattr(PropagatorFile, "join", killed)
        before(PropagatorFile, "save", lambda: stopped(1))
        stopped(0)
    monkeypatch.setattr("petsc_overlap.formats.stored.parts.is_running", lambda name: False)
    for x in 0, 1:
        assert solve(tiny, [0.9], x=x).resumed_columns == 12
        os.rename("p.h5", f"source-{x}.h5")
    assert not Path("p.h5.parts").exists()


def test_the_parts_of_a_run_on_another_host_stay(tiny, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs.socket, "gethostname", lambda: "another node")
        patch.setattr(PropagatorFile, "join", killed)
        solve(tiny, [0.8])
    with pytest.warns(UserWarning, match="another overlap_mu, which are left"):
        solve(tiny, [0.9])
    assert solve(tiny, [0.8]).resumed_columns == 12
    assert not Path("p.h5.parts").exists()


def test_a_file_is_known_by_all_that_names_its_operator():
    q = po.wilson_mat(po.GaugeField(po.Lattice((2, 2, 2, 2))), bc=(0.1, 0, 0, 1))
    assert q.getPythonContext().identity().keys() <= set(IDENTITY)


LATTICE = (2, 2, 2, 2)


def modes_file(kappa=0.2):
    return ModesFile(Path("m.h5"), po.Lattice(LATTICE), {"wilson_kappa": kappa})


def save_modes(file, count, tol):
    vectors = noise(192 * count, count).reshape(count, -1)
    pairs = np.arange(1.0, count + 1), vectors, np.full(count, tol / 2)
    file.save(pairs, np.zeros(count), pairs, {"overlap_modes_tol": tol, "complete": True})
    return vectors


@pytest.mark.parametrize(
    ("first", "second", "kept"),
    [
        ((10, 1e-8), (8, 1e-8), [(10, 1e-8)]),
        ((8, 1e-4), (8, 1e-8), [(8, 1e-8)]),
        ((10, 1e-4), (8, 1e-8), [(10, 1e-4), (8, 1e-8)]),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_better_modes_stay(first, second, kept, order):
    for file, modes in zip([modes_file(), modes_file()], [first, second][::order], strict=True):
        save_modes(file, *modes)
    names = ["m.h5", "m.h5.old1"][: len(kept)]
    assert sorted(os.listdir()) == names
    for name, (count, tol) in zip(names, kept, strict=True):
        with h5py.File(name) as file:
            assert file["overlap/residuals"][:].tolist() == [tol / 2] * count


def test_modes_of_another_operator_are_kept_beside():
    ours, theirs = modes_file(), modes_file(0.21)
    save_modes(theirs, 2, 1e-8)
    with pytest.warns(UserWarning, match=r"m\.h5\.old1"):
        save_modes(ours, 3, 1e-8)
    assert len(modes_file(0.21).contents.values) == 2


@pytest.mark.parametrize("nfs", [False, True])
def test_open_modes_survive_their_replacement(monkeypatch, nfs):
    def stale():
        raise OSError(errno.ESTALE, "Stale file handle")

    old = save_modes(modes_file(), 2, 1e-4)
    file = modes_file()
    new = save_modes(modes_file(), 3, 1e-8)
    if nfs:
        monkeypatch.setattr(file._reader, "_opened", stale)
    np.testing.assert_array_equal(file.vectors("overlap", 2), new[:2] if nfs else old)
    assert len(file.contents.values) == 2 + nfs


def test_two_searches_neither_mix_nor_remove_each_other():
    wide, narrow = modes_file(), modes_file()
    rows = noise(96 * 7).reshape(7, -1)
    for block in None, np.array([1]):
        rows[[1, 5]] *= 2
        narrow.search.save(rows[4:], block)
        wide.search.save(rows[:4], block)
    np.testing.assert_array_equal(modes_file().search.load(), rows[:4])
    save_modes(wide, 2, 1e-8)
    np.testing.assert_array_equal(modes_file().search.load(), rows[4:])
    save_modes(narrow, 1, 1e-8)
    assert os.listdir() == ["m.h5"]


def test_an_interrupted_search_is_cleared_by_the_next_in_the_same_process(
    tiny, release_files, monkeypatch
):
    save = SearchCheckpoints.save

    def interrupted(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    sign = tiny.sign_mat()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SearchCheckpoints, "save", interrupted)
        po.overlap_modes(sign, 3, file="modes.h5")
    assert po.overlap_modes(sign, 3, file="modes.h5").converged
    assert not Path("modes.h5.parts").exists()


@pytest.mark.parametrize("counts", [(2, 4), (4, 2)])
def test_the_file_with_more_modes_of_the_kernel_stays(tiny, before, counts):
    def set_up(count):
        return tiny.sign_mat(deflate=count, modes_file="q.h5").getPythonContext().set_up()

    before(ModeFile, "save", lambda: set_up(counts[1]))
    set_up(counts[0])
    assert os.listdir() == ["q.h5"]
    with h5py.File("q.h5") as file:
        values, vectors = file["Q/values"][:], file["Q/vectors"][:].reshape(4, 192)
    assert distance(vectors @ tiny.q.T, values[:, None] * vectors) < 1e-10


def test_only_the_temporaries_of_ended_jobs_are_removed():
    running, parts = jobs.Job(), Path("m.h5.parts")
    kept = {f".partial-{running.name}.h5", ".partial-of-another-host.h5"}
    parts.mkdir()
    for name in *kept, f".partial-{jobs.Job().name}.h5", ".partial-old.h5":
        (parts / name).touch()
    os.utime(parts / ".partial-old.h5", (0, 0))
    save_modes(modes_file(), 1, 1e-8)
    assert set(os.listdir(parts)) == kept

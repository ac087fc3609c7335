"""Checkpoint files may vanish or be damaged at any moment, and the result is still right."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from dense import distance, noise

import petsc_overlap as po
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.formats.stored.resuming import PropagatorFile

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore:.*not decide")]
POSITION, SOURCE = (1, 0, 1, 1), slice(12 * 13, 12 * 14)


def zero_page(path):
    with open(path, "r+b") as file:
        file.seek(-2048, os.SEEK_END)
        file.write(bytes(2048))


HARMS = {
    "removed": Path.unlink,
    "emptied": lambda path: os.truncate(path, 0),
    "cut": lambda path: os.truncate(path, 5000),
    "zero page": zero_page,
}


def solve(dense, mus=(0.1, 0.9), **how):
    return po.solve_propagator(dense.sign_mat(), mus, position=POSITION, file="stopped.h5", **how)


def check(dense):
    stored = po.read_propagator("stopped.h5")
    for mu in stored.mus:
        found = stored.array(mu).reshape(-1, 12)
        assert distance(dense.massive(mu) @ found, dense.one[:, SOURCE]) < 1e-8
    assert not Path("stopped.h5.parts").exists()


@pytest.mark.parametrize("harm", HARMS)
def test_a_part_that_is_harmed_after_it_was_seen_is_solved_again(
    tiny, release_files, monkeypatch, harm
):
    bounds = PropagatorFile.bounds

    def harming(file):
        HARMS[harm](Path("stopped.h5.parts/column-07.h5"))
        return bounds(file)

    monkeypatch.setattr(PropagatorFile, "bounds", harming)
    with pytest.warns(UserWarning, match="column-07.h5"):
        solve(tiny)
    check(tiny)


def solve_while_parts_vanish(groups):
    save = PropagatorFile.save

    def saving(file, number, column):
        save(file, number, column)
        if number % 2 and file._lattice.comm.rank == 0:
            HARMS["removed" if number < 6 else "cut"](
                Path(f"stopped.h5.parts/column-{number:02d}.h5")
            )

    q = po.wilson_mat(po.read_gauge("links.npy")[0], 0.21, bc="antiperiodic")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PropagatorFile, "save", saving)
        how = {"position": POSITION, "file": "stopped.h5", "groups": groups, "keep": False}
        return po.solve_propagator(po.sign_mat(q), [0.1, 0.9], **how).converged


def test_parts_that_groups_lose_do_not_reach_the_file(tiny, release_files, ranks):
    assert ranks(2, solve_while_parts_vanish, 2) == [True, True]
    check(tiny)


def test_a_write_that_is_lost_replaces_and_removes_nothing(tiny, monkeypatch):
    solve(tiny, 0.9, options={"ksp_rtol": 1e-3})
    before, join, pwrite = Path("stopped.h5").read_bytes(), PropagatorFile.join, os.pwrite

    def losing(descriptor, data, offset):
        return pwrite(descriptor, bytes(3072) if len(data) == 3072 else data, offset)

    def joining(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", losing)
            join(*arguments)

    with monkeypatch.context() as patch, pytest.raises(po.InputError, match="read back"):
        patch.setattr(PropagatorFile, "join", joining)
        solve(tiny, 0.9)
    assert Path("stopped.h5").read_bytes() == before
    assert solve(tiny, 0.9).resumed_columns == 12
    check(tiny)


def test_an_unknown_column_is_never_stored():
    lattice, claims = po.Lattice((2, 2, 2, 2)), np.full((2, 1, 12), 1e-9)
    claims[1, 0, 4] = np.inf
    file = PropagatorFile(Path("p.h5"), lattice, {}, [0.1])
    with pytest.raises(po.InputError, match="column 4 is not solved"):
        file.join(noise(192), None, {}, claims, lambda number: Column.empty(1, 192))
    assert not os.listdir()


@pytest.mark.parametrize("harm", ["emptied", "cut", "zero page"])
@pytest.mark.parametrize("name", ["search.h5", "search-00000.h5"])
def test_a_damaged_search_is_done_again(tiny, release_files, name, harm):
    identity = tiny.sign_mat().getPythonContext().q.identity()
    shutil.copytree("searching.h5.parts", "unharmed.h5.parts")
    os.remove("unharmed.h5.parts/search-00000.h5")
    HARMS[harm](Path("searching.h5.parts", name))
    harmed, unharmed = (
        ModesFile(Path(each), tiny.gauge.lattice, identity)
        for each in ("searching.h5", "unharmed.h5")
    )
    with pytest.warns(UserWarning, match=name):
        found = harmed.search.load()
    np.testing.assert_array_equal(found, None if name == "search.h5" else unharmed.search.load())
    harmed.search.forget()
    assert not Path("searching.h5.parts").exists()


def test_a_stream_has_no_folder_of_parts(tiny):
    os.symlink(os.devnull, "stopped.h5")
    assert not solve(tiny, options={"ksp_max_it": 12}, method="sumr").converged
    assert solve(tiny, 0.9).converged
    assert os.listdir() == ["stopped.h5"]

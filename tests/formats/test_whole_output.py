"""Outputs appear whole or not at all."""

import errno
import io
import os
from pathlib import Path

import h5py
import numpy as np
import pytest

import petsc_overlap as po
from petsc_overlap.formats import records
from petsc_overlap.formats.npy import write_array
from petsc_overlap.formats.output import require_writable, whole_file
from petsc_overlap.formats.stored import hdf5, rivals
from petsc_overlap.formats.stored.eigenpairs import read_eigenpairs, write_eigenpairs
from petsc_overlap.formats.stored.rivals import Contest, Verdict
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import as_comm

COMM = as_comm()


def write(path, text):
    with whole_file(COMM, path) as temporary:
        temporary.write_text(text)


def test_file_is_replaced_only_on_success(tmp_path):
    target = tmp_path / "report.json"
    target.write_text("old")
    target.chmod(0o640)
    full = OSError(errno.ENOSPC, "No space")
    for failure, seen in [(KeyboardInterrupt(), KeyboardInterrupt), (full, InputError)]:
        with pytest.raises(seen), whole_file(COMM, target) as temporary:
            temporary.write_text("half")
            raise failure
        assert target.read_text() == "old"
        assert list(tmp_path.iterdir()) == [target]
    assert (temporary.parent, temporary.suffix) == (tmp_path, ".json")
    write(target, "new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
    assert list(tmp_path.iterdir()) == [target]


def test_symbolic_link_stays(tmp_path):
    (tmp_path / "link").symlink_to("behind")
    for text in ("first", "second"):
        write(tmp_path / "link", text)
        assert (tmp_path / "link").is_symlink()
        assert (tmp_path / "behind").read_text() == text


def test_pipe_is_written_to_and_stays(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        require_writable(COMM, pipe)
        write(pipe, "through")
        assert reader.read() == "through"
    assert pipe.is_fifo()


def test_redirected_standard_output_keeps_its_text(capfd):
    os.write(1, b"before ")
    write(Path("/dev/stdout"), "report")
    os.write(1, b" after")
    assert capfd.readouterr().out == "before report after"


def test_unwritable_paths(tmp_path):
    source = tmp_path / "input"
    source.write_text("links")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "loop").symlink_to("loop")
    os.link(source, tmp_path / "hard")
    causes = {
        "absent/out": "does not exist",
        "input/out": "Not a directory",
        ".": "it is a directory",
        "loop": "symbolic links",
        **dict.fromkeys(["input", "soft", "hard"], "overwrite the input"),
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"^{tmp_path / name}: .*{cause}"):
            require_writable(COMM, tmp_path / name, [tmp_path / "missing", source])
    require_writable(COMM, tmp_path / "out", [source])
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_no_permission(tmp_path):
    (tmp_path / "kept").touch(0o444)
    (tmp_path / "locked").mkdir(0o555)
    for name in ("kept", "locked/out"):
        with pytest.raises(InputError, match=r"[Pp]ermission"):
            require_writable(COMM, tmp_path / name)


def offer(path, number):
    """Of all jobs' numbers, the largest must stay."""

    def judge():
        return Verdict.REPLACE if int(path.read_text()) < number else Verdict.DISCARD

    with whole_file(COMM, path, Contest(COMM, path, judge).publish) as temporary:
        temporary.write_text(str(number))


@pytest.mark.parametrize("step", ["_turn", "rename_onto"])
@pytest.mark.parametrize("numbers", [(2, 3), (3, 2)])
def test_a_job_that_stalls_neither_blocks_nor_overwrites(tmp_path, monkeypatch, step, numbers):
    path, original = tmp_path / "largest", getattr(rivals, step)

    def stalling(*arguments):
        monkeypatch.setattr(rivals, step, original)
        offer(path, numbers[1])
        return original(*arguments)

    offer(path, 1)
    monkeypatch.setattr(rivals, "TURN_SECONDS", 0)
    monkeypatch.setattr(rivals, step, stalling)
    offer(path, numbers[0])
    assert (path.read_text(), list(tmp_path.iterdir())) == ("3", [path])


@pytest.mark.parametrize("code", [errno.ENOENT, errno.EIO])
@pytest.mark.parametrize("verdict", [None, *Verdict])
def test_renames_that_nfs_carries_out_and_reports_as_failed(tmp_path, monkeypatch, verdict, code):
    def repeated(source, target, replace=os.replace):
        replace(source, target)
        raise OSError(code, os.strerror(code))

    (path := tmp_path / "x").write_text("theirs")
    for name in "rename", "replace":
        monkeypatch.setattr(os, name, repeated)
    with whole_file(COMM, path, verdict and Contest(COMM, path, lambda: verdict).publish) as file:
        file.write_text("ours")
    expected = {
        Verdict.DISCARD: {"x": "theirs"},
        Verdict.THEIRS_ASIDE: {"x": "ours", "x.old1": "theirs"},
        Verdict.OURS_ASIDE: {"x": "theirs", "x.old1": "ours"},
    }
    found = {each.name: each.read_text() for each in tmp_path.iterdir()}
    assert found == expected.get(verdict, {"x": "ours"})


def test_a_rename_that_fails_is_not_hidden_by_the_old_file(tmp_path, monkeypatch):
    def lost(source, target):
        os.unlink(source)
        raise FileNotFoundError(errno.ENOENT, "No such file or directory")

    (path := tmp_path / "x").write_text("old")
    monkeypatch.setattr(os, "replace", lost)
    with pytest.raises(InputError, match="cannot be written"):
        write(path, "new")
    assert path.read_text() == "old"


def write_in_small_chunks(grid):
    """Also gives the sizes of this rank's writes to HDF5, and whether it opened a file."""
    lattice, sizes, opened = po.Lattice((2, 4, 3, 4), rank_grid=grid), [], []
    rows, pwrite = 1j * lattice.global_sites[:, None] + np.arange(12), os.pwrite
    with pytest.MonkeyPatch.context() as patch:
        for module in records, hdf5:
            patch.setattr(module, "CHUNK_BYTES", 17 * 192)
        patch.setattr(os, "pwrite", lambda *given: sizes.append(len(given[1])) or pwrite(*given))
        patch.setattr(records, "open", lambda *given: opened.append(1) or io.FileIO(*given), False)
        write_array("x.npy", lattice, rows)
        pairs = np.ones(1), rows.reshape(1, -1), np.zeros(1)
        write_eigenpairs(Path("x.h5"), lattice, {}, {"Q": pairs})
        np.testing.assert_array_equal(
            read_eigenpairs(Path("x.h5"), lattice, "Q", 1, 1)[1], pairs[1]
        )
    return sizes, bool(opened)


@pytest.mark.parametrize("grid", [(2, 1, 1, 1), (1, 2, 1, 1), (1, 1, 1, 2)])
def test_only_one_rank_writes_so_that_nfs_clients_share_no_page(ranks, tmp_path, monkeypatch, grid):
    monkeypatch.chdir(tmp_path)
    root, other = ranks(2, write_in_small_chunks, grid)
    assert (root[0].count(17 * 192), root[1], other) == (96 // 17, True, ([], False))
    with h5py.File("x.h5") as file:
        for found in np.load("x.npy"), file["Q/vectors"][0]:
            expected = 1j * np.arange(96)[:, None] + np.arange(12)
            np.testing.assert_array_equal(found.reshape(96, 12), expected)


def test_records_that_do_not_read_back_replace_nothing(tmp_path, monkeypatch):
    class Forgetful(io.FileIO):
        def write(self, data):
            return super().write(bytes(len(data)))

    (path := tmp_path / "x.npy").write_text("old")
    monkeypatch.setattr(records, "open", Forgetful, raising=False)
    with pytest.raises(InputError, match=r"x\.npy: cannot be written: what was read back"):
        write_array(path, po.Lattice((2, 2, 2, 2)), np.ones((16, 1), complex))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])

"""Outputs appear whole or not at all."""

import errno
import os
from pathlib import Path

import pytest

from petsc_overlap.formats.output import require_writable, whole_file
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

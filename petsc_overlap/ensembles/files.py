"""The gauge files of an ensemble, and the number of each."""

import glob
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.chain import HISTORY, KEPT
from petsc_overlap.runtime.errors import InputError

NUMBERED_SUFFIX = re.compile(r"\.(bz2|h5|hdf5|lz4)$")
LONGEST_NUMBER = 18  # digits


def numbered_files(files: PathLike | Iterable[PathLike]) -> dict[int, str]:
    """From paths, patterns and folders of chains, in the order of their numbers."""
    given = [files] if isinstance(files, str | os.PathLike) else list(files)
    found = {os.path.abspath(path): path for each in given for path in _matches(each)}
    if not (paths := sorted(found.values())):
        raise InputError("there are no gauge files to measure")
    names = [NUMBERED_SUFFIX.sub("", os.path.basename(path)) for path in paths]
    if not any(re.search(r"\d", name) for name in names) and len(set(names)) == len(names):
        return dict(enumerate(paths, 1))
    # The number is the last one in the names that is not the same in all, or else in the paths.
    for texts in names, paths:
        groups = [re.findall(rf"\d{{1,{LONGEST_NUMBER}}}", text)[::-1] for text in texts]
        for column in zip(*groups, strict=False):
            if len(set(numbers := list(map(int, column)))) == len(paths):
                return dict(sorted(zip(numbers, paths, strict=True)))
    seen: dict[str, str] = {}
    for name, path in zip(names, paths, strict=True):
        if not (digits := re.findall(r"\d+", name)):
            raise InputError(f"{path} has no number in its name, as the other gauge files have")
        if (other := seen.setdefault(digits[-1].lstrip("0"), path)) != path:
            break
    raise InputError(
        f"{other} and {path} have the same number; measure each chain in its own folder"
    )


def _matches(given: PathLike) -> list[str]:
    name = os.fspath(as_path(given))
    if os.path.isdir(name):
        return _of_chain(Path(name))
    if os.path.lexists(name) or not glob.has_magic(name):
        return [name]
    if not (found := [path for path in glob.glob(name) if not os.path.isdir(path)]):
        raise InputError(f"no gauge file matches {name}")
    return found


def _of_chain(folder: Path) -> list[str]:
    """The fields that its history has kept after the thermalisation. It may still be running."""
    try:
        lines = (folder / HISTORY).read_bytes().split(b"\n")[1:-1]
        late = [line["file"] for line in map(json.loads, lines) if not line.get("thermalising")]
    except FileNotFoundError:
        raise InputError(
            f"{folder} is not the folder of a chain; give a pattern, such as '{folder}/conf*'"
        ) from None
    except (ValueError, KeyError, AttributeError):
        raise InputError(f"{folder / HISTORY} is damaged") from None
    if not (kept := [str(folder / name) for name in late if name.startswith(KEPT)]):
        raise InputError(f"the chain in {folder} has kept no field after its thermalisation yet")
    return kept

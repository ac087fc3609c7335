"""What the name of an output file promises, and whether its content keeps that."""

import re
from pathlib import Path

from petsc_overlap.formats.source import PathLike

# The formats that we write, by their first bytes.
MARKS = {
    "NERSC": rb"BEGIN_HEADER",
    "ILDG": rb"\x45\x67\x89\xab",
    "NumPy": rb"\x93NUMPY",
    "HDF5": rb"\x89HDF",
    "Matrix Market": rb"%%MatrixMarket",
    "JSON": rb'{\s*"',
    "PNG": rb"\x89PNG",
    "PDF": rb"%PDF",
    "SVG": rb"<\?xml",
    "openQCD": rb"(?s)(..\0\0){4}",  # four small extents
}
TEXTS = ("JSON", "Matrix Market")
SUFFIXES = {
    "NERSC": ".nersc",
    "ILDG": ".ildg .lime .scidac",
    "openQCD": ".openqcd .oqcd",
    "NumPy": ".npy",
    "HDF5": ".h5 .hdf5 .hdf",
    "Matrix Market": ".mtx .mm",
    "MATLAB": ".mat",
    "MILC": ".milc",
    "HiRep": ".hirep",
    "DDalphaAMG": ".ddalphaamg",
    "chiQCD": ".chiqcd",
    "PETSc's binary format": ".petsc",
    "a NumPy archive": ".npz",
    "a compressed file": ".gz .bz2 .xz .zst .zip",
    "text": ".txt",
    "YAML": ".yaml .yml",
    "JPEG": ".jpg .jpeg",
    **{name: f".{name.lower()}" for name in ("JSON", "CSV", "XML", "PNG", "PDF", "SVG")},
}
_BY_SUFFIX = {suffix: name for name, suffixes in SUFFIXES.items() for suffix in suffixes.split()}


def suggested_formats(path: PathLike) -> list[str]:
    """Those of all its suffixes, since a number may follow one, as in links.lime.100."""
    return [_BY_SUFFIX[s] for s in map(str.lower, Path(path).suffixes) if s in _BY_SUFFIX]


def misleading_name(path: PathLike, written: Path) -> str | None:
    """A warning, if the file `written` is not what the name `path` suggests."""
    if not (suggested := suggested_formats(path)):
        return None
    with open(written, "rb") as file:
        head = file.read(16)
    found = next((name for name, mark in MARKS.items() if re.match(mark, head)), None)
    if found in (None, suggested[-1]) or (suggested[-1] == "text" and found in TEXTS):
        return None
    return f"{path} is written in the format {found}, although its name suggests {suggested[-1]}"

"""Fetch the other groups' files that some tests read, and verify their checksums.

tests/outside/sources.csv lists them. Files that are there already, and right, are kept.
"""

import argparse
import csv
import hashlib
import os
import sys
from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

ROOT = Path(__file__).resolve().parents[1]
SOURCES = ROOT / "tests/outside/sources.csv"
VARIABLE = "PETSC_OVERLAP_TEST_DATA"
SERVER = "https://raw.githubusercontent.com"
PATIENCE_SECONDS = 60
Source = dict[str, str]


def data_folder() -> Path:
    return Path(os.environ.get(VARIABLE) or ROOT / "build/test-data").resolve()


def read_sources(table: Path = SOURCES) -> list[Source]:
    with open(table, newline="") as file:
        return list(csv.DictReader(file))


def is_right(content: bytes, source: Source) -> bool:
    return hashlib.sha256(content).hexdigest() == source["sha256"]


def fetch(source: Source, server: str, folder: Path) -> str:
    """Say what was done. A file gets its name only once it is whole and right."""
    target = folder / source["name"]
    if target.is_file() and is_right(target.read_bytes(), source):
        return "kept"
    place = quote(f"{source['repository']}/{source['commit']}/{source['path']}")
    address = f"{server.rstrip('/')}/{place}"
    try:
        with urlopen(address, timeout=PATIENCE_SECONDS) as response:
            content = response.read()
    except (OSError, ValueError, HTTPException) as error:
        raise OSError(f"{address} cannot be fetched: {error}") from None
    if not is_right(content, source):
        raise OSError(f"{address} does not have the expected checksum")
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".partial-{os.getpid()}"
    partial.write_bytes(content)
    partial.replace(target)
    return "fetched"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--folder",
        type=Path,
        default=data_folder(),
        help=f"where the files go (default: ${VARIABLE}, or else build/test-data)",
    )
    parser.add_argument(
        "--server", default=SERVER, help="a mirror that serves REPOSITORY/COMMIT/PATH"
    )
    parser.add_argument("--sources", type=Path, default=SOURCES, help="another table of files")
    given = parser.parse_args(arguments)
    sources, failures = read_sources(given.sources), 0
    for source in sources:
        try:
            print(f"{fetch(source, given.server, given.folder)} {source['name']}", flush=True)
        except OSError as error:
            print(f"error: {source['name']}: {error}", file=sys.stderr)
            failures += 1
    print(f"{len(sources) - failures} of {len(sources)} files are in {given.folder}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())

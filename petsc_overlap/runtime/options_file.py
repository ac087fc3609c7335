"""PETSc options files, read as people save them, and the ones that ship with the package."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options_yaml import yaml_options
from petsc_overlap.runtime.text import decode_text

LARGEST_BYTES = 2**20
DEEPEST_INCLUDE = 16
YAML_ENDINGS = (".yaml", ".yml", ".json", ":yaml")  # as PETSc tells them
NAME = re.compile(r"[!-~]{1,200}")
DASHES = str.maketrans(dict.fromkeys("\u2013\u2014\u2212", "-"))  # as pasted from a document


@dataclass
class GivenOptions:
    """Names and values, and the files that they came from, which no output may replace."""

    values: dict[str, str] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    empty: list[Path] = field(default_factory=list)  # those of the files that hold no option


def shipped_folder() -> Path:
    return Path(str(resources.files("petsc_overlap.options")))


def shipped_names() -> list[str]:
    return sorted(path.stem for path in shipped_folder().glob("*.opts"))


def locate(name: str, beside: Path | None = None) -> Path:
    """The file of that name, else the shipped one: sumr, sumr.opts or options/sumr.opts."""
    path = Path(name)
    places = [path, *([beside / path] if beside else [])]
    if str(path.parent) in (".", "options") and path.suffix in ("", ".opts") and path.stem:
        places.append(shipped_folder() / f"{path.stem}.opts")
    for place in places:
        if os.path.exists(place) and not place.is_dir():
            return place
    raise InputError(
        f"{name}: no such options file; the package ships {', '.join(shipped_names())}"
    )


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = decode_text(content)
    if len(content) > LARGEST_BYTES or "\0" in text:
        raise InputError(f"{path}: not an options file, which is text of at most 1 MiB")
    return text


def _yaml_words(text: str, origin: object) -> list[str]:
    return [f"-{name}={value}" for name, value in yaml_options(text, origin)]


def _words(path: Path) -> list[str]:
    text = _text(path)
    words: list[str] = []
    for number, line in enumerate(text.splitlines(), 1):
        lexer = shlex.shlex(line.replace("\u00a0", " "), posix=True)
        lexer.whitespace_split, lexer.escape = True, ""
        try:
            words += [] if line.lstrip().startswith(("%", "!")) else lexer
        except ValueError:
            raise InputError(f"{path}, line {number}: a quotation is not closed") from None
    return words


def _is_name(word: str) -> bool:
    letters = word.translate(DASHES).lstrip("-")
    return (
        letters != word.translate(DASHES)
        and letters[:1].isalpha()
        and letters not in ("inf", "nan")
    )


def parse_options(words: Sequence[str], source: Path | None = None, depth: int = 0) -> GivenOptions:
    """Names and values, left to right, with each -options_file read in its place."""
    given = GivenOptions()
    prefixes: list[str] = []
    remaining = list(reversed(words))
    while remaining:
        word = remaining.pop()
        if not _is_name(word):
            raise InputError(
                f"{f'{source}: ' if source else ''}'{word}' belongs to no option; "
                "write lists without spaces, and quote paths that have them"
            )
        name, _, value = word.partition("=")
        name = name.translate(DASHES).lstrip("-").lower()
        if not value and remaining and not _is_name(remaining[-1]):
            value = remaining.pop()
        if not NAME.fullmatch("".join(prefixes) + name):
            raise InputError(f"{f'{source}: ' if source else ''}{word[:40]!r} is no option's name")
        if name in ("options_file", "options_file_yaml", "options_string_yaml"):
            if depth == DEEPEST_INCLUDE:
                raise InputError(f"{value}: options files include one another without end")
            included = _included(name, value, source, depth + 1)
            given.values |= {"".join(prefixes) + key: text for key, text in included.values.items()}
            given.files += included.files
            given.empty += included.empty
        elif name == "prefix_push":
            prefixes.append(value)
        elif name == "prefix_pop":
            del prefixes[-1:]
        else:
            given.values["".join(prefixes) + name] = value
    return given


def _included(option: str, value: str, source: Path | None, depth: int) -> GivenOptions:
    if option == "options_string_yaml":
        return parse_options(_yaml_words(value, f"-{option}"), source, depth)
    path = locate(value.removesuffix(":yaml"), source.parent if source else None)
    is_yaml = option.endswith("yaml") or value.lower().endswith(YAML_ENDINGS)
    words = _yaml_words(_text(path), path) if is_yaml else _words(path)
    given = parse_options(words, path, depth)
    given.files.append(path)
    given.empty += [] if words else [path]
    return given


def shipped_options(name: str) -> dict[str, str]:
    """The options of a shipped file, whatever lies in the working directory."""
    if name not in shipped_names():
        raise InputError(f"no method '{name}'; there are {', '.join(shipped_names())}")
    return parse_options(["-options_file", str(shipped_folder() / f"{name}.opts")]).values

"""PETSc options files, read as people save them, and the ones that ship with the package."""

import getpass
import os
import platform
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.options_yaml import yaml_entries
from petsc_overlap.runtime.text import decode_text

LARGEST_BYTES = 2**20
DEEPEST_INCLUDE = 16
YAML_ENDINGS = (".yaml", ".yml", ".json", ":yaml")  # as PETSc tells them
YAML_STARTS = ("---", "%YAML ")
INCLUDES = ("options_file", "options_file_yaml", "options_string_yaml")
PLACEHOLDERS: dict[
    str, Callable[[], object]
] = {  # PETSc's own; any other ${NAME} in a file's name is an environment variable
    "HOMEDIRECTORY": Path.home,
    "WORKINGDIRECTORY": Path.cwd,
    "USERNAME": getpass.getuser,
    "HOSTNAME": platform.node,
}
NAME = re.compile(r"[!-~]{1,200}")
DASHES = str.maketrans(dict.fromkeys("\u2013\u2014\u2212", "-"))  # as pasted from a document


@dataclass
class GivenOptions:
    """Names and values, and the files that they came from, which no output may replace."""

    values: dict[str, str] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    empty: list[Path] = field(default_factory=list)  # those of the files that hold no option
    headings: set[str] = field(default_factory=set)  # names that only head a YAML list of maps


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


def _expanded(name: str) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] in PLACEHOLDERS:
            return str(PLACEHOLDERS[match[1]]())
        return os.environ.get(match[1], match[0])

    return re.sub(r"\$\{(\w+)\}", value, name)


def _lines(text: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line of a plain file."""
    for number, line in enumerate(text.replace("\u00a0", " ").splitlines(), 1):
        lexer = shlex.shlex(line, posix=True)
        lexer.whitespace_split, lexer.escape = True, ""
        # An apostrophe inside a word, as in bob's.npy, opens no quotation.
        lexer.quotes = "".join(re.findall(r"""(?<![^\s=/])["']""", line.partition("#")[0]))
        try:
            yield number, [] if line.lstrip().startswith(("%", "!")) else list(lexer)
        except ValueError:
            raise InputError(f"{path}, line {number}: a quotation is not closed") from None


def is_name(word: str) -> bool:
    """Whether a word of a command line is an option's name, not a value."""
    letters = word.translate(DASHES).lstrip("-")
    return (
        letters != word.translate(DASHES)
        and letters[:1].isalpha()
        and letters.lower() not in ("inf", "infinity", "nan")
    )


def _bare(name: str) -> str:
    return name.translate(DASHES).lstrip("-").lower()


class _Reader:
    """As in PETSc, an alias or a pushed prefix also holds after the end of its file."""

    def __init__(self) -> None:
        self.given = GivenOptions()
        self._prefixes: list[str] = []
        self._aliases: dict[str, str] = {}
        self._open: list[Path | None] = []  # the files being read; None is a string of YAML

    @property
    def _source(self) -> Path | None:
        return next(filter(None, reversed(self._open)), None)

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._source}: {message}" if self._source else message)

    def read_words(self, words: Sequence[str]) -> None:
        remaining = list(reversed(words))
        while remaining:
            word = remaining.pop()
            if not is_name(word):
                raise self._error(
                    f"'{word}' belongs to no option; "
                    "write lists without spaces, and quote paths that have them"
                )
            name, _, value = word.partition("=")
            if not value and remaining and not is_name(remaining[-1]):
                value = remaining.pop()
            while _bare(name) == "gauge_files" and remaining and not is_name(remaining[-1]):
                value += f",{remaining.pop()}"  # the shell has expanded the pattern
            self._take(_bare(name), value)

    def _take(self, name: str, value: str, heading: bool = False) -> None:
        whole = "".join(self._prefixes) + name
        if not NAME.fullmatch(whole) or not whole[0].isalpha():
            raise self._error(f"{'-' + whole[:40]!r} is no option's name")
        if "\0" in value:
            raise self._error(f"the value of -{whole} holds a null character")
        if name in INCLUDES:
            self._include(name, value)
        elif name == "prefix_push":
            self._prefixes.append(value.lower())
        elif name == "prefix_pop":
            del self._prefixes[-1:]
        else:
            whole = self._aliases.get(whole, whole)
            self.given.values[whole] = value
            (self.given.headings.add if heading else self.given.headings.discard)(whole)

    def _include(self, option: str, value: str) -> None:
        if len(self._open) == DEEPEST_INCLUDE:
            raise InputError(f"{value}: options files include one another without end")
        if option == "options_string_yaml":
            self._open.append(None)
            self._read_yaml(value, f"-{option}")
        else:
            name, beside = _expanded(value), self._source and self._source.parent
            path = locate(name.removesuffix(":yaml"), beside)
            text = _text(path)
            named_yaml = option.endswith("yaml") or name.lower().endswith(YAML_ENDINGS)
            is_yaml = named_yaml or text.startswith(YAML_STARTS)
            self._open.append(path)
            if not (self._read_yaml if is_yaml else self._read_plain)(text, path):
                self.given.empty.append(path)
            self.given.files.append(path)
        self._open.pop()

    def _read_yaml(self, text: str, origin: object) -> bool:
        """Returns whether the text holds anything, as `_read_plain` does."""
        entries = yaml_entries(text, origin)
        for prefix, name, value, heading in entries:
            outer = self._prefixes
            self._prefixes = [*outer, prefix.lower()] if prefix else outer
            self._take(_bare(name), value, heading)
            self._prefixes = outer
        return bool(entries)

    def _read_plain(self, text: str, path: Path) -> bool:
        lines, words = [line for line in _lines(text, path) if line[1]], []
        for number, (first, *rest) in lines:
            if first.lower() != "alias":
                words += [first, *rest]
            elif len(rest) == 2 and all(is_name(w) and NAME.fullmatch(_bare(w)) for w in rest):
                self._aliases.setdefault(_bare(rest[0]), _bare(rest[1]))
            else:
                raise InputError(f"{path}, line {number}: write alias -new_name -old_name")
        self.read_words(words)
        return bool(lines)


def parse_options(words: Sequence[str]) -> GivenOptions:
    """Names and values, left to right, with each -options_file read in its place."""
    reader = _Reader()
    reader.read_words(words)
    return reader.given


def shipped_options(name: str) -> dict[str, str]:
    """The options of a shipped file, whatever lies in the working directory."""
    if name not in shipped_names():
        raise InputError(f"no method '{name}'; there are {', '.join(shipped_names())}")
    return parse_options(["-options_file", str(shipped_folder() / f"{name}.opts")]).values

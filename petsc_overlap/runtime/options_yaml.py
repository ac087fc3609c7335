"""YAML and JSON as PETSc reads them: nested keys join with underscores, and lists with commas.

PETSc's own reader cannot serve. The options must be known before PETSc starts, and it crashes on
a text that contains itself. So we walk the nodes of the same parser, LibYAML, by PETSc's rules.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from petsc_overlap.runtime.errors import InputError

MOST_NODES = 100_000  # aliases could make a short text unfold without end


class Entry(NamedTuple):
    """A `heading` is the list of keys that a list of maps gives beside its options."""

    prefix: str
    name: str
    value: str
    heading: bool = False


def yaml_entries(text: str, origin: object) -> list[Entry]:
    """The entries in order, an include as options_file_yaml. `origin` names the text in errors."""
    import yaml

    budget = iter(range(MOST_NODES))
    try:
        return [entry for root in _documents(text) for entry in _entries(root, "", budget)]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise InputError(f"{origin}{place}: not valid YAML: {cause}") from None
    except RecursionError:
        raise InputError(f"{origin}: the YAML nests without end") from None
    except UnicodeError:
        raise InputError(f"{origin}: the YAML is not Unicode text") from None
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def _documents(text: str) -> Iterator[Any]:
    import yaml

    # PyYAML's own scanner refuses tabs, and its compiled composer has no limit on the depth.
    if yaml.__with_libyaml__:
        events = yaml.CBaseLoader(text)
    else:
        events = yaml.BaseLoader(text.replace("\t", " "))
    composer = yaml.BaseLoader("")
    for name in "check_event", "peek_event", "get_event":
        setattr(composer, name, getattr(events, name))
    while composer.check_node():
        yield composer.get_node()


def _spend(budget: Iterator[int]) -> None:
    if next(budget, None) is None:
        raise InputError(f"the YAML unfolds to more than {MOST_NODES} entries")


def _entries(node: Any, prefix: str, budget: Iterator[int]) -> Iterator[Entry]:
    _spend(budget)
    if node.id == "sequence":
        for item in node.value:
            yield from _entries(item, prefix, budget)
    elif node.id == "mapping":
        for key, value in node.value:
            _spend(budget)
            if key.id != "scalar":
                raise InputError("a key of the YAML is no plain name")
            yield from _pair(prefix, key.value, value, budget)
    elif node.value:
        raise InputError(f"'{node.value[:40]}' belongs to no option; write name: value")


def _pair(prefix: str, key: str, value: Any, budget: Iterator[int]) -> Iterator[Entry]:
    name = key.lstrip("-").split("$$")[0]  # "$$" tells repeated keys apart
    if key.startswith("$"):  # such a key only holds an anchor or an include
        if value.tag and value.tag.endswith("!include"):
            if value.id != "scalar":
                raise InputError("!include takes the name of one file")
            yield Entry(prefix, "options_file_yaml", value.value)
    elif name == "<<":
        yield from _entries(value, prefix, budget)
    elif value.id == "scalar":
        yield Entry(prefix, name, value.value)
    elif value.id == "mapping":
        yield from _entries(value, f"{prefix}{name}_", budget)
    else:
        yield from _list(prefix, name, value.value, budget)


def _list(prefix: str, name: str, items: list[Any], budget: Iterator[int]) -> Iterator[Entry]:
    """A map in a list adds its key to the list, and its value to the options under `name`."""
    words = []
    for item in items:
        _spend(budget)
        if item.id == "scalar":
            words.append(item.value)
            continue
        yield from _entries(item, f"{prefix}{name}_", budget)
        keys = [key.value for key, _ in item.value] if item.id == "mapping" else []
        words += [key for key in keys if key != "<<" and not key.startswith("$")]
    heading = any(item.id != "scalar" for item in items)
    yield Entry(prefix, name, ",".join(filter(None, words)), heading)

"""PETSc's options in YAML: nested keys join with underscores, and lists with commas."""

from collections.abc import Iterator
from typing import Any

from petsc_overlap.runtime.errors import InputError

MOST_NODES = 100_000  # aliases could make a short text unfold without end


def yaml_options(text: str, origin: object) -> list[tuple[str, str]]:
    """Names and values in order. `origin` names the text in messages."""
    import yaml

    budget = iter(range(MOST_NODES))
    try:
        documents = yaml.compose_all(text, yaml.BaseLoader)
        return [pair for document in documents for pair in _pairs(document, "", budget)]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise InputError(f"{origin}{place}: not valid YAML: {cause}") from None
    except RecursionError:
        raise InputError(f"{origin}: the YAML nests without end") from None
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def _pairs(node: Any, prefix: str, budget: Iterator[int]) -> Iterator[tuple[str, str]]:
    if next(budget, None) is None:
        raise InputError(f"the YAML unfolds to more than {MOST_NODES} entries")
    if node.id == "sequence":
        for item in node.value:
            yield from _pairs(item, prefix, budget)
    elif node.id == "mapping":
        for key, value in node.value:
            if key.id != "scalar":
                raise InputError("a key of the YAML is no plain name")
            name = key.value.lstrip("-").split("$$")[0]  # "$$" tells repeated keys apart
            if name == "<<":
                yield from _pairs(value, prefix, budget)
            elif not name.startswith("$"):  # such a key only holds an anchor
                yield from _entry(prefix + name, value, budget)
    elif node.value:
        raise InputError(f"'{node.value[:40]}' belongs to no option; write name: value")


def _entry(name: str, value: Any, budget: Iterator[int]) -> Iterator[tuple[str, str]]:
    if value.id == "scalar":
        yield name, "" if value.value in ("~", "null") else value.value
    elif value.id == "mapping":
        yield from _pairs(value, name + "_", budget)
    elif all(item.id == "scalar" for item in value.value):
        yield name, ",".join(item.value for item in value.value)
    else:
        yield from _pairs(value, name + "_", budget)

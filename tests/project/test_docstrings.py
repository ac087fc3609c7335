"""Every public name has a numpydoc docstring that agrees with its signature or its fields."""

import dataclasses
import inspect
import pkgutil
import re

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import petsc_overlap as po

REACHED_THROUGH_RESULTS = [
    *(f"contractions.correlators.{n}" for n in ("MassCorrelators", "AtMomentum", "MixedMesons")),
    "formats.gauge.files.GaugeInfo",
    "observables.loops.MassLoops",
    "paper.spectrum.Statement",
    "paper.comparison.MethodRun",
    "paper.audit.Sweep",
    "sign.zolotarev.Zolotarev",
]
MEMBERS = {
    "Lattice": "coordinates create_spinor",
    "GaugeField": "links edit remember unsmeared plaquette link_trace unitarity_defect",
    "GaussianSmearing": "apply count",
    "OverlapSolver": "solve solve_masses set_up rho",
    "OverlapPC": " ".join(name for name in vars(po.OverlapPC) if name[0] != "_"),
    "NestedPC": "degree",
    "WilsonPC": "sweeps",
    "Propagator": "array",
    "Solution": "report",
}
# A missing docstring or summary, unknown or misplaced sections, parameters, returns and yields.
CHECKS = re.compile("GL0[678]|SS01|PR(0[1-47]|10)|RT0[13]|YD01")


def resolved(name):
    return pkgutil.resolve_name(f"petsc_overlap.{name}")


MEMBER_NAMES = [f"{owner}.{name}" for owner, names in MEMBERS.items() for name in names.split()]
NAMES = [
    name
    for name in (*po.__all__, *REACHED_THROUGH_RESULTS, *MEMBER_NAMES)
    if callable(resolved(name)) or isinstance(resolved(name), property)
]


def is_result(item):
    """Users read these dataclasses and never build them, so their fields are attributes."""
    return dataclasses.is_dataclass(item) and item not in (po.GaussianSmearing, po.Stout, po.HEX)


def section(item, title):
    entries = NumpyDocString(inspect.getdoc(item))[title]
    return {name: " ".join(entry.desc) for entry in entries for name in entry.name.split(", ")}


@pytest.mark.parametrize("name", NAMES)
def test_numpydoc_accepts_it(name):
    errors = dict(validate(f"petsc_overlap.{name}")["errors"])
    if is_result(resolved(name)):
        errors.pop("PR01", None)
    assert not [text for code, text in errors.items() if CHECKS.fullmatch(code)]


def test_optional_parameters_state_their_defaults():
    silent = [
        f"{name}: {parameter.name}"
        for name, item in zip(NAMES, map(resolved, NAMES), strict=True)
        if inspect.isfunction(getattr(item, "__init__", None)) or inspect.isfunction(item)
        if not is_result(item)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.default is not parameter.empty
        and "Default: " not in section(item, "Parameters").get(parameter.name, "")
    ]
    assert not silent


@pytest.mark.parametrize("name", [name for name in NAMES if is_result(resolved(name))])
def test_a_result_describes_exactly_its_fields(name):
    result = resolved(name)
    described = {
        field
        for base in filter(dataclasses.is_dataclass, result.__mro__)
        for field, text in section(base, "Attributes").items()
        if text
    }
    assert described == {field.name for field in dataclasses.fields(result) if field.name[0] != "_"}

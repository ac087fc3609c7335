"""An argument of the wrong type is an InputError, in every public function and class."""

import dataclasses
import inspect
import pickle
import runpy
import warnings
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from launch import ROOT

import petsc_overlap as po
from petsc_overlap.runtime.arguments import checked

MEMBERS = runpy.run_path(ROOT / "docs/conf.py")["PUBLIC_MEMBERS"]
MEMBERS |= {"NestedPC": ["degree"], "WilsonPC": ["sweeps"]}
HOOKS = ("build", "precondition")  # the package calls these
UNTYPED = ("comm", "axes")  # their annotation is Any, and they have tests of their own below


def public_callables():
    for name in po.__all__:
        item = getattr(po, name)
        if not inspect.isclass(item):
            yield name, item
            continue
        is_result = dataclasses.is_dataclass(item) and item is not po.GaussianSmearing
        for member in {*MEMBERS.get(name, ()), *["__init__"] * (not is_result)} - set(HOOKS):
            found = inspect.getattr_static(item, member)
            yield f"{name}.{member}", found.fset if isinstance(found, property) else found


PARAMETERS = [
    (name, function, parameter)
    for name, function in public_callables()
    if inspect.isfunction(function)
    for parameter in inspect.signature(function).parameters.values()
    if parameter.name not in ("self", *UNTYPED) and parameter.kind != parameter.VAR_KEYWORD
]


def test_every_parameter_refuses_what_cannot_be_meant():
    assert len(PARAMETERS) > 200
    for name, function, parameter in PARAMETERS:
        assert hasattr(function, "__wrapped__"), f"{name} lacks @checked"
        for value in object(), [object()], po.InputError():
            with pytest.raises(po.InputError, match=f": {parameter.name} must be an? "):
                function(**{parameter.name: value})


@pytest.fixture(scope="module")
def names():
    gauge = po.generate_gauge(lattice := po.Lattice((2, 2, 2, 2)), sweeps=1)
    sign = po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic"))
    return {
        "po": po,
        "np": np,
        "SimpleNamespace": SimpleNamespace,
        "lattice": lattice,
        "gauge": gauge,
        "sign": sign,
    }


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("po.write_gauge(po.smear_links(gauge, 'hex'), 'u')", "SmearedLinks; give its .gauge"),
        ("po.wilson_mat((gauge, None))", r"a GaugeField, not a tuple; give its \[0\]"),
        ("po.wilson_mat(gauge, hermitian='false')", "hermitian must be a truth value"),
        ("po.Lattice('4444')", "dims must be a sequence of whole numbers"),
        ("po.Lattice(4)", "Lattice: dims must be a sequence"),
        ("po.Lattice((2,) * 4, 'world')", "comm must be a communicator"),
        ("po.Lattice((2,) * 4, (1, 1, 1, 1))", "comm must be a communicator"),
        ("po.GaugeField(SimpleNamespace())", "lattice must be a Lattice"),
        ("po.rho_from_mu(None)", "mu must be a real number, not None"),
        ("po.sign_mat(gauge)", "q must be a"),
        ("po.OverlapSolver(sign, options={1: 2})", "mapping with string keys"),
        ("po.OverlapSolver(sign).solve(np.ones(192))", "b must be a spinor Vec"),
        ("po.draw_convergence(None, {})", "axes must be"),
        ("po.draw_spectrum(SimpleNamespace(plot=0), po.wilson_flow(gauge, 0), 'Q')", "a result of"),
    ],
)
def test_the_message_says_what_is_wanted(names, call, cause):
    with pytest.raises(po.InputError, match=cause):
        eval(call, names)


def test_values_that_serve_are_taken(names, tmp_path):
    gauge, lattice = names["gauge"], names["lattice"]
    assert po.rho_from_mu(Fraction(1, 2)) == po.rho_from_mu(np.float32(0.5)) == 3
    for dims in [2, 2, 2, 2], np.full(4, 2), (np.int32(2),) * 4:
        assert po.Lattice(dims).dims == lattice.dims
    assert gauge.plaquette(1) == gauge.plaquette(np.True_) != gauge.plaquette(0)

    class Place:
        def __fspath__(self):
            return str(tmp_path / "links")

    class Proxy:
        def __getattr__(self, name):
            return getattr(gauge, name)

    po.write_gauge(Proxy(), Place())
    assert (po.read_gauge(tmp_path / "links")[0].links == gauge.links).all()


def test_the_check_leaves_iterators_and_other_errors_alone():
    @checked
    def inverses(values: list[float], first: int = 0) -> list[float]:
        return [{2: 0.5}[value] for value in values][first:]

    assert inverses(iter([2, 2])) == [0.5, 0.5]
    with pytest.raises(KeyError):
        inverses([3])
    with pytest.raises(TypeError, match="unexpected keyword"):
        inverses([2], 1.0, last=1)
    with pytest.raises(po.InputError, match="first must be a whole number, not a float"):
        inverses([2], 1.0)


def test_public_names_pickle_and_warn_at_the_callers_line(names, tmp_path):
    for item in po.write_gauge, po.Lattice, po.GaussianSmearing(1.5, 4):
        assert pickle.loads(pickle.dumps(item)) == item
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        po.write_gauge(names["gauge"], tmp_path / "links.h5")
    assert [warning.filename for warning in said] == [__file__]

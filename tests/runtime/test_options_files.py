"""Options files give what PETSc's own reader makes of them."""

import ctypes
import json
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.runtime.options_file import parse_options

pytestmark = pytest.mark.usefixtures("command")  # for its empty folder


def read_by_petsc(*words):
    """Every option that PETSc's command line gives, from a database of its own."""
    library, database = ctypes.CDLL(PETSc.__file__), ctypes.c_void_p()
    library.PetscOptionsCreate(ctypes.byref(database))
    line = (ctypes.c_char_p * len(words))(*map(str.encode, words))
    assert library.PetscOptionsInsertArgs(database, len(words), line) == 0
    count, names, values = ctypes.c_int64(), *(ctypes.POINTER(ctypes.c_char_p)() for _ in "nv")
    lists = database, *map(ctypes.byref, (count, names, values))
    library.PetscOptionsLeftGet(*lists)
    found = {names[i].decode().lower(): (values[i] or b"").decode() for i in range(count.value)}
    library.PetscOptionsLeftRestore(*lists)
    library.PetscOptionsDestroy(ctypes.byref(database))
    return found


def assert_as_petsc(name, text):
    Path(name).write_text(text)
    words = "-a_b", "first", "-options_file", name, "-after", "1"
    assert parse_options(words).values == read_by_petsc(*words)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "$$t: &t {rtol: 1e-10}\n$$u: &u {rtol: 1, n: 2}\nksp:\n  <<: [*t, *u]\n  n: 3"),
        ("a.yaml", "$$: !include b.yaml\nksp:\n  $$: !include ${WORKINGDIRECTORY}/b.yaml"),
        ("a.yaml", "a: null\nb: ~\nc:\nd: ''\ne: []\nf: {}\ng: [x, '', null]\nh: -x"),
        ("a.yaml", "pc:\n- one\n- two: {x: 1}\n- 3: [4, 5]\n- $$: skipped\n- {}"),
        ("a.yml", "A: {B: 1}\n---\n---\nc: |\n  two\n  lines\n..."),
        ("a.json", '{\n\t"ksp": {\n\t\t"rtol":\t1e-10, "x": true\n\t}\n}'),
        ("a.opts", "---\nksp_rtol: 1e-10"),
        ("a", "%YAML 1.1\n---\nksp_rtol: 1e-10"),
        ("a.opts", "-tol 1\nalias -tol -ksp_rtol\nALIAS -after -later # it's so"),
        ("a.opts", "-prefix_push P_\n-options_file b.yaml\n-prefix_push 1_\n-x\n-prefix_pop"),
        ("a.opts", "\t-f bob's.npy\n-g it's_bob's#x\n-h \"a b\"\n-i -inf\n-j a\\b\n-k x=y"),
    ],
)
def test_each_feature(name, text):
    Path("b.yaml").write_text("type: cg\ngmres: {restart: 5}")
    assert_as_petsc(name, text)


KEYS = st.sampled_from(["a", "b", "a_b", "B", "c1"])
SCALARS = st.none() | st.booleans() | st.integers(-9, 9) | st.text("aZ -#:,'\"\t1é", max_size=4)


def containers(values):
    maps = st.dictionaries(KEYS | st.just("$$x"), values, max_size=3)
    return maps | st.lists(SCALARS | st.dictionaries(KEYS, values, max_size=1), max_size=3)


@settings(max_examples=60)
@given(
    st.dictionaries(KEYS, st.recursive(SCALARS, containers, max_leaves=6), max_size=3),
    st.sampled_from([None, True, False]),
)
def test_any_tree(tree, flow):
    assert_as_petsc("a.json", json.dumps(tree, indent="\t"))
    twice = {"$$": tree, "again": tree, "merged": {"MERGE": [tree], "a": 0}}
    text = yaml.safe_dump(twice, default_flow_style=flow, sort_keys=False)
    assert_as_petsc("a.yaml", text.replace("MERGE", "<<"))


@pytest.mark.parametrize(
    "text",
    ["a: &a {b: *a}", "$$: !include a.yaml", "[" * 5000, "$$: !include [x]", 'a: "\\0"', "a: *b"],
    ids=range(6),
)
def test_endless_or_broken_yaml_is_refused(text):
    Path("a.yaml").write_text(text)
    with pytest.raises(po.InputError, match=r"a\.yaml"):
        parse_options(["-options_file", "a.yaml"])


def test_a_list_of_maps_runs_without_a_warning(command):
    Path("a.yaml").write_text("gauge:\n- type: unit\nlattice:\n- dims: [2, 2, 2, 2]")
    run = command("gauge", "-options_file", "a.yaml")
    assert (run.report["lattice_dims"], run.report["plaquette"], run.err) == ([2] * 4, 1, "")

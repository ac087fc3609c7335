"""Builds the compiled loops and names the licence; everything else is in pyproject.toml."""

from setuptools import Extension, setup

FOLDER = "petsc_overlap/stencil"
# No -march: each instruction set is compiled by function attribute and chosen at run time.
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-Wno-psabi"]


def module(name, source, header):
    return Extension(
        f"petsc_overlap.stencil.{name}",
        sources=[f"{FOLDER}/{source}"],
        depends=[f"{FOLDER}/{each}" for each in ("bindings.hpp", "loops.hpp", header)],
        extra_compile_args=FLAGS,
        language="c++",
    )


modules = [
    module("_loops", "module.cpp", "links.hpp"),
    module("_algebra", "algebra.cpp", "algebra.hpp"),
]

# No way to state the licence in pyproject.toml suits both Debian 12's setuptools and the newest.
setup(ext_modules=modules, license="BSD-2-Clause")

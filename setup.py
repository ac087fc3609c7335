"""Builds the compiled kernel and names the licence; everything else is in pyproject.toml."""

from setuptools import Extension, setup

kernel = Extension(
    "petsc_overlap.stencil._loops",
    sources=["petsc_overlap/stencil/module.cpp"],
    depends=["petsc_overlap/stencil/loops.hpp", "petsc_overlap/stencil/links.hpp"],
    # No -march: each instruction set is compiled by function attribute and chosen at run time.
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-Wno-psabi"],
    language="c++",
)

# No way to state the licence in pyproject.toml suits both Debian 12's setuptools and the newest.
setup(ext_modules=[kernel], license="BSD-2-Clause")

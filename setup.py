"""Builds the compiled kernel; everything else is in pyproject.toml."""

from setuptools import Extension, setup

kernel = Extension(
    "petsc_overlap.kernel._loops",
    sources=["petsc_overlap/kernel/module.cpp"],
    depends=["petsc_overlap/kernel/loops.hpp", "petsc_overlap/kernel/links.hpp"],
    # No -march: each instruction set is compiled by function attribute and chosen at run time.
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-Wno-psabi"],
    language="c++",
)

setup(ext_modules=[kernel])

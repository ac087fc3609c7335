"""The kernel's tests with other compilers, and on an emulated ARM. It needs micromamba."""

import shutil
import subprocess
import sys

import pytest
from launch import ENVIRONMENT, ROOT

pytestmark = pytest.mark.cluster

KERNEL_TESTS = ["tests/kernel/test_kernel.py", "tests/operators/test_clover.py"]
ARM_PACKAGES = ["python=3.12", "petsc=*=complex*", "petsc4py", "slepc4py", "mpi4py", "mpich"]
ARM_PACKAGES += ["scipy", "h5py", "pyyaml", "pytest", "pytest-xdist", "hypothesis", "setuptools"]


def run(*line, cwd=None, **variables):
    environment = ENVIRONMENT | {"PYTHONPATH": str(cwd or "")} | variables
    done = subprocess.run(list(map(str, line)), cwd=cwd, env=environment, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()[-4000:]
    return done.stdout.decode()


def from_conda_forge(prefix, *packages):
    run(
        "micromamba",
        "create",
        "-y",
        "-p",
        prefix,
        "--override-channels",
        "-c",
        "conda-forge",
        *packages,
    )
    return prefix


@pytest.fixture
def checkout(tmp_path):
    """A copy of the project without its compiled kernel."""
    ignored = shutil.ignore_patterns(".*", "*.so", "build", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored)


def build(checkout, compiler, **variables):
    """The path of the compiled kernel."""
    tools = dict.fromkeys(("CC", "CXX"), compiler)
    tools |= dict.fromkeys(("LDSHARED", "LDCXXSHARED"), f"{compiler} -shared")
    run(sys.executable, "setup.py", "build_ext", "--inplace", cwd=checkout, **tools, **variables)
    return next(checkout.glob("petsc_overlap/kernel/*.so"))


def passes_the_tests(checkout, *python, options=(), **variables):
    where = "from petsc_overlap.kernel import _loops; print(_loops.__file__)"
    assert run(*python, "-c", where, cwd=checkout, **variables).startswith(str(checkout))
    line = *python, "-m", "pytest", "-q", "-n", 0, *KERNEL_TESTS, *options
    return " passed" in run(*line, cwd=checkout, **variables)


def test_clang(checkout):
    assert b"clang version" in build(checkout, "clang++").read_bytes()
    assert passes_the_tests(checkout, sys.executable)


def test_gcc_9(checkout, tmp_path):
    prefix = from_conda_forge(tmp_path / "gcc", "gxx_linux-64=9")
    compiler = str(prefix / "bin/x86_64-conda-linux-gnu-g++")
    # Debian's pyconfig.h lies outside this compiler's own system folders.
    library = build(checkout, compiler, CPPFLAGS="-idirafter /usr/include")
    assert b") 9." in library.read_bytes()
    assert passes_the_tests(checkout, sys.executable)


def test_arm_with_neon(checkout, tmp_path):
    prefix = from_conda_forge(tmp_path / "arm", "--platform", "linux-aarch64", *ARM_PACKAGES)
    flags = "-std=c++17", "-O3", "-ffp-contract=fast", "-Wno-psabi", "-shared", "-fPIC"
    kernel = checkout / "petsc_overlap/kernel"
    include, library = f"-I{prefix}/include/python3.12", kernel / "_loops.so"
    run("aarch64-linux-gnu-g++", *flags, include, kernel / "module.cpp", "-o", library)
    code = run("aarch64-linux-gnu-objdump", "-d", library).splitlines()
    for lanes in ".4s", ".2d":
        assert sum("fmla\tv" in line and lanes in line for line in code) > 500
    emulated = "qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", prefix / "bin/python"
    variables = {"PETSC_DIR": str(prefix), "SLEPC_DIR": str(prefix), "UCX_TLS": "self,sm"}
    # Starting further ranks would need the emulator to be registered with the kernel.
    assert passes_the_tests(checkout, *emulated, options=["-k", "not ranks"], **variables)

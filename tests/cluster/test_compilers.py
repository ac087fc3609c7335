"""The kernel's tests with other compilers, and on an emulated ARM. GCC 9 needs micromamba."""

import shutil
import subprocess
import sys

import pytest
from launch import ENVIRONMENT, ROOT

pytestmark = pytest.mark.cluster

KERNEL_TESTS = ["tests/stencil/test_kernel.py", "tests/operators/test_clover.py"]
KERNEL_TESTS += ["tests/stencil/test_algebra.py", "tests/operators/test_wilson_derivative.py"]
ARM_PACKAGES = "petsc4py-complex slepc4py-complex mpi4py scipy h5py yaml pytest hypothesis"


def run(*line, cwd=None, **variables):
    environment = ENVIRONMENT | {"PYTHONPATH": str(cwd or "")} | variables
    done = subprocess.run(list(map(str, line)), cwd=cwd, env=environment, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()[-4000:]
    return done.stdout.decode()


def debian_for_arm(folder):
    """A tree of Debian's ARM packages, unpacked without touching the system's own."""
    for part in "state/lists/partial", "cache/archives/partial":
        (folder / part).mkdir(parents=True)
    (folder / "status").touch()
    settings = {"Dir::State": folder / "state", "Dir::State::status": folder / "status"}
    settings |= {"Dir::Cache": folder / "cache", "APT::Architecture": "arm64"}
    settings |= {"APT::Architectures": "arm64"}
    apt = "apt-get", "-y", *(f"-o{name}={value}" for name, value in settings.items())
    run(*apt, "update")
    packages = "libpython3-dev", *(f"python3-{name}" for name in ARM_PACKAGES.split())
    run(*apt, "install", "--download-only", "--no-install-recommends", *packages)
    for package in folder.glob("cache/archives/*.deb"):
        run("dpkg-deb", "--extract", package, folder / "root")
    return folder / "root"


@pytest.fixture
def checkout(tmp_path):
    """A copy of the project without its compiled kernel."""
    ignored = shutil.ignore_patterns(".*", "*.so", "build", "__pycache__")
    copy = shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored)
    (copy / "petsc_overlap/options").symlink_to("../options")  # where an installation has them
    return copy


def build(checkout, compiler, **variables):
    """The path of the compiled kernel."""
    tools = dict.fromkeys(("CC", "CXX"), compiler)
    tools |= dict.fromkeys(("LDSHARED", "LDCXXSHARED"), f"{compiler} -shared")
    run(sys.executable, "setup.py", "build_ext", "--inplace", cwd=checkout, **tools, **variables)
    return next(checkout.glob("petsc_overlap/stencil/_loops*.so"))


def passes_the_tests(checkout, *python, options=(), **variables):
    where = "from petsc_overlap.stencil import _loops; print(_loops.__file__)"
    assert run(*python, "-c", where, cwd=checkout, **variables).startswith(str(checkout))
    line = *python, "-m", "pytest", "-q", "-o", "addopts=", *KERNEL_TESTS, *options
    return " passed" in run(*line, cwd=checkout, **variables)


def test_clang(checkout):
    assert b"clang version" in build(checkout, "clang++").read_bytes()
    assert passes_the_tests(checkout, sys.executable)


def test_gcc_9(checkout, tmp_path):
    prefix, channel = tmp_path / "gcc", ("--override-channels", "-c", "conda-forge")
    run("micromamba", "create", "-y", "-p", prefix, *channel, "gxx_linux-64=9")
    compiler = str(prefix / "bin/x86_64-conda-linux-gnu-g++")
    # Debian's pyconfig.h lies outside this compiler's own system folders.
    library = build(checkout, compiler, CPPFLAGS="-idirafter /usr/include")
    assert b") 9." in library.read_bytes()
    assert passes_the_tests(checkout, sys.executable)


def test_arm_with_neon(checkout, tmp_path):
    root, kernel = debian_for_arm(tmp_path / "arm"), checkout / "petsc_overlap/stencil"
    python, library = next(root.glob("usr/bin/python3.*[0-9]")), kernel / "_loops.so"
    flags = "-std=c++17", "-O3", "-ffp-contract=fast", "-Wno-psabi", "-shared", "-fPIC"
    flags += f"-I{root}/usr/include/{python.name}", "-idirafter", root / "usr/include"
    for source, built in ("module.cpp", library), ("algebra.cpp", kernel / "_algebra.so"):
        run("aarch64-linux-gnu-g++", *flags, kernel / source, "-o", built)
    code = run("aarch64-linux-gnu-objdump", "-d", library).splitlines()
    for lanes in ".4s", ".2d":
        assert sum("fmla\tv" in line and lanes in line for line in code) > 200
    # Unpacking does not make the links by which Debian chooses among builds.
    builds = root.glob("usr/lib/*dir/*[0-9]/*-complex/lib/python3/dist-packages")
    libraries = (root / "usr/lib/aarch64-linux-gnu" / name for name in ("", "blas", "lapack"))
    emulator = "qemu-aarch64", "-L", root, "-E", f"LD_LIBRARY_PATH={':'.join(map(str, libraries))}"
    variables = {
        "PYTHONPATH": ":".join(map(str, [checkout, *builds])),
        "OMPI_MCA_ess_singleton_isolated": "1",
        "OMPI_MCA_btl": "self",
    }
    # Starting further ranks would need the emulator to be registered with the kernel.
    assert passes_the_tests(checkout, *emulator, python, options=["-k", "not ranks"], **variables)

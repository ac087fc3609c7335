# Sourced by ./run, with $root and $env set. Makes the environment in two stages, and marks
# each only when it is whole, so that an interrupted stage is done again.

say() { echo "run: $*"; }
fail() { say "$*"; exit 2; }

is_ready() {
  local kernel=("$root"/petsc_overlap/stencil/_loops*.so) source
  local algebra=("$root"/petsc_overlap/stencil/_algebra*.so)
  [[ -x $env/bin/python && -e $env/.project && -e ${kernel[0]} && -e ${algebra[0]} ]] || return 1
  [[ $(<"$env/.project") == "$root" ]] || return 1
  for source in "$root"/{pyproject.toml,setup.py} "$root"/petsc_overlap/stencil/*.[ch]pp; do
    [[ $source -nt $env/.project ]] && return 1
  done
  return 0
}

logged() {
  "$@" >>"$log" 2>&1 && return
  tail -n 15 "$log"
  say "that step failed; $log has its whole output"
  return 1
}

# Installs those of the named Debian packages that are missing.
apt_install() {
  command -v apt-get >/dev/null || return 1
  local missing=() package sudo=()
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  say "installing with apt-get, about a minute: ${missing[*]}"
  if ((EUID != 0)); then
    sudo=(sudo)
    sudo -v 2>/dev/null || { say "that needs root, and sudo is not available"; return 1; }
  fi
  "${sudo[@]}" dpkg --configure -a >>"$log" 2>&1 || true # finishes an interrupted install
  "${sudo[@]}" apt-get update >>"$log" 2>&1 || true
  logged "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y --no-install-recommends "${missing[@]}"
}

# Prints the folders that hold this Python's petsc4py and slepc4py, if they suit us.
complex_petsc_folders() {
  "$1" - 2>/dev/null <<'PYTHON'
import os, site, sys
import numpy, petsc4py, slepc4py
from petsc4py import PETSc
from slepc4py import SLEPc
assert PETSc.ScalarType is numpy.complex128 and PETSc.Sys.getVersion() >= (3, 18)
assert sys.version_info >= (3, 10)
folders = [os.path.dirname(module.__path__[0]) for module in (petsc4py, slepc4py)]
if sys.prefix != sys.base_prefix:  # a new environment does not inherit another's packages
    folders += site.getsitepackages()
print(*folders, sep="\n")
PYTHON
}

clear_environment() {
  mkdir -p "$env"
  touch "$env/.made-by-run"
  find "$env/" -mindepth 1 ! -name .made-by-run -delete
}

site_packages() { "$env/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

new_environment() {
  clear_environment
  logged "$@" "$env"
}

# Makes the environment on top of the packages of Python $1.
adopt() {
  local folders
  folders=$(complex_petsc_folders "$1") || return 1
  say "using the complex petsc4py and slepc4py of $1"
  command -v c++ >/dev/null || apt_install g++ || true
  [[ $1 != /usr/bin/python3 ]] || apt_install python3-venv python3-dev || true
  new_environment "$1" -m venv --system-site-packages || return 1
  echo "$folders" >"$(site_packages)/petsc.pth"
}

from_existing() {
  local python
  python=$(command -v python3) && [[ $python != "$env"/* ]] && adopt "$python"
}

# Debian keeps each build, real or complex ($1), off the path in a folder named for its version.
debian_petsc_path() {
  local kind
  for kind in petsc slepc; do
    printf '%s\n' /usr/lib/${kind}dir/${kind}[0-9].*/*-"$1"/lib/python3/dist-packages |
      sort -V | tail -n 1
  done | paste -sd:
}

from_debian() {
  apt_install python3-{petsc4py,slepc4py}-complex python3-{mpi4py,numpy,scipy,h5py,matplotlib} \
    python3-venv python3-dev mpi-default-bin libopenblas0-pthread g++ || return 1
  PETSC_DIR= SLEPC_DIR= PYTHONPATH=$(debian_petsc_path complex) adopt /usr/bin/python3
}

# conda-forge's packages go into a folder of their own, and the environment is made on top.
from_conda() {
  local tool package packages=() prefix=$env/conda
  tool=$(type -P micromamba || type -P mamba || type -P conda) || return 1
  say "installing conda-forge's PETSc with ${tool##*/}, about a minute"
  clear_environment
  while read -r package; do
    packages+=("$package")
  done < <(sed -n '/^dependencies:/,$s/^  - //p' "$root/environment.yml")
  command -v c++ >/dev/null || packages+=(cxx-compiler)
  logged "$tool" create -y -p "$prefix" --override-channels -c conda-forge "${packages[@]}" &&
    logged "$prefix/bin/python" -m venv --system-site-packages "$env" || return 1
  # Its own mpiexec must come before the system's, which may belong to another MPI.
  echo 'export PATH=$VIRTUAL_ENV/bin:$VIRTUAL_ENV/conda/bin:$PATH' >>"$env/bin/activate"
}

from_pypi() {
  command -v python3 >/dev/null || apt_install python3 || true
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null ||
    fail "building PETSc needs a python3 of version 3.10 or newer on the path"
  apt_install python3-venv python3-dev g++ make mpi-default-bin mpi-default-dev libopenblas-dev ||
    true
  command -v mpicc >/dev/null ||
    fail "building PETSc needs MPI (mpicc) and LAPACK; see docs/installing.md"
  say "building complex PETSc and SLEPc from PyPI: about 25 minutes on two cores"
  new_environment python3 -m venv || return 1
  # Without pip's isolation each is built once; without its cache no real-scalar wheel is reused.
  local pip=("$env/bin/python" -m pip install) package
  logged "${pip[@]}" --upgrade pip setuptools wheel cython numpy mpi4py patchelf || return 1
  for package in petsc petsc4py slepc slepc4py; do
    say "building $package"
    logged env -u PETSC_DIR -u PETSC_ARCH -u SLEPC_DIR PATH="$env/bin:$PATH" \
      PETSC_CONFIGURE_OPTIONS="--with-scalar-type=complex --with-fc=0 ${PETSC_CONFIGURE_OPTIONS:-}" \
      "${pip[@]}" --no-cache-dir --no-build-isolation "$package" || return 1
  done
}

find_petsc() {
  local source
  [[ -e $env/.made-by-run || -z $(ls -A "$env" 2>/dev/null) ]] ||
    fail "$env was not made by ./run and stays as it is; name a new folder in PETSC_OVERLAP_ENV"
  for source in ${PETSC_OVERLAP_PETSC:-existing debian conda pypi}; do
    [[ $source =~ ^(existing|debian|conda|pypi)$ ]] ||
      fail "PETSC_OVERLAP_PETSC must be existing, debian, conda or pypi, not '$source'"
    "from_$source" || continue
    cat >>"$env/bin/activate" <<'SHELL'

# One BLAS thread a rank; Open MPI may run as root, and with more ranks than cores.
export OPENBLAS_NUM_THREADS=${OPENBLAS_NUM_THREADS:-1} OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
SHELL
    echo "$env" >"$env/.petsc"
    return
  done
  fail "found no complex PETSc and SLEPc; see docs/installing.md"
}

# pyerrors brings a newer Matplotlib than Debian 12's, whose toolkits would still be found first.
prefer_own_toolkits() {
  local own
  own=$(site_packages)/mpl_toolkits
  [[ -d $own ]] || return 0
  "$env/bin/python" - "$own" >"$own.pth" <<'PYTHON'
import sys
module = "sys.modules.setdefault('mpl_toolkits', type(sys)('mpl_toolkits'))"
print(f"import sys; vars({module}).setdefault('__path__', []).insert(0, {sys.argv[1]!r})")
PYTHON
}

install_project() {
  say "compiling the kernel and installing the Python packages, about a minute"
  rm -f "$env/.project"
  # petsc4py was built against this NumPy, which pip must not replace.
  "$env/bin/python" -c 'import numpy; print("numpy==" + numpy.__version__)' >"$env/constraints.txt"
  local extras=dev,analysis
  if ! "$env/bin/python" -c 'import numpy, sys
sys.exit(numpy.lib.NumpyVersion(numpy.__version__) < "1.24.0")'; then
    say "pyerrors needs NumPy 1.24, so the command analyse will not work here"
    extras=dev
  fi
  (cd "$env" && source bin/activate &&
    logged python -m pip install -c constraints.txt -e "$root[$extras]") || exit 2
  prefer_own_toolkits
  echo "$root" >"$(site_packages)/checkout.pth" # mypy and editors do not follow pip's import hook
  "$env/bin/python" -m compileall -q "$root/petsc_overlap" >/dev/null || true # a faster first start
  echo "$root" >"$env/.project"
}

set_up() {
  log=$env.log
  mkdir -p "$(dirname "$env")"
  # Ranks or shells that start together wait for the first, where the file system has locks.
  exec 9>>"$log"
  flock 9 2>/dev/null || is_ready || say "there are no file locks here, so start no second ./run yet"
  is_ready && return
  say "setting up $env (once); details go to $log"
  [[ -x $env/bin/python && -e $env/.petsc && $(<"$env/.petsc") == "$env" ]] || find_petsc
  install_project
  say "ready"
}

# conda env create -f environment.yml && conda activate petsc-overlap && pip install .
# The kernel needs a C++ compiler: add cxx-compiler if the system has none.
name: petsc-overlap
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - petsc=*=complex*
  - petsc4py
  - slepc4py
  - mpi4py
  - numpy
  - scipy
  - h5py
  - matplotlib-base
  - pyyaml
  - threadpoolctl
  - pip

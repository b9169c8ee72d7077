# parspec's stack from conda-forge. docs/install.md has the commands.
name: parspec
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.11
  # For MPICH, write mpich in this line and in that of h5py.
  - openmpi
  - h5py * mpi_openmpi_*
  - mpi4py
  - petsc * real_*
  - petsc4py
  - slepc4py
  - numpy
  - libblas * *openblas
  - scipy
  - sympy
  - matplotlib-base
  - python-dateutil
  - threadpoolctl
  - tomli-w
  # For parspec's C kernels.
  - c-compiler
  - pip

# dolfinx and the libraries that dolfhjb needs, from conda-forge. make uses this file, and so can you:
#     conda env create -f environment.yml && conda activate dolfhjb && pip install .
name: dolfhjb
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx>=0.10,<0.12
  - petsc=*=real*
  - mpich
  - numpy
  - scipy
  - numba
  - matplotlib-base
  # From here and not from PyPI, so that they share dolfinx's HDF5.
  - h5py
  - netcdf4
  - pip

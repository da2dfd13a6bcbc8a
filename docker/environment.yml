# DOLFINx from conda-forge, for Linux and macOS. From the top of the checkout:
#   conda env create --file docker/environment.yml
#   conda activate fem-adjoint
#   pip install .
name: fem-adjoint
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - python-gmsh>=4.13
  - h5py
  - matplotlib-base>=3.8
  - meshio
  - openpyxl
  - pyproj
  - scipy
  - threadpoolctl
  - pip

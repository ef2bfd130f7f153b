# A recipe for conda-build, which builds the clone that it lies in:
#     conda build -c conda-forge packaging/conda
{% set project = load_file_data("pyproject.toml")["project"] %}

package:
  name: dolfhjb
  version: {{ project["version"] }}

source:
  path: ../..

build:
  number: 0
  skip: true  # [not linux or py < 310]
  script: {{ PYTHON }} -m pip install . --no-deps --no-build-isolation -vv

requirements:
  build:
    - {{ compiler("c") }}
    - {{ stdlib("c") }}
  host:
    - python
    - pip
    - setuptools >=77
  run:
    - python
    - fenics-dolfinx >=0.10,<0.12
    - petsc * real*
    - numpy >=1.24
    - scipy >=1.10
    - numba >=0.57
    - pykdtree >=1.3
    - matplotlib-base >=3.6
    - pillow >=9
    - meshio >=5.3.5
    - h5py >=3.7
    - netcdf4 >=1.6
    - threadpoolctl >=3.1
    - tqdm >=4.60

test:
  imports:
    - dolfhjb
  source_files:
    - scripts/check_dolfinx.py
  commands:
    - python scripts/check_dolfinx.py

about:
  summary: {{ project["description"] }}
  license: MIT
  license_file: LICENSE

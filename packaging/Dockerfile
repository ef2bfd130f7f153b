# dolfhjb on the FEniCS project's image of dolfinx. This file is untested. From the root of a clone:
#     docker build -f packaging/Dockerfile -t dolfhjb .
#     docker run --rm dolfhjb mpirun -n 2 python3 demos/test2_target.py
FROM dolfinx/dolfinx:stable

WORKDIR /opt/dolfhjb
COPY . .
RUN python3 -m pip install --no-cache-dir .

"""What VTK's own readers make of our files.

They run in a process of their own, which holds no second HDF5.
"""

import json

import dolfinx
import numpy as np
import pytest
from fields import FieldModel
from test_paraview import COMM, growing

import dolfhjb
from dolfhjb.fem import compat

pytestmark = pytest.mark.serial
PROBE = """
import json, sys
from pathlib import Path
from xml.etree import ElementTree
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkFiltersCore, vtkIOXdmf2, vtkIOXML

def value(path):
    if path.suffix == ".xdmf":
        reader = vtkIOXdmf2.vtkXdmfReader()
    else:
        last = [*ElementTree.parse(path).iter("DataSet")][-1].get("file")
        reader, path = vtkIOXML.vtkXMLPUnstructuredGridReader(), path.parent / last
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(2.0)
    points, target = vtkCommonCore.vtkPoints(), vtkCommonDataModel.vtkPolyData()
    points.InsertNextPoint(0.40625, 0.1875, 0.0)
    target.SetPoints(points)
    probe = vtkFiltersCore.vtkProbeFilter()
    probe.SetInputData(target)
    probe.SetSourceData(reader.GetOutputDataObject(0))
    probe.Update()
    return probe.GetOutput().GetPointData().GetArray("y").GetTuple1(0)

print(json.dumps([value(Path(name)) for name in sys.argv[1:]]))
"""


def test_fields_are_right_inside_cells_and_names_may_hold_dots(tmp_path, launch):
    mesh, expected = dolfinx.mesh.create_unit_square(COMM, 1, 1), []
    cases = {"run_s0.25.pvd": 3, "run_s0.75.pvd": 4, "run.s.xdmf": 1}
    for name, degree in cases.items():
        model = FieldModel(compat.function_space(mesh, ("Lagrange", degree)))
        field = dolfinx.fem.Function(model.V)
        field.interpolate(lambda x, k=degree: (x[0] + 2 * x[1]) ** k)
        dolfhjb.write_paraview(model, growing(model.state(field)), tmp_path / name)
        expected.append(2 * (0.40625 + 2 * 0.1875) ** degree)
    found = json.loads(launch("-c", PROBE, *(tmp_path / name for name in cases), ranks=None).stdout)
    assert found == pytest.approx(np.array(expected), rel=1e-3)

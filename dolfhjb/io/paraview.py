"""Write trajectories for ParaView through dolfinx's writers."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dolfinx
import dolfinx.io
import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.files import as_path
from dolfhjb._support.parallel import Comm, on_root, warn_once
from dolfhjb._support.progress import Progress
from dolfhjb.errors import FileError, InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import scalar_dofs
from dolfhjb.fem.interpolation import interpolate
from dolfhjb.fem.objects import Function, Mesh
from dolfhjb.io.fields import Part, function_at, parts_of, space_of
from dolfhjb.trajectory import Trajectory


def write_paraview(model: Any, run: Trajectory, path: Any, *, every: int = 1) -> None:
    """Write the states of a run as a time series for ParaView. Collective.

    The field is named ``y``, or ``y0``, ``y1``, ... if it has several parts.

    Parameters
    ----------
    model : FormModel or FractionalDiffusion
    run : Trajectory
    path : path
        A ``.pvd`` file keeps fields of any order, with one file for each rank and time beside it. An
        ``.xdmf`` file holds the values at the mesh's nodes, with one ``.h5`` file beside it.
    every : int
        Thins the times out. The last is always written.
    """
    if not (hasattr(model, "V") and hasattr(model, "function")):
        raise InputError(
            "write_paraview needs a finite element model. For an array model, use run.save(path)."
        )
    if not isinstance(run, Trajectory):
        raise InputError(f"run must be a result of dolfhjb.simulate, but is {run!r:.80}.")
    states = arguments.states("run", run.y, len(model.points))
    steps = [*range(0, len(states) - 1, arguments.count("every", every)), len(states) - 1]
    target = as_path(path)
    is_xdmf = target.suffix.lower() == ".xdmf"
    if not is_xdmf and target.suffix.lower() != ".pvd":
        raise InputError(f"path must end in .pvd or .xdmf, but is {str(target)!r}.")
    if is_xdmf and ":" in target.name:
        raise InputError(f"XDMF cannot refer to a file with a colon in its name. Rename {target.name!r}.")

    mesh = space_of(model).mesh
    fields = parts_of(model)
    outputs = _outputs(mesh, fields, is_xdmf)
    writer = dolfinx.io.XDMFFile if is_xdmf else dolfinx.io.VTKFile

    def write(file: Any) -> None:
        with file, Progress(mesh.comm, "writing", len(steps)) as bar:
            if is_xdmf:
                file.write_mesh(mesh)
            for step in steps:
                function = function_at(model, states[step], run, step)
                for field, output in zip(fields, outputs, strict=True):
                    _fill(output, field, function)
                for content in outputs if is_xdmf else [outputs]:
                    file.write_function(content, float(run.t[step]))
                bar.update()

    with _drafted(mesh.comm, target) as draft:
        # A VTKFile writes once more when it is destroyed, so it must be gone before the files move.
        # It names its pieces by all before the last dot of the stem.
        safe = (
            draft
            if is_xdmf
            else draft.with_name(target.stem.replace("%", "%25").replace(".", "%2E") + ".pvd")
        )
        write(writer(mesh.comm, str(safe), "w"))
        mesh.comm.barrier()
        on_root(mesh.comm, lambda: _as_one_series(draft) if is_xdmf else safe.replace(draft))


def _fill(output: Function, field: Part, source: Function) -> None:
    """Fill ``output`` with one part of ``source``, and with NaN off that part's submesh. Collective."""
    space = output.function_space
    part = field.of(source)
    if all(space.mesh.comm.allgather(field.cells.all())):
        interpolate(output, part)
    else:
        copies = dolfinx.fem.Function(space)
        copies.x.array[scalar_dofs(space)[field.cells]] = 1.0
        output.x.array[:] = 0.0
        output.interpolate(part, np.flatnonzero(field.cells).astype(np.int32))
        output.x.array[:] *= copies.x.array
        for function in (output, copies):
            compat.add_ghosts_to_owners(function)
        output.x.array[:] /= np.where(copies.x.array > 0, copies.x.array, np.nan)
    output.x.scatter_forward()


def _outputs(mesh: Mesh, fields: list[Part], on_nodes: bool) -> list[Function]:
    """A function for each part, all of one Lagrange element, as the writers demand."""
    degree = max(1, *(_degree(field.space) for field in fields))
    is_continuous = all(
        field.is_lumped or len(field.space.dofmap.dof_layout.entity_dofs(0, 0)) for field in fields
    )
    if on_nodes:
        mesh_degree = _degree(compat.function_space(mesh, mesh.ufl_domain().ufl_coordinate_element()))
        if degree > mesh_degree or not is_continuous:
            message = "XDMF holds values at the mesh's nodes only. Write a .pvd file to keep the whole field."
            warn_once(mesh.comm, message)
        degree, is_continuous = mesh_degree, True
    outputs = []
    for index, field in enumerate(fields):
        components = mesh.geometry.dim if field.shape else 0
        element = compat.equispaced_element(mesh.ufl_cell(), degree, components, not is_continuous)
        space = compat.function_space(mesh, element)
        outputs.append(dolfinx.fem.Function(space, name=f"y{index}" if len(fields) > 1 else "y"))
    return outputs


def _as_one_series(path: Path) -> None:
    """Join the series that dolfinx writes for each field into one, whose grids hold the mesh themselves.

    dolfinx's grids include the mesh's by reference, and VTK's older reader crashes on that.
    """
    tree = ElementTree.parse(path)
    (domain,) = tree.getroot()
    mesh, *fields = domain
    domain[:] = fields[:1]
    for grid, *others in zip(*fields, strict=True):
        own = [part for part in grid if part.tag in ("Time", "Attribute")]
        grid[:] = [*mesh, *own, *(part for other in others for part in other.findall("Attribute"))]
    tree.write(path, "utf-8", xml_declaration=True)


def _degree(space: Any) -> int:
    return space.element.basix_element.degree


@contextmanager
def _drafted(comm: Comm, target: Path) -> Iterator[Path]:
    """A path in a new folder, whose files move beside ``target`` once all are written.

    Making the folder also tries the place: dolfinx's writers may fail on one rank alone, or silently.
    """

    def make_folder() -> Path:
        target.parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".draft", dir=target.parent))

    def publish() -> None:
        for file in sorted(folder.iterdir(), key=lambda file: file.name == target.name):
            file.replace(target.with_name(file.name))

    try:
        folder = on_root(comm, make_folder)
        try:
            yield folder / target.name
            comm.barrier()
            on_root(comm, publish)
        finally:
            if comm.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise FileError(f"Cannot write {target}: {error.strerror or error}. Choose another path.") from error
    comm.barrier()

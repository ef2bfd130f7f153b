import sys
import xml.etree.ElementTree as ElementTree

import dolfinx
import matplotlib
import matplotlib.image
import numpy as np
import pytest
from fields import SPACES, FieldModel, field_model
from mpi4py import MPI
from problems import Linear

import dolfhjb
from dolfhjb.fem import compat
from dolfhjb.trajectory import Trajectory

COMM = MPI.COMM_WORLD
TIMES = np.linspace(0.0, 2.0, 9)


def trajectory(y=None, controls=2):
    y = np.column_stack([np.cos(TIMES), np.sin(TIMES)]) if y is None else y
    u = TIMES[:-1, None] + np.arange(controls)
    return Trajectory(TIMES, y, u, TIMES**2, _comm=COMM)


def test_controls_are_steps_with_a_panel_each():
    runs = {"two": trajectory(), "one": trajectory(controls=1)}
    first, second = dolfhjb.plot_controls(runs).axes
    assert first.lines[1].get_drawstyle() == "steps-post"
    np.testing.assert_array_equal(second.lines[0].get_xydata()[:-1].T, [TIMES[:-1], TIMES[:-1] + 1])
    assert np.isnan(second.lines[1].get_ydata()).all()


@pytest.mark.parametrize("dimension", [0, 1, 2])
def test_states_that_are_compared_share_a_colour_scale(dimension):
    model, state = Linear(), np.ones(12)
    if dimension:
        create = dolfinx.mesh.create_unit_interval if dimension == 1 else dolfinx.mesh.create_unit_square
        model = FieldModel(compat.function_space(create(COMM, *[4] * dimension), ("Lagrange", 1)))
        state = np.ones(len(model.points))
    runs = {"small": trajectory(np.outer(TIMES, state)), "large": trajectory(np.outer(3 * TIMES, state))}
    panels = dolfhjb.plot_state(model, runs).axes[:-1]
    assert len(panels) == (8 if dimension == 2 else 2)
    assert [panel.collections[0].get_clim() for panel in panels] == [pytest.approx((0, 6))] * len(panels)
    with pytest.raises(dolfhjb.InputError, match="Pass t="):
        dolfhjb.plot_state(model, runs | {"bare": runs["small"].y})


def test_costs_show_their_totals(shared_path):
    (panel,) = dolfhjb.plot_costs(trajectory(), shared_path / "new folder" / "costs.PNG", log=True).axes
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), TIMES**2)
    assert panel.get_legend().get_texts()[0].get_text() == "total: 4"
    (written,) = (shared_path / "new folder").iterdir()
    assert matplotlib.image.imread(written).std() > 0


@pytest.mark.serial
def test_labels_stay_text(tmp_path):
    texts = ["_hidden", r"$5 to $\undefined", "a < b & c"]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        dolfhjb.plot_controls({texts[0]: trajectory()}, tmp_path / "u.svg", labels=texts[1:], title="$x^$")
    assert {*texts, "$x^$"} <= set(ElementTree.parse(tmp_path / "u.svg").getroot().itertext())


def test_array_models_are_curves_or_colours():
    model = dolfhjb.ControlledModel()
    np.testing.assert_array_equal(
        dolfhjb.plot_state(model, trajectory()).axes[0].lines[1].get_ydata(), np.sin(TIMES)
    )
    many = np.outer(TIMES, np.arange(30))
    drawn = dolfhjb.plot_state(model, many).axes[0].collections[0].get_array()
    np.testing.assert_array_equal(drawn.ravel(), many.ravel())


@pytest.mark.parametrize("cells", [2, 12])
def test_line_field_over_space_and_time(cells):
    model, y, (exact,) = field_model(dolfinx.mesh.create_interval(COMM, cells, [-1.0, 1.0]), "P2")
    (image,) = dolfhjb.plot_state(model, trajectory(np.outer(TIMES, y))).axes[0].collections
    x, t = image.get_coordinates().reshape(-1, 2).T
    assert (x.min(), x.max(), t.max()) == (-1.0, 1.0, 2.0)
    np.testing.assert_allclose(image.get_array().ravel(), t * exact([x, 0 * x]), atol=1e-12)


def test_separate_intervals_are_not_joined():
    cells, points = np.array([[3, 2], [0, 1]]), np.array([[0.0], [1.0], [2.0], [3.0]])
    rows = slice(None if COMM.rank == 0 else 0)
    model, y, _ = field_model(compat.create_mesh(COMM, cells[rows], points[rows]), "P1")
    lines = dolfhjb.plot_state(model, y).axes[0].lines
    assert [list(line.get_xdata()) for line in lines] == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("space", "cell"), [*((space, "triangle") for space in SPACES), ("P2", "quadrilateral")]
)
def test_plane_field_snapshots(space, cell):
    mesh = dolfinx.mesh.create_unit_square(COMM, 3, 2, getattr(dolfinx.mesh.CellType, cell))
    model, y, components = field_model(mesh, space)
    figure = dolfhjb.plot_state(model, np.outer(TIMES, y), t=TIMES, snapshots=[0.52, 2], show="components")
    assert [panel.get_title() for panel in figure.axes[:2]] == ["t = 0.5", "t = 2"]
    assert len(figure.axes) == 3 * len(components)
    for panel, exact in zip(figure.axes[1::2], components, strict=False):
        (image,) = panel.collections
        triangles = image._triangulation
        np.testing.assert_allclose(image.get_array(), 2 * exact([triangles.x, triangles.y]), atol=1e-12)
        corners = np.column_stack([triangles.x, triangles.y])[triangles.triangles]
        assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(2.0)


def test_refusals(shared_path):
    model, y, _ = field_model(dolfinx.mesh.create_unit_square(COMM, 2, 2), "P1")
    solid = FieldModel(compat.function_space(dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2), ("Lagrange", 1)))
    run = trajectory(np.outer(TIMES, y))
    for call, cause in [
        (lambda: dolfhjb.plot_state(run, model), "model must be"),
        (lambda: dolfhjb.plot_state(model, trajectory()), "2 entries per state"),
        (lambda: dolfhjb.plot_state(model, run.y, t=[0, 1]), "t has 2 entries"),
        (lambda: dolfhjb.plot_state(model, run, snapshots=[3.0]), "from 0 to 2"),
        (lambda: dolfhjb.plot_state(model, run, snapshots=0.5), "list of times"),
        (lambda: dolfhjb.plot_state(model, run, labels=["a", "b"]), "1 components"),
        (lambda: dolfhjb.plot_state(solid, np.zeros(27)), "write_paraview"),
        (lambda: dolfhjb.plot_controls({}), "dict"),
        (lambda: dolfhjb.plot_costs(run, shared_path / "costs.doc"), r"\.png"),
        (lambda: dolfhjb.plot_costs(run, f"{sys.executable}/costs.png"), "Cannot write"),
    ]:
        with pytest.raises(dolfhjb.DolfhjbError, match=cause):
            call()
    assert not list(shared_path.iterdir())


def test_needs_neither_dolfinx_nor_pyplot(launch, tmp_path):
    script = """
import sys
sys.modules["dolfinx"] = sys.modules["mpi4py"] = None
import dolfhjb
dolfhjb.plot_state(dolfhjb.ControlledModel(), [[0, 1], [2, 3]], "y.pdf")
assert "matplotlib.pyplot" not in sys.modules
"""
    launch("-c", script, ranks=None, cwd=tmp_path)
    assert (tmp_path / "y.pdf").read_bytes().startswith(b"%PDF")

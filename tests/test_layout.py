"""Imports run one way, and few names are public."""

import ast
import graphlib
import sys
from pathlib import Path

import folders
import pytest

import dolfhjb

pytestmark = pytest.mark.serial

PACKAGE = Path(dolfhjb.__file__).parent
# A layer may import those before it, and within itself.
LAYERS = [
    {"errors", "_support"},
    {"trajectory", "kernels"},
    *(
        {name}
        for name in [
            "fem",
            "fractional",
            "dynamics",
            "discrete",
            "systems",
            "ddp",
            "reduction",
            "models",
            "runtime",
            "verification",
            "hjb",
            "io",
            "evaluation",
        ]
    ),
    {"__init__"},
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")
}
IMPORTS = {module: set(imports(path)) for module, path in FILES.items()}


def layer(module):
    return next(i for i, names in enumerate(LAYERS) if module.split(".")[1] in names)


def reached(module):
    return IMPORTS.get(module, set()).union(*map(reached, IMPORTS.get(module, ())))


def test_imports_run_one_way():
    graphlib.TopologicalSorter(IMPORTS).prepare()  # raises on a cycle
    ours = [
        (module, name) for module, names in IMPORTS.items() for name in names if name.startswith("dolfhjb.")
    ]
    assert [(module, name) for module, name in ours if layer(name) > layer(module)] == []


def test_array_models_are_solved_without_dolfinx_petsc_numba_or_matplotlib(launch):
    script = """
import sys, dolfhjb, problems
model, x = problems.heat(30, discount=1.0)
dolfhjb.assess(model, dolfhjb.solve(model, x, dt=0.1, horizon=1), x)
print(*{"dolfinx", "ufl", "petsc4py", "numba", "matplotlib"} & set(sys.modules), end="")
"""
    assert launch("-c", script, ranks=None, cwd=folders.SUPPORT).stdout == ""


def test_the_verdict_knows_nothing_of_the_solver():
    used = set().union(*(reached(module) for module in FILES if module.startswith("dolfhjb.verification.")))
    assert not [name for name in used if name.startswith(("dolfhjb.hjb", "dolfhjb.reduction", "dolfhjb.ddp"))]


def test_the_runtime_needs_numpy_and_scipy_alone():
    used = set().union(*(reached(module) for module in FILES if module.startswith("dolfhjb.runtime.")))
    assert {name.split(".")[0] for name in used} - sys.stdlib_module_names == {"dolfhjb", "numpy", "scipy"}


def test_dolfinx_is_met_in_fem_and_io_alone():
    users = {
        module for module, names in IMPORTS.items() if any(name.split(".")[0] == "dolfinx" for name in names)
    }
    assert {module.split(".")[1] for module in users} == {"fem", "io"}


def test_every_public_name_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert [
        name for name in dolfhjb.__all__ if f"`{name}" not in manual or not getattr(dolfhjb, name).__doc__
    ] == []

"""Gives dolfinx 0.5 the name ``fem.functionspace``, which the manual and the demos use.

conftest.py imports this module, and puts its folder on the path of launched scripts, where Python imports it
at start-up. It waits until ``dolfinx.fem`` is imported, as some scripts must run without dolfinx.
"""

import sys
from importlib.machinery import PathFinder


def supply_functionspace(fem):
    def functionspace(mesh, element):
        if isinstance(element, tuple) and len(element) == 3:
            family, degree, (components,) = element
            return fem.VectorFunctionSpace(mesh, (family, degree), dim=components)
        return fem.FunctionSpace(mesh, element)

    def missing_attribute(name):
        # The package itself must meet dolfinx as it is, or the tests would hide its faults on 0.5.
        asker = sys._getframe(1).f_globals.get("__name__", "")
        if name == "functionspace" and not asker.startswith("dolfhjb"):
            return functionspace
        raise AttributeError(f"module 'dolfinx.fem' has no attribute {name!r}")

    if not hasattr(fem, "functionspace"):
        fem.__getattr__ = missing_attribute


class FemFinder:
    """Finds ``dolfinx.fem`` as Python would, and supplies the name once the module has run."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name != "dolfinx.fem":
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_supply(module):
            execute(module)
            supply_functionspace(module)

        spec.loader.exec_module = execute_and_supply
        return spec


if "dolfinx.fem" in sys.modules:
    supply_functionspace(sys.modules["dolfinx.fem"])
else:
    sys.meta_path.insert(0, FemFinder)

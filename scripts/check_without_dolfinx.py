"""Run where dolfinx is not installed: an array model must work, and the rest must say how to get dolfinx."""

import importlib.util
import math
import sys
from importlib.resources import files

import dolfhjb


class Integrator(dolfhjb.ControlledModel):
    """The value of y' = u under the cost y^2 + u^2 is y^2."""

    controls = dolfhjb.Box(-2.0, 2.0)
    discount = 0.0

    def rhs(self, y, u, t):
        return u

    def running_cost(self, y, u, t):
        return y[:, 0] ** 2 + u[:, 0] ** 2


assert importlib.util.find_spec("dolfinx") is None
assert files("dolfhjb").joinpath("py.typed").is_file()
model = Integrator()
controller = dolfhjb.solve(model, [[1.0]], dt=0.05, horizon=8.0)
run = dolfhjb.simulate(model, controller, [1.0], horizon=8.0)
assert math.isclose(run.cost, 1.0, rel_tol=0.01), run.cost
assert "numba" not in sys.modules
assert controller.export_c("firmware") > 0
dolfhjb.plot_state(model, run, "state.png")
try:
    dolfhjb.read_mesh("disc.msh")
except dolfhjb.DolfhjbError as error:
    assert "dolfhjb[binary]" in str(error), error
else:
    sys.exit("read_mesh did not ask for dolfinx")

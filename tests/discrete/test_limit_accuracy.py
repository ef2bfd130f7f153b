"""Near a limit, the implicit scheme's steps are as accurate as the limit's tolerance."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import dolfhjb

pytestmark = pytest.mark.serial

CELLS, DT, TOLERANCE = 400, 0.05, 2e-4


class Rod(dolfhjb.ControlledModel):
    """Finite volumes for a rod that is heated through one end, and has too many cells for exact steps."""

    controls = dolfhjb.Box(0.0, 1.0)
    discount = 1.0

    def __init__(self, reaction):
        self.reaction = reaction
        differences = scipy.sparse.diags([-1.0, 1.0], [0, 1], (CELLS - 1, CELLS)) * CELLS
        self.laplacian = -(differences.T @ differences).toarray()

    def rhs(self, y, u, t):
        return y @ self.laplacian + CELLS * u * np.eye(1, CELLS) - self.reaction * y**2

    def running_cost(self, y, u, t):
        return (y**2).mean(axis=1)


@pytest.mark.parametrize("reaction", [0.0, 3.0])
@pytest.mark.parametrize("side", ["upper", "lower"])
def test_the_step_after_a_jump_of_the_control_resolves_a_hot_spot_on_its_limit(reaction, side):
    plain = Rod(reaction)
    exact = scipy.integrate.solve_ivp(
        lambda t, y: plain.rhs(y[None], np.ones((1, 1)), t)[0],
        (0, DT),
        np.zeros(CELLS),
        "BDF",
        jac=lambda t, y: scipy.sparse.csc_matrix(plain.laplacian - np.diag(2 * reaction * y)),
        rtol=1e-8,
        atol=1e-10,
    ).y[0, -1]

    class Limited(Rod):
        @dolfhjb.limit(**{side: exact}, tolerance=TOLERANCE)
        def hot_end(self, y, u, t):
            return y[:, 0]

    def error(model):
        return abs(dolfhjb.simulate(model, lambda y, t: 1.0, np.zeros(CELLS), DT, dt=DT).y[-1, 0] - exact)

    assert error(Limited(reaction)) < TOLERANCE / 3 < error(plain)

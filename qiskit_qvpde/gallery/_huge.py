"""Cases on grids too large for any array, which a matrix-product ansatz holds."""

from __future__ import annotations

from itertools import combinations
from math import pi

import qiskit_qvpde as qv

from ._case import Case, ClosedForm, MakeCase, recipe


@recipe("shock", "A thin shock of Burgers' equation, on a billion points")
def shock(case: MakeCase) -> Case:
    """The run ends when the shock is steepest. The Cole-Hopf transform gives its slope."""
    grid = qv.Grid(x=qv.Axis(-1, 1, 30))
    problem = qv.PDEProblem("u_t = 0.01/pi*u_xx - u*u_x", grid, "-sin(pi*x)", (0, 1.6037 / pi))
    return case(
        problem,
        qv.library.MatrixProductAnsatz(30, 8),
        num_timesteps=100,
        scheme="crank_nicolson",
        _closed_form=ClosedForm("u_x", {"x": 0}, -152.00516),
    )


@recipe("digital-put", "A digital put on four correlated assets, on 28 qubits")
def digital_put(case: MakeCase) -> Case:
    """It pays 1 if every asset ends below its strike. Each axis is log(price/strike).

    At the money its value is exp(-rT) times a four-dimensional normal distribution function.
    """
    assets = "wxyz"
    drift = " + ".join(f"V_{a}" for a in assets)
    mixed = " + ".join(f"V_{a}{b}" for a, b in combinations(assets, 2))
    equation = f"V_t = r*V - (r - s**2/2)*({drift}) - s**2*(laplace(V)/2 + rho*({mixed}))"
    grid = qv.Grid(**dict.fromkeys(assets, qv.Axis(-1, 1, 7, (qv.Neumann(0), qv.Dirichlet(0)))))
    payoff = "*".join(f"Heaviside(-{a})" for a in assets)
    problem = qv.PDEProblem(equation, grid, payoff, (1, 0), {"r": 0.05, "s": 0.2, "rho": 0.4})
    return case(
        problem,
        qv.library.MatrixProductAnsatz((7, 7, 7, 7), 32),
        num_timesteps=20,
        scheme="backward_euler",
        _closed_form=ClosedForm("V", dict.fromkeys(assets, 0), 0.120544),
    )


RECIPES = (shock, digital_put)

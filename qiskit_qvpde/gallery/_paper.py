"""The four cases of Sarma et al., arXiv:2311.01531, at the paper's settings."""

from __future__ import annotations

from math import log, pi
from typing import Any

import qiskit_qvpde as qv

from ._case import Case, MakeCase, recipe

MARKET = {"r": 0.3, "s0": 0.2, "K": 50, "T": 3}


def log_price(num_qubits: int, boundary: Any = None) -> qv.Axis:
    """Return the axis x = log S, 1/135 < S < 135. A put is flat on its left and 0 on its right."""
    return qv.Axis(-log(135), log(135), num_qubits, boundary or (qv.Neumann(0), qv.Dirichlet(0)))


@recipe("kpz", "Kardar-Parisi-Zhang surface growth, from the paper")
def kpz(case: MakeCase) -> Case:
    """A Gaussian bump spreads and grows."""
    grid = qv.Grid(x=qv.Axis(-2.5, 2.5, 5))
    problem = qv.PDEProblem("f_t = 0.5*f_xx + 0.5*f_x**2", grid, "exp(-x**2)", (0, 4))
    ansatz = qv.library.RealZGRQFT(5, 3)
    return case(problem, ansatz, num_timesteps=200, scheme="forward_euler", paper_error=0.00415)


@recipe("buckmaster", "Buckmaster's thin viscous film, from the paper")
def buckmaster(case: MakeCase) -> Case:
    """A film drifts and levels out, under terms that are all nonlinear."""
    grid = qv.Grid(x=qv.Axis(-pi, pi, 5))
    equation = "f_t = diff(f**4, x, 2) + diff(f**3, x)"
    problem = qv.PDEProblem(equation, grid, "(2 - sin(x))/3", (0, 2))
    ansatz = qv.library.RealZGRQFT(5, 3)
    return case(problem, ansatz, num_timesteps=250, scheme="forward_euler", paper_error=0.0654)


@recipe("black-scholes", "A put with Barles-Soner nonlinear volatility, from the paper")
def black_scholes(case: MakeCase) -> Case:
    """Transaction costs make the volatility depend on the option's curvature, chi."""

    def put(x: qv.Axis) -> qv.PDEProblem:
        equations = [
            "chi = V_xx - V_x",
            "V_t = r*V - r*V_x + s0**2/2 * (1 + exp(r*(T - t)) * a**2 * chi) * (V_x - V_xx)",
        ]
        constants = MARKET | {"a": 0.1}
        return qv.PDEProblem(equations, qv.Grid(x=x), "max(K - exp(x), 0)", (3, 0), constants)

    return case(
        put(log_price(7, "mirror")),
        {"V": qv.library.RealZGRQFT(8, 6), "chi": qv.library.UniversalLayeredAnsatz(8, 6)},
        num_timesteps=10,
        scheme="backward_euler",
        paper_error=0.0236,
        _reference_problem=put(log_price(7)),
    )


@recipe("black-scholes-2d", "A put on two assets, on 12 qubits, from the paper")
def black_scholes_2d(case: MakeCase) -> Case:
    """A linear equation in two uncorrelated log-prices."""

    def put(axis: qv.Axis) -> qv.PDEProblem:
        equation = "V_t = r*V + (s0**2/2 - r)*(V_x + V_y) - s0**2/2*(V_xx + V_yy)"
        payoff = "max(K - exp(x) - exp(y), 0)"
        return qv.PDEProblem(equation, qv.Grid(x=axis, y=axis), payoff, (3, 0), MARKET)

    return case(
        put(log_price(5, "mirror")),
        qv.library.ZGRQFT((6, 6), (3, 3)),
        num_timesteps=10,
        scheme="backward_euler",
        paper_error=0.026,
        # The paper's 16 x 16 Fourier modes miss the payoff's kink by 4 %, twice the default limit.
        _options={"fit_tolerance": 0.1},
        _reference_problem=put(log_price(5)),
    )


RECIPES = (kpz, buckmaster, black_scholes, black_scholes_2d)

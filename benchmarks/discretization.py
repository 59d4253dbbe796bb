"""Exact runs of everyday problems, against truths that share no code with the package."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Flux,
    Grid,
    Neumann,
    PDEProblem,
    PDEResult,
    ResolutionWarning,
    Robin,
    VariationalTimeStepper,
)

# What was measured, its value and its target.
Row = tuple[str, str, str]

PULSE = "exp(-100*(x - 0.5)**2)"
PUT = PDEProblem(
    "V_t = 0.02*x**2*V_xx + 0.05*x*V_x - 0.05*V",
    Grid(x=Axis(0, 400, 9, (Dirichlet("100*exp(-0.05*t)"), Dirichlet(0)))),
    "max(100 - x, 0)",
    (0, 1),
)


def run() -> list[Row]:
    """Return (what, measured, target) for each check."""
    return [*_balances(), *_oscillations(), *_mass(), *_orders(), *_burgers(), *_greeks()]


def _evolve(problem: PDEProblem, steps: int, scheme: str = "backward_euler") -> PDEResult:
    return VariationalTimeStepper(num_timesteps=steps, scheme=scheme).evolve(problem)


def _balances() -> Iterator[Row]:
    rod = Grid(x=Axis(0, 1, 6, (Neumann(0), Neumann(50))))
    equations = ["u_t = diff(k*u_x, x)", "k_t = 0"]
    heat = _evolve(PDEProblem(equations, rod, {"u": 0, "k": 1e-4}, (0, 1e4)), 100).values("u", -1)
    yield (
        "heat that enters through a wall, relative error",
        f"{abs(heat.mean() / 50 - 1):.1e}",
        "1e-6",
    )

    ring, spike = Grid(x=Axis(0, 2 * np.pi, 6)), 64 * np.eye(64)[0]
    spread = _evolve(PDEProblem("u_t = diff((2 + cos(x))*u_x, x)", ring, spike, (0, 50)), 100)
    yield "a spike's distance from flat", f"{abs(spread.values(step=-1) - 1).max():.1e}", "1e-6"

    box = Grid(x=Axis(0, 1, 6, (Neumann(0), Robin(-10, 1, 0))))
    drift = _evolve(PDEProblem("p_t = p_xx - diff(10*x*p, x)", box, 1, (0, 5)), 200)
    yield "mass lost through Robin walls", f"{abs(drift.values(step=-1).mean() - 1):.1e}", "1e-8"


def _oscillations() -> Iterator[Row]:
    pulse = PDEProblem("u_t = -u_x", Grid(x=Axis(0, 1, 8, Dirichlet(0))), PULSE, (0, 1))
    for what, problem, steps, scheme in (
        ("a value forced on an outflow", pulse, 400, "crank_nicolson"),
        ("a shock under central differences", _shock("central"), 300, "rk4"),
        ("a put in 20 Crank–Nicolson steps", PUT, 20, "crank_nicolson"),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            _evolve(problem, steps, scheme)
        is_reported = any(each.category is ResolutionWarning for each in caught)
        yield what, "warns" if is_reported else "silent", "warns"


def _mass() -> Iterator[Row]:
    equation = "u_t = diff((2 + sin(2*pi*x))*u_x - 3*cos(2*pi*x + t)*u, x)"
    for name, boundary in (("periodic", "periodic"), ("Flux(0)", Flux(0))):
        grid = Grid(x=Axis(0, 1, 6, boundary))
        problem = PDEProblem(equation, grid, "1 + exp(-20*(x - 0.4)**2)", (0, 1))
        masses = _evolve(problem, 1000).values().sum(axis=1)
        yield f"mass over 1,000 steps, {name}", f"{abs(masses / masses[0] - 1).max():.1e}", "1e-10"


def _orders() -> Iterator[Row]:
    """Solve for u = exp(-t)·sin(2x + 1), under the diffusivity 1 + x²."""
    u, slope = "exp(-t)*sin(2*x + 1)", "2*exp(-t)*cos(2*x + 1)"
    equation = f"u_t = diff((1 + x**2)*u_x, x) + (3 + 4*x**2)*{u} - 2*x*{slope}"
    for name, walls in {
        "Dirichlet": Dirichlet(u),
        "Neumann": Neumann(slope),
        "Robin": (Robin(1, -1, f"{u} - {slope}"), Robin(1, 1, f"{u} + {slope}")),
        "Flux": Flux(f"-(1 + x**2)*{slope}"),
    }.items():
        errors = []
        for n in (6, 7):
            axis = Axis(0, 1, n, walls)
            result = _evolve(PDEProblem(equation, Grid(x=axis), u, (0, 0.1)), 200, "crank_nicolson")
            errors.append(result.error(np.exp(-0.1) * np.sin(2 * axis.points + 1)))
        yield f"order in h, {name} walls", f"{np.log2(errors[0] / errors[1]):.3f}", "2"


def _shock(advection: str) -> PDEProblem:
    ring = Grid(x=Axis(0, 2 * np.pi, 8))
    return PDEProblem("u_t = -diff(u**2, x)/2", ring, "sin(x)", (0, 1.5), advection=advection)


def _burgers() -> Iterator[Row]:
    problem, turning = _shock("upwind"), np.arccos(-1 / 1.5)
    values, half = _evolve(problem, 300, "rk4").values(), problem.grid.coordinates["x"][:128]
    feet = [brentq(lambda s, x=x: s + 1.5 * np.sin(s) - x, 0, turning) for x in half]
    truth = np.r_[np.sin(feet), 0, -np.sin(feet)[:0:-1]]
    distance = abs(values[-1] - truth).sum() / abs(truth).sum()
    yield "upwind Burgers, largest |u|", f"{abs(values).max():.12g}", "1"
    yield "upwind Burgers, L¹ from the entropy solution", f"{100 * distance:.3g} %", "2 %"


def _greeks() -> Iterator[Row]:
    result = _evolve(PUT, 200, "crank_nicolson")
    for what, name, formula in (
        ("price", "V", 100 * np.exp(-0.05) * norm.cdf(-0.15) - 100 * norm.cdf(-0.35)),
        ("delta", "V_x", -norm.cdf(-0.35)),
        ("gamma", "V_xx", norm.pdf(0.35) / 20),
    ):
        error = abs(result.interpolate(name, x=100) / formula - 1)
        yield f"a put's {what} at the strike", f"{100 * error:.2g} %", "0.3 %"

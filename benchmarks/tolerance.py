"""Runs with a tolerance, against closed forms, SciPy and quadrature."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.signal import fftconvolve
from scipy.stats import norm

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    Neumann,
    PDEProblem,
    QVPDEWarning,
    VariationalTimeStepper,
    gallery,
)

# What was measured, its value and its target.
Row = tuple[str, str, str]

TOLERANCES, CASES = (1e-2, 1e-4, 1e-6), 8
ROBERTSON = PDEProblem(
    ["a_t = -0.04*a + 1e4*b*c", "b_t = 0.04*a - 1e4*b*c - 3e7*b**2", "c_t = 3e7*b**2"],
    Grid(x=Axis(0, 1, 2)),
    {"a": 1, "b": 0, "c": 0},
    (0, 1e5),
)


def run() -> list[Row]:
    """Return (what, measured, target) for each check."""
    return [*closed_forms(), *robertson(), *options(), *shock()]


def draw(seed: int) -> tuple[PDEProblem, str]:
    """Return one of eight kinds of problem, on a grid that allows 10⁻⁶, and its solution."""
    a, b = np.random.default_rng(seed).uniform(0.5, 1.5, 2).round(3).tolist()
    ring, wide = Axis(0, 2 * np.pi, 20), Grid(x=Axis(-24, 24, 20))
    rod = Axis(0, 1, 20, (Dirichlet(f"exp({a**2}*t)"), Dirichlet(f"exp({a} + {a**2}*t)")))
    waves = (f"exp(-{(k * np.pi) ** 2}*t)*cos({k}*pi*x)/{k**2}" for k in range(1, 12, 2))
    ripple = f"exp(-0.2*t)*{a / 2}"
    cases = (
        ("u_t = u_xx", Grid(x=ring), f"exp(-t)*sin(x) + {a}*exp(-9*t)*cos(3*x)"),
        (f"u_t = -{a}*u_x", Grid(x=ring), f"exp(sin(x - {a}*t))"),
        ("u_t = 0.2*u_xx - u*u_x", Grid(x=ring), f"0.4*{ripple}*sin(x)/(1 + {ripple}*cos(x))"),
        ("u_t = u_xx", Grid(x=rod), f"exp({a}*x + {a**2}*t)"),
        (f"u_t = {4 * a}*u*(1 - u)", Grid(x=ring), f"1/(1 + (3 + 2*sin(x))*exp(-{4 * a}*t))"),
        ("I*u_t = -u_xx/2", wide, f"exp(-x**2/(2*({a} + I*t)))/sqrt({a} + I*t)"),
        ("u_t = 0.1*laplace(u) - u_x", Grid(x=ring, y=ring), "exp(-t/2)*sin(x - t)*cos(2*y)"),
    )
    if seed % 8 == len(cases):
        kinked = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 20, Neumann(0))), "x", (0, b / 10))
        return kinked, f"1/2 - 4/pi**2*({' + '.join(waves)})"
    equation, grid, solution = cases[seed % 8]
    start = solution.replace("*t", "*0").replace("-t", "-0").replace("- t", "- 0")
    return PDEProblem(equation, grid, start, (0, b)), solution


def closed_forms() -> Iterator[Row]:
    """Compare seeded runs with their closed forms, at scattered points."""
    for tolerance in TOLERANCES:
        ratios, warned = [], 0
        for seed in range(CASES):
            problem, solution = draw(seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", QVPDEWarning)
                result = VariationalTimeStepper(tolerance=tolerance).evolve(problem)
            axes, rng = problem.grid.axes, np.random.default_rng(seed)
            shares = (np.arange(512) + 0.5) / 512
            points = {
                x: a.start + (a.stop - a.start) * rng.permutation(shares) for x, a in axes.items()
            }
            truth = sympy.lambdify(["t", *axes], sympy.sympify(solution))(
                problem.t_span[1], *points.values()
            )
            error = np.linalg.norm(result.interpolate(**points) - truth) / np.linalg.norm(truth)
            ratios.append(error / tolerance)
            warned += bool(caught)
        within = sum(ratio <= 3 for ratio in ratios)
        yield (
            f"error over a tolerance of {tolerance:g}",
            f"median {np.median(ratios):.2f}, largest {max(ratios):.2f}; {within} of {CASES} "
            f"within 3; {warned} warned",
            "95 % within 3",
        )


def robertson_truth() -> np.ndarray:
    """Integrate Robertson's reactions by SciPy's Radau method."""

    def rates(t: float, y: np.ndarray) -> list[float]:
        first, third = -0.04 * y[0] + 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [first, -first - third, third]

    return solve_ivp(rates, (0, 1e5), [1, 0, 0], "Radau", rtol=1e-8, atol=1e-14).y[:, -1]


def robertson() -> Iterator[Row]:
    """Count the steps of a stiff system."""
    result = VariationalTimeStepper(tolerance=1e-4).evolve(ROBERTSON)
    found = np.array([result.values(name, step=-1)[0] for name in "abc"])
    error = np.abs(found / robertson_truth() - 1).max()
    measured = f"{len(result.times) - 1} steps; error {error:.1e}"
    yield "Robertson's reactions to t = 10⁵, at 10⁻⁴", measured, "under 1,000 steps"


def by_quadrature(
    spot: float, edge: float, rate: float, dates: int, payoff: Callable, event: Callable
) -> float:
    """Price an option at σ = 0.2 by convolving its value with each period's normal density.

    The dates are 0.02 apart, and `edge` lies between two nodes.
    """
    width, spacing = 0.2 * 0.02**0.5, 2e-4
    logs = np.log(edge) + spacing * (np.arange(-10_000, 10_000) + 0.5)
    jumps = spacing * np.arange(-1_200, 1_201)
    density = spacing * norm.pdf(-jumps, (rate - 0.02) * 0.02, width) * np.exp(-rate * 0.02)
    value = payoff(np.exp(logs))
    for _ in range(dates):
        value = fftconvolve(event(value, np.exp(logs)), density, "same")
    return float(np.interp(np.log(spot), logs, value))


def barrier_call(qubits: int = 9) -> tuple[PDEProblem, float, float]:
    """Return a down-and-out call that is watched 25 times, its spot and its price."""
    grid = Grid(S=Axis(47.5, 237.5, qubits, (Dirichlet(0), Dirichlet("237.5 - 100*exp(-0.1*t)"))))
    events = {k / 50: "V*Heaviside(S - 95)" for k in range(1, 25)}
    equation = "V_t = 0.02*S**2*V_SS + 0.1*S*V_S - 0.1*V"
    price = by_quadrature(100, 95, 0.1, 25, lambda s: (s - 100).clip(0), lambda v, s: v * (s > 95))
    return PDEProblem(equation, grid, "max(S - 100, 0)", (0, 0.5), events=events), 100, price


def bermudan_put(qubits: int = 8) -> tuple[PDEProblem, float, float]:
    """Return a put with 50 exercise dates, its spot and its price."""
    grid = Grid(S=Axis(16, 80, qubits, (Neumann(-1), Dirichlet(0))))
    events = {k / 50: "max(V, 40 - S)" for k in range(1, 50)}
    equation = "V_t = 0.02*S**2*V_SS + 0.06*S*V_S - 0.06*V"
    price = by_quadrature(
        36, 40, 0.06, 50, lambda s: (40 - s).clip(0), lambda v, s: np.maximum(v, 40 - s)
    )
    return PDEProblem(equation, grid, "max(40 - S, 0)", (0, 1), events=events), 36, price


def options() -> Iterator[Row]:
    """Price options whose steps must land on events."""
    for what, build in (
        ("a barrier watched 25 times", barrier_call),
        ("50 exercise dates", bermudan_put),
    ):
        problem, spot, price = build()
        result = VariationalTimeStepper(tolerance=1e-4).evolve(problem)
        found = float(result.interpolate(S=spot))
        measured = f"{found:.4f} for {price:.4f}, {abs(found / price - 1):.3%} off"
        yield f"{what}, at 10⁻⁴", f"{measured}; {len(result.times) - 1} steps", "0.1 %"


def shock() -> Iterator[Row]:
    """Follow the gallery's shock from its equation alone."""
    began = time.process_time()
    result = VariationalTimeStepper(tolerance=1e-4).evolve(gallery.load("shock").problem)
    error = abs(result.interpolate("u_x", x=0) / -152.00516 - 1)
    measured = f"{error:.3%}; {len(result.times) - 1} steps, {time.process_time() - began:.0f} s"
    yield "the slope of the gallery's shock, at 10⁻⁴", measured, "0.1 %"

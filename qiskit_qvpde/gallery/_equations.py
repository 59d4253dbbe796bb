"""Cases beyond the paper: walls, systems, constraints, complex fields and higher orders."""

from __future__ import annotations

from math import pi

import qiskit_qvpde as qv

from ._case import Case, MakeCase, recipe
from ._paper import MARKET, log_price


def _torus(num_qubits: int, length: float = 2 * pi) -> qv.Grid:
    axis = qv.Axis(0, length, num_qubits)
    return qv.Grid(x=axis, y=axis)


@recipe("heat", "A thermal wave between a moving Dirichlet end and a Robin end")
def heat(case: MakeCase) -> Case:
    """The solution is exp(-2x) cos(8t - 2x)."""
    ends = qv.Dirichlet("cos(8*t)"), qv.Robin(2, 1, "2*exp(-2)*sin(8*t - 2)")
    grid = qv.Grid(x=qv.Axis(0, 1, 6, ends))
    problem = qv.PDEProblem("u_t = u_xx", grid, "exp(-2*x)*cos(2*x)", (0, 0.5))
    return case(problem, num_timesteps=100, scheme="crank_nicolson")


@recipe("burgers", "Burgers' equation: a sine steepens into a viscous shock")
def burgers(case: MakeCase) -> Case:
    """Without viscosity the wave would break at t = 1."""
    grid = qv.Grid(x=qv.Axis(0, 2 * pi, 6))
    problem = qv.PDEProblem("u_t = nu*u_xx - u*u_x", grid, "sin(x)", (0, 1.5), {"nu": 0.1})
    return case(problem, num_timesteps=40, scheme="rk4")


@recipe("sin-gradient", "An analytic function of a derivative, sin(u_x)")
def sin_gradient(case: MakeCase) -> Case:
    """Slopes reach 2, where the sine is far from linear."""
    grid = qv.Grid(x=qv.Axis(0, 2 * pi, 6))
    problem = qv.PDEProblem("u_t = 0.1*u_xx + sin(u_x)", grid, "2*sin(x)", (0, 1))
    return case(problem, num_timesteps=25, scheme="rk4")


@recipe("brusselator", "Two reacting species form a Turing pattern in a closed box")
def brusselator(case: MakeCase) -> Case:
    """A bump in the activator u disturbs the uniform state (a, b/a)."""
    equations = [
        "u_t = 0.1*laplace(u) + a - (b + 1)*u + u**2*v",
        "v_t = laplace(v) + b*u - u**2*v",
    ]
    axis = qv.Axis(0, 12, 5, qv.Neumann(0))
    initial = {"u": "a + exp(-(x - 4)**2 - (y - 5)**2)", "v": "b/a"}
    problem = qv.PDEProblem(equations, qv.Grid(x=axis, y=axis), initial, (0, 6), {"a": 1, "b": 3})
    return case(problem, num_timesteps=200, scheme="rk4")


@recipe("kdv", "A Korteweg-de Vries soliton")
def kdv(case: MakeCase) -> Case:
    """The soliton keeps its shape and moves at speed 1."""
    grid = qv.Grid(x=qv.Axis(-16, 16, 7))
    problem = qv.PDEProblem("u_t = -6*u*u_x - u_xxx", grid, "0.5/cosh((x + 2)/2)**2", (0, 4))
    return case(problem, num_timesteps=300, scheme="rk4")


@recipe("cahn-hilliard", "A mixture separates into two phases, in two dimensions")
def cahn_hilliard(case: MakeCase) -> Case:
    """The chemical potential is written out, since an implicit scheme lags a named one."""
    equation = "u_t = laplace(u**3 - u - laplace(u))"
    initial = "0.2*(cos(x/2)*cos(y/4) + sin(x/4 + 3*y/4) + cos(3*x/4 - y/2))"
    problem = qv.PDEProblem(equation, _torus(5, 8 * pi), initial, (0, 15))
    return case(problem, num_timesteps=60, scheme="backward_euler")


@recipe("kuramoto-sivashinsky", "A flame front breaks into cells")
def kuramoto_sivashinsky(case: MakeCase) -> Case:
    """Long waves grow, and the nonlinear term passes their energy to short ones that decay."""
    grid = qv.Grid(x=qv.Axis(0, 32 * pi, 7))
    equation = "u_t = -u*u_x - u_xx - u_xxxx"
    problem = qv.PDEProblem(equation, grid, "cos(x/16)*(1 + sin(x/16))", (0, 30))
    return case(problem, num_timesteps=120, scheme="crank_nicolson")


@recipe("gross-pitaevskii", "A bright soliton in a condensate: a complex field")
def gross_pitaevskii(case: MakeCase) -> Case:
    """The solution is sech(x + 2 - t) exp(ix)."""
    grid = qv.Grid(x=qv.Axis(-4 * pi, 4 * pi, 8))
    equation = "I*psi_t = -psi_xx/2 - abs(psi)**2*psi"
    problem = qv.PDEProblem(equation, grid, "exp(I*x)/cosh(x + 2)", (0, 3))
    return case(problem, num_timesteps=250, scheme="rk4")


@recipe("schrodinger-poisson", "A matter wave collapses under its own gravity")
def schrodinger_poisson(case: MakeCase) -> Case:
    """The potential V is a constraint. Its source has zero mean, as a periodic axis requires."""
    equations = ["I*psi_t = -psi_xx/2 + V*psi", "laplace(V) = 4*(abs(psi)**2 - 1)"]
    grid = qv.Grid(x=qv.Axis(-pi, pi, 6))
    problem = qv.PDEProblem(equations, grid, "sqrt(1 + 0.3*cos(x))", (0, 1))
    return case(problem, num_timesteps=100, scheme="rk4")


@recipe("maxwell", "An electromagnetic pulse in a conducting box")
def maxwell(case: MakeCase) -> Case:
    """E points out of the plane. At a wall, it and the normal part of H vanish."""
    equations = ["E_t = Hy_x - Hx_y", "Hx_t = -E_y", "Hy_t = E_x"]
    zero, flat = qv.Dirichlet(0), qv.Neumann(0)
    grid = qv.Grid(
        x=qv.Axis(0, 1, 6, {"E": zero, "Hx": zero, "Hy": flat}),
        y=qv.Axis(0, 1, 6, {"E": zero, "Hx": flat, "Hy": zero}),
    )
    initial = {"E": "exp(-60*((x - 0.4)**2 + (y - 0.5)**2))", "Hx": "0", "Hy": "0"}
    problem = qv.PDEProblem(equations, grid, initial, (0, 0.6))
    return case(problem, num_timesteps=40, scheme="rk4")


@recipe("calabi", "Calabi flow flattens a metric on a torus")
def calabi(case: MakeCase) -> Case:
    """The metric exp(u) (dx² + dy²) moves by the Laplacian of its curvature, -exp(-u) ∇²u / 2."""
    equation = "u_t = -exp(-u)*laplace(exp(-u)*laplace(u))/2"
    problem = qv.PDEProblem(equation, _torus(4), "0.6*cos(x) + 0.4*sin(x + y)", (0, 1))
    return case(problem, num_timesteps=20, scheme="backward_euler")


@recipe("navier-stokes", "A shear flow rolls up into vortices, in vorticity form")
def navier_stokes(case: MakeCase) -> Case:
    """The stream function psi is a constraint, and the velocity is (psi_y, -psi_x)."""
    equations = ["w_t = nu*laplace(w) - psi_y*w_x + psi_x*w_y", "laplace(psi) = -w"]
    initial = "2*cos(2*y) + 0.5*cos(x) + 0.3*sin(x + y)"
    problem = qv.PDEProblem(equations, _torus(6), initial, (0, 4), {"nu": 0.02})
    return case(problem, num_timesteps=50, scheme="rk4")


@recipe("diffusion-3d", "A drop spreads in three dimensions, with another boundary on each axis")
def diffusion_3d(case: MakeCase) -> Case:
    """The x walls absorb, the y walls reflect, and z is periodic."""
    grid = qv.Grid(
        x=qv.Axis(-1, 1, 4, qv.Dirichlet(0)),
        y=qv.Axis(-1, 1, 4, qv.Neumann(0)),
        z=qv.Axis(-1, 1, 4),
    )
    initial = "exp(-16*((x - 0.3)**2 + (y - 0.3)**2 + z**2))"
    problem = qv.PDEProblem("u_t = laplace(u)", grid, initial, (0, 0.1))
    return case(problem, num_timesteps=25, scheme="crank_nicolson")


@recipe("nonlinear-black-scholes-2d", "A put on two correlated assets with nonlinear volatility")
def nonlinear_black_scholes_2d(case: MakeCase) -> Case:
    """Each variance follows the option's curvature in that price. The covariance is fixed."""
    equations = [
        "chi = V_xx - V_x",
        "eta = V_yy - V_y",
        "V_t = r*V - r*(V_x + V_y) - rho*s0**2*V_xy"
        " + s0**2/2 * (1 + exp(r*(T - t)) * a**2 * chi) * (V_x - V_xx)"
        " + s0**2/2 * (1 + exp(r*(T - t)) * a**2 * eta) * (V_y - V_yy)",
    ]
    grid, payoff = qv.Grid(x=log_price(6), y=log_price(6)), "max(K - exp(x) - exp(y), 0)"
    problem = qv.PDEProblem(equations, grid, payoff, (3, 0), MARKET | {"a": 0.1, "rho": 0.5})
    return case(problem, num_timesteps=10, scheme="backward_euler")


@recipe("string", "A plucked string, of second order in time")
def string(case: MakeCase) -> Case:
    """The string starts as a triangle, rounded over the width of a finger at x = 0.3."""
    grid = qv.Grid(x=qv.Axis(0, 1, 8, qv.Dirichlet(0)))
    initial = {"u": "0.3 + 0.4*x - w*log(2*cosh((x - 0.3)/w))", "u_t": "0"}
    problem = qv.PDEProblem("u_tt = u_xx", grid, initial, (0, 0.8), {"w": 0.04})
    return case(problem, num_timesteps=160, scheme="rk4")


@recipe("burgers-hardware", "Burgers' equation on six qubits, in circuits that a device can run")
def burgers_hardware(case: MakeCase) -> Case:
    """A bond of 2 keeps the circuits shallow, and holds the solution to about 3 %."""
    from ..library import MatrixProductAnsatz

    grid = qv.Grid(x=qv.Axis(0, 2 * pi, 5))
    problem = qv.PDEProblem("u_t = 0.3*u_xx - diff(u**2, x)/2", grid, "1 + 0.5*sin(x)", (0, 0.5))
    options = {"fit_tolerance": 0.1}
    ansatz = MatrixProductAnsatz(5, 2)
    return case(problem, ansatz, num_timesteps=5, scheme="backward_euler", _options=options)


@recipe("burgers-forte", "Burgers' equation on five qubits, for 100,000 shots of IonQ's Forte")
def burgers_forte(case: MakeCase) -> Case:
    """A sine wave steepens and changes by a third, of which two thirds is the nonlinear term's."""
    from ..library import SpectralAnsatz

    grid = qv.Grid(x=qv.Axis(0, 2 * pi, 4))
    problem = qv.PDEProblem("u_t = 0.3*u_xx - u*u_x", grid, "sin(x)", (0, 0.8))
    return case(problem, SpectralAnsatz(4, 4), num_timesteps=8, scheme="forward_euler")


RECIPES = (
    *(heat, burgers, sin_gradient, brusselator, kdv, cahn_hilliard, kuramoto_sivashinsky),
    *(gross_pitaevskii, schrodinger_poisson, maxwell, calabi, navier_stokes, diffusion_3d),
    nonlinear_black_scholes_2d,
    string,
    burgers_hardware,
    burgers_forte,
)

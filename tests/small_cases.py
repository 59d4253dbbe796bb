"""One small problem for each feature, narrow enough that its circuits simulate quickly."""

import numpy as np
from qiskit.circuit.library import efficient_su2

from qiskit_qvpde import Axis, Dirichlet, Flux, Grid, Neumann, Outflow, PDEProblem, Robin
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz


def line(equations, initial, boundary="periodic", n=2, end=0.05, **options):
    return PDEProblem(equations, Grid(x=Axis(0, 1, n, boundary)), initial, (0, end), **options)


WAVE = "1 + sin(2*pi*x)/2 + cos(2*pi*x)/5"
MIRROR = Axis(0, 1, 1, "mirror")
EXPLICIT, IMPLICIT = "forward_euler", "backward_euler"

# name: (problem, ansatz, scheme)
PAPER = {
    "kpz": (line("f_t = 0.1*f_xx + 0.1*f_x**2", WAVE, n=3), RealZGRQFT(3, 1), EXPLICIT),
    "buckmaster": (
        line("f_t = diff(f**4, x, 2) + diff(f**3, x)", WAVE, end=0.001),
        SpectralAnsatz(2, 2),
        EXPLICIT,
    ),
    "black-scholes": (
        line(
            ["chi = V_xx - V_x", "V_t = V - V_x - (1 + exp(t)*chi/20)*(V_x - V_xx)/5"],
            "x",
            "mirror",
            1,
        ),
        {"V": SpectralAnsatz(2, 2), "chi": UniversalLayeredAnsatz(2, 1)},
        IMPLICIT,
    ),
    "black-scholes-2d": (
        PDEProblem(
            "V_t = V - V_x - V_y - V_xx - V_yy - V_xy",
            Grid(x=MIRROR, y=MIRROR),
            "x + 2*y",
            (0.1, 0),
        ),
        ZGRQFT((2, 2), (0, 0)),
        IMPLICIT,
    ),
}
FEATURES = {
    "moving dirichlet": (
        line("u_t = u_xx/9 + u_x", "1 + x**2", (Dirichlet("1 + t"), Dirichlet(2))),
        None,
        IMPLICIT,
    ),
    "robin and source": (
        line("u_t = u_xx/9 + x*t", "x**2", (Robin(1, -1, "t"), Neumann(1))),
        None,
        "crank_nicolson",
    ),
    "quarter wave": (line("u_t = u*u_x", "1 - x**2", (Neumann(0), Dirichlet(0))), None, EXPLICIT),
    "product at a wall": (
        line("u_t = diff(u**2, x)", "1 + x", (Dirichlet(1), Neumann(0.5))),
        None,
        EXPLICIT,
    ),
    "implicit flux": (line("u_t = diff(u*u_x, x)/9", WAVE), None, IMPLICIT),
    "layers and a flux": (
        line(
            "u_t = diff((1 + Heaviside(x - 0.5))*u_x/9 - u, x)",
            "1 + x",
            (Flux("1 + t"), Dirichlet(2)),
        ),
        None,
        IMPLICIT,
    ),
    "nonlinear flux at walls": (
        line("u_t = diff(u*u_x + u_x**3/9, x)/9", "1 + x**2", (Dirichlet(1), Robin(1, 1, 2))),
        None,
        EXPLICIT,
    ),
    "upwind drift": (
        line("u_t = -diff((1 + x)*u, x)", "1 + x", (Dirichlet(2), Outflow()), advection="upwind"),
        None,
        IMPLICIT,
    ),
    "upwind shock": (line("u_t = -u*u_x", WAVE, advection="upwind"), None, EXPLICIT),
    "intermediate at a wall": (
        line("u_t = u_x**2", "1 - x**2", (Neumann(1), Dirichlet(0))),
        None,
        EXPLICIT,
    ),
    "fourier between walls": (
        line("u_t = u_xx/9", "x", Dirichlet(1)),
        SpectralAnsatz(2, 2),
        EXPLICIT,
    ),
    "cosine without walls": (line("u_t = u_x", WAVE), SpectralAnsatz(2, 2, "cosine"), EXPLICIT),
    "analytic": (line("u_t = sin(u_x/9)", WAVE), None, EXPLICIT),
    "complex": (line("I*u_t = abs(u)**2*u + conj(u)", "exp(2*pi*I*x) + 0.3"), None, EXPLICIT),
    "system": (
        line(
            ["u_t = v_x", "v_t = u_x"],
            {"u": "sin(pi*x)", "v": 0},
            {"u": Dirichlet(0), "v": Neumann(0)},
        ),
        None,
        IMPLICIT,
    ),
    "constraint": (line(["u_t = p_x*u", "p_xx = u - 1"], WAVE), None, EXPLICIT),
    "fourth order": (line("u_t = -u_xxxx/900 + u_xxx/90", WAVE), None, "rk4"),
    "coefficient": (line("u_t = x*u_x", "x**2", "mirror", 1), None, IMPLICIT),
    "edge values": (
        PDEProblem(
            "u_t = u_xy",
            Grid(x=Axis(0, 1, 1, Dirichlet("y")), y=Axis(0, 1, 1, Neumann("x"))),
            "x*y",
            (0, 0.1),
        ),
        None,
        EXPLICIT,
    ),
    "three dimensions": (
        PDEProblem(
            "u_t = laplace(u)/90",
            Grid(**dict.fromkeys("xyz", Axis(0, 1, 1))),
            np.arange(8).reshape(2, 2, 2) ** 2,
            (0, 0.1),
        ),
        None,
        IMPLICIT,
    ),
    "own circuit": (
        line("I*u_t = u_xx/20", "exp(2*pi*I*x) + 0.3"),
        efficient_su2(2, reps=1),
        EXPLICIT,
    ),
}

import matplotlib.pyplot as plt
import pytest

from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper, solve_classically


@pytest.fixture(autouse=True)
def quiet_figures(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("a plot called show()"))
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def heat():
    """A variational run whose exact solution is exp(-t) sin x."""
    problem = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 6.283185307179586, 5)), "sin(x)", (0, 1))
    return VariationalTimeStepper(num_timesteps=20).evolve(problem)


@pytest.fixture(scope="session")
def wave():
    problem = PDEProblem(
        ["u_t = v", "v_t = chi", "chi = u_xx"],
        Grid(x=Axis(-4, 4, 5)),
        {"u": "exp(-x**2)", "v": 0},
        (0, 1),
        {"c": 2},
    )
    return solve_classically(problem, num_timesteps=8, scheme="rk4")


@pytest.fixture(scope="session")
def packet():
    problem = PDEProblem("psi_t = I*psi_xx", Grid(x=Axis(-6, 6, 5)), "exp(-x**2 + I*x)", (0, 1))
    return solve_classically(problem, num_timesteps=4)


@pytest.fixture(scope="session")
def plate():
    """Nothing moves, so the field stays x + 10 y."""
    grid = Grid(x=Axis(0, 1, 3), y=Axis(0, 2, 2, "mirror"))
    return solve_classically(PDEProblem("u_t = 0", grid, "x + 10*y", (0, 1)), num_timesteps=2)

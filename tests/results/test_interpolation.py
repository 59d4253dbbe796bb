"""`interpolate` against closed forms, on small grids and on ones that no memory holds."""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import cos, exp, log, pi, sin
from numpy.polynomial import Polynomial
from scipy.stats import norm

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._results.solution import ClassicalResult, Solution
from qiskit_qvpde.library import ZGRQFT

WALL = Neumann(0)


def tabulated(function, t_span=(0, 1), steps=4, **axes):
    """A result that holds function(t, *coordinates) exactly."""
    grid, times = Grid(**axes), np.linspace(*t_span, steps + 1)
    arrays = [function(t, *grid.coordinates.values()) + np.zeros(grid.shape) for t in times]
    problem = PDEProblem("u_t = 0", grid, arrays[0], t_span)
    return ClassicalResult(problem, times, [{"u": array} for array in arrays])


@given(
    st.lists(st.floats(-1, 1), min_size=6, max_size=6),
    st.integers(0, 4),
    st.floats(-1, 2),
    st.floats(1, 3),
)
def test_a_polynomial_and_its_derivatives_are_exact_up_to_the_walls(coefficients, order, x, t):
    p = Polynomial(coefficients)
    result = tabulated(lambda t, x: t**3 * p(np.round(x, 12)) + 1, (3, 1), x=Axis(-1, 2, 4, WALL))
    value = result.interpolate("u_t" + "x" * order, x=x, t=t)
    assert isinstance(value, float)
    assert value == pytest.approx(3 * t**2 * p.deriv(order)(x), abs=1e-7)


@pytest.mark.parametrize("boundary", ["periodic", "mirror", WALL])
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("u", lambda t, x, y: exp(1j * (x + 2 * y - t))),
        ("u_xy", lambda t, x, y: -2 * exp(1j * (x + 2 * y - t))),
        ("u_xxxx", lambda t, x, y: exp(1j * (x + 2 * y - t))),
        ("u_tt", lambda t, x, y: -exp(1j * (x + 2 * y - t))),
    ],
)
def test_it_is_of_second_order_everywhere_corners_included(boundary, name, truth):
    x = np.linspace(0, 2 * pi, 23)
    t, x, y = np.ix_([0, 0.37, 1], x, x)

    def error(n):
        axis = Axis(0, 2 * pi, n, boundary)
        wave = tabulated(lambda t, x, y: exp(1j * (x + 2 * y - t)), steps=2**n // 4, x=axis, y=axis)
        return np.abs(wave.interpolate(name, x=x, y=y, t=t) - truth(t, x, y)).max()

    assert error(6) < error(5) / 3.5 < 0.1


@pytest.mark.parametrize("qubits", [1, 2, 5])
@pytest.mark.parametrize("boundary", ["periodic", "mirror", Dirichlet(1)])
def test_it_returns_what_is_stored(qubits, boundary):
    axis, rough = Axis(0, 1, qubits, boundary), np.random.default_rng(0).random(2**qubits)
    problem = PDEProblem(["chi = u_xx", "u_t = u_xx/99"], Grid(x=axis), rough, (0, 0.1))
    stepper = VariationalTimeStepper(num_timesteps=2)
    for result in (stepper.evolve(problem), solve_classically(problem, num_timesteps=2)):
        for name in ("u", "chi"):
            values = result.interpolate(name, x=axis.points, t=result.times[:, None])
            assert np.array_equal(values, result.values(name))
        assert np.array_equal(result.interpolate(x=axis.points), result.values(step=-1))


def test_a_series_is_followed_between_its_points_and_round_a_periodic_axis():
    problem = PDEProblem("u_t = 0", Grid(x=Axis(0, 2 * pi, 14)), "sin(3*x) + cos(x)", (0, 1))
    result, x = VariationalTimeStepper(ZGRQFT(14, 3), num_timesteps=1).evolve(problem), np.r_[-9:9]
    assert result.interpolate(x=x).dtype == float
    assert result.interpolate("u_xx", x=x) == pytest.approx(-9 * sin(3 * x) - cos(x), abs=1e-9)


def test_a_fine_array_loses_little_to_rounding():
    result, x = tabulated(lambda t, x: sin(x), steps=1, x=Axis(0, 6, 18, WALL)), np.r_[1:6]
    assert result.interpolate("u_xxxx", x=x) == pytest.approx(sin(x), abs=1e-3)


@dataclass
class Waves:
    """The product of 3 + sin(x) + cos(7x)/9 over each axis of (0, 2π), in closed form."""

    shape: tuple

    def at(self, indices):
        assert np.broadcast(*indices).size <= 2**22
        values = 1
        for k, size in zip(indices, self.shape, strict=True):
            values = values * self.derivative(2 * pi * (k + 0.5) / size, 0)
        return values

    @staticmethod
    def derivative(x, order):
        turn = order * pi / 2
        return 3 * (order == 0) + sin(x + turn) + 7**order * cos(7 * x + turn) / 9

    noise = 0.0
    resolution = overview = property(lambda self: (32,) * len(self.shape))
    norm = property(lambda self: np.prod([3 * size**0.5 for size in self.shape]))


class Vast(Solution):
    def __init__(self, **qubits):
        grid = Grid(**{name: Axis(0, 2 * pi, n, WALL) for name, n in qubits.items()})
        self.problem, self.times = PDEProblem("u_t = 0", grid, 0, (0, 1)), np.array([0.0, 1.0])

    def _state(self, name, level):
        return Waves(self.problem.grid.shape)


@pytest.mark.parametrize(("order", "inside", "at_walls"), [(0, 13, 11), (2, 10, 8), (4, 7, 5)])
def test_a_trillion_points_lose_nothing_to_rounding(order, inside, at_walls):
    x = np.linspace(0, 2 * pi, 2001)
    truth = Waves.derivative(x, order)
    errors = np.abs(Vast(x=40).interpolate("u" + "_xxxx"[: order + bool(order)], x=x) - truth)
    assert errors[100:-100].max() < 10.0**-inside * np.abs(truth).max()
    assert errors.max() < 10.0**-at_walls * np.abs(truth).max()


def test_scattered_points_on_a_vast_plane():
    x, y = np.random.default_rng(0).uniform(0, 2 * pi, (2, 30_000))
    truth = Waves.derivative(x, 1) * Waves.derivative(y, 1)
    assert np.abs(Vast(x=20, y=20).interpolate("u_xy", x=x, y=y) - truth).max() < 1e-7


def test_a_vast_grid_is_drawn_but_never_built():
    line, plane, text = Vast(x=40), Vast(x=20, y=20), "3 + sin(x) + cos(7*x)/9"
    own, reference = line.plot(step=0, reference=text).lines
    assert own.get_ydata() == pytest.approx(Waves.derivative(own.get_xdata(), 0))
    assert own.get_xydata() == pytest.approx(reference.get_xydata())
    cut = plane.plot(at={"y": pi / 2}, step=0).lines[0]
    assert cut.get_ydata() == pytest.approx(4 * Waves.derivative(cut.get_xdata(), 0), rel=1e-5)
    assert plane.plot(reference=plane)[0].images[0].get_array().shape == (512, 512)
    assert line.plot_spacetime().images[0].get_array().shape == (2, 512)
    assert line.animate(reference=text).to_jshtml()
    plt.close("all")
    for whole in (line.values, line.to_xarray, lambda: plane.error("x")):
        with pytest.raises(InputError, match="interpolate"):
            whole()


@pytest.mark.parametrize("variable", ["S", "log S"])
def test_a_puts_price_delta_and_gamma_at_the_strike(variable):
    if variable == "S":
        axis = Axis(0, 400, 9, (Dirichlet("100*exp(-0.05*(1 - t))"), Dirichlet(0)))
        equation, payoff, spot = "V_t = 0.05*(V - x*V_x) - 0.02*x**2*V_xx", "max(100 - x, 0)", 100
    else:
        axis = Axis(log(25), log(400), 9, (Dirichlet("100*exp(-0.05*(1 - t)) - 25"), Dirichlet(0)))
        equation, payoff = "V_t = 0.05*V - 0.03*V_x - 0.02*V_xx", "max(100 - exp(x), 0)"
        spot = log(100)
    stepper = VariationalTimeStepper(num_timesteps=200, scheme="crank_nicolson")
    result = stepper.evolve(PDEProblem(equation, Grid(x=axis), payoff, (1, 0)))
    price, delta, gamma = (result.interpolate(name, x=spot) for name in ("V", "V_x", "V_xx"))
    if variable == "log S":
        delta, gamma = delta / 100, (gamma - delta) / 100**2
    formulas = (
        100 * exp(-0.05) * norm.cdf(-0.15) - 100 * norm.cdf(-0.35),
        -norm.cdf(-0.35),
        norm.pdf(0.35) / 20,
    )
    assert (price, delta, gamma) == pytest.approx(formulas, rel=3e-3)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("v", {"x": 0, "y": 0}, "fields u, or a derivative such as u_x; got 'v'"),
        ("u_z", {"x": 0, "y": 0}, "got 'u_z'"),
        (0.5, {}, "Name one of the fields"),
        ("u", {"x": 0}, r"interpolate\(x=0, y=0\); got x"),
        ("u", {"x": 0, "y": 0, "z": 0}, "got x, y, z"),
        ("u", {"x": [0, 1.001], "y": 0}, "x from 0 to 1; got 1.001"),
        ("u", {"x": 0, "y": 0, "t": 0.6}, "t from 0 to 0.25; got 0.6"),
        ("u", {"x": np.nan, "y": 0}, "finite real"),
        ("u", {"x": "0", "y": 0}, "finite real"),
        ("u", {"x": [0, 1], "y": [0, 0, 0]}, "broadcast"),
        ("u_xx", {"x": 0, "y": 0}, "more qubits"),
        ("u_tt", {"x": 0, "y": 0}, "more steps"),
    ],
)
def test_a_mistake_is_named(name, arguments, message):
    whole = tabulated(lambda t, x, y: x + y + t, x=Axis(0, 1, 1, WALL), y=Axis(0, 1, 2, WALL))
    partial = ClassicalResult(whole.problem, whole.times, [{"u": u} for u in whole.values()[:2]])
    assert partial.interpolate(x=1, y=0) == pytest.approx(1.25)
    assert partial.interpolate(x=[], y=0).shape == (0,)
    with pytest.raises(InputError, match=message):
        partial.interpolate(name, **arguments)

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from plain_numpy import distance, first, padded, second

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    FitWarning,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    Robin,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz

x, y, t = sympy.symbols("x y t")
KINDS = {"dirichlet": (1, 0), "neumann": (0, 1), "robin": (1, 0.5)}


def conditions(truth, kinds, variable=x):
    """The conditions that a closed form meets on [0, 1], with Robin's sign the stable one."""
    relations = [
        (KINDS[kind][0], KINDS[kind][1] * sign) for kind, sign in zip(kinds, (-1, 1), strict=True)
    ]
    return tuple(
        Robin(a, b, str((a * truth + b * truth.diff(variable)).subs(variable, end)))
        for end, (a, b) in enumerate(relations)
    )


def order(errors):
    return np.log2(errors[0] / errors[1])


@given(st.tuples(*[st.tuples(st.sampled_from(list(KINDS.values())), st.integers(-2, 2))] * 2))
def test_a_product_meets_a_given_value_and_otherwise_continues_with_its_factors(sides):
    lower, upper = ((a, b, value) for (a, b), value in sides)
    axis = Axis(0, 1, 3, (Robin(*lower), Robin(*upper)))
    start, h = 1 + axis.points**2, axis.spacing
    problem = PDEProblem(
        "u_t = diff(u**3, x, 2) + diff(x*u**2, x) + u*u_x", Grid(x=axis), start, (0, 1e-5)
    )
    u, points = padded(start, h, lower, upper), (np.arange(10) - 0.5) * h
    cube, flux = u**3, points * u**2
    for end, (a, b, value), (ghost, edge) in zip(
        (0, 1), (lower, upper), ((0, 1), (-1, -2)), strict=True
    ):
        if not b:
            cube[ghost] = 2 * (value / a) ** 3 - cube[edge]
            flux[ghost] = 2 * end * (value / a) ** 2 - flux[edge]
    truth = (second(cube, h) + first(flux, h) + u * first(u, h))[1:-1]
    values = (
        VariationalTimeStepper(num_timesteps=1, scheme="forward_euler").evolve(problem).values()
    )
    assert (values[1] - values[0]) / 1e-5 == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize(
    "kinds", [("dirichlet", "neumann"), ("robin", "dirichlet"), ("neumann", "robin")]
)
@pytest.mark.parametrize(
    ("equations", "operator"),
    [
        (["u_t = u_xx - u*u_x"], lambda u: u.diff(x, 2) - u * u.diff(x)),
        (["u_t = diff(u**2, x, 2)"], lambda u: (u**2).diff(x, 2)),
        (["u_t = diff(u*u_x, x)"], lambda u: (u * u.diff(x)).diff(x)),
        (["u_t = u_xx + diff(exp(u/4), x, 2)"], lambda u: (u + sympy.exp(u / 4)).diff(x, 2)),
        (["w = u_x**2/9", "u_t = u_xx + w_x"], lambda u: (u.diff(x) + u.diff(x) ** 2 / 9).diff(x)),
    ],
    ids=["burgers", "power", "flux", "function", "intermediate"],
)
def test_moving_conditions_hold_to_second_order(equations, operator, kinds):
    truth = 2 + sympy.sin(2 * x + t + 1) / 2
    forced = [*equations[:-1], f"{equations[-1]} + {truth.diff(t) - operator(truth)}"]
    errors = []
    for n in (4, 5):
        problem = PDEProblem(
            forced, Grid(x=Axis(0, 1, n, conditions(truth, kinds))), str(truth), (0, 0.1)
        )
        result = VariationalTimeStepper(num_timesteps=2**n, scheme="crank_nicolson").evolve(problem)
        errors.append(result.error(str(truth)))
    assert order(errors) > 1.8
    assert errors[1] < 5e-4


def test_values_that_vary_along_an_edge_hold_under_a_mixed_derivative():
    truth = sympy.exp(-t) * sympy.sin(x + 2 * y + 1)
    source = truth.diff(t) - truth.diff(x, 2) - truth.diff(y, 2) - truth.diff(x, y) / 2
    errors = []
    for n in (3, 4):
        grid = Grid(
            x=Axis(0, 1, n, conditions(truth, ("dirichlet", "neumann"))),
            y=Axis(0, 1, n, conditions(truth, ("robin", "dirichlet"), y)),
        )
        problem = PDEProblem(f"u_t = laplace(u) + u_xy/2 + {source}", grid, str(truth), (0, 0.1))
        stepper = VariationalTimeStepper(num_timesteps=2**n, scheme="crank_nicolson")
        errors.append(stepper.evolve(problem).error(str(truth)))
    assert order(errors) > 1.8


def test_a_fourth_order_equation_takes_its_second_condition_on_an_intermediate():
    walls = {"u": (Dirichlet(0), Dirichlet(1)), "w": (Dirichlet(0), Dirichlet(6))}
    truth = "x**3 + exp(-pi**4*t)*sin(pi*x)"
    problem = PDEProblem(
        ["w = u_xx", "u_t = -w_xx"], Grid(x=Axis(0, 1, 3, walls)), truth, (0, 0.005)
    )
    result = VariationalTimeStepper(num_timesteps=150, scheme="rk4").evolve(problem)
    assert result.error(truth) < 0.015


def test_a_condition_on_the_second_derivative_keeps_a_fourth_order_step_implicit():
    walls = {"u": (Neumann(0), Dirichlet("1 - 24*t")), "u_xx": (Neumann(0), Dirichlet(12))}
    truth, errors = "x**4 - 24*t + exp(-pi**4*t/16)*cos(pi*x/2)", []
    for n in (4, 5):
        problem = PDEProblem("u_t = -u_xxxx", Grid(x=Axis(0, 1, n, walls)), truth, (0, 0.1))
        errors.append(VariationalTimeStepper(num_timesteps=4**n).evolve(problem).error(truth))
    assert order(errors) > 1.8
    assert errors[1] < 2e-3


@pytest.mark.parametrize("options", [{}, {"shots": 10**7, "seed": 0}], ids=["exact", "shots"])
@pytest.mark.parametrize("n", [6, 13])
def test_a_few_modes_meet_a_robin_end_on_any_grid(n, options):
    axis = Axis(0, 1, n, (Dirichlet(1), Robin(1, 1, 0)))
    problem = PDEProblem("u_t = u_xx", Grid(x=axis), "1 - x/2 + sin(pi*x)**2", (0, 0.1))
    stepper = VariationalTimeStepper(
        SpectralAnsatz(n, 5, "quarter_wave_sine"), num_timesteps=5, **options
    )
    assert stepper.evolve(problem).error(solve_classically(problem, num_timesteps=5)) < 1e-3


@pytest.mark.parametrize(
    ("ansatz", "wall", "options", "cause"),
    [
        (SpectralAnsatz(8, 3, "cosine"), Robin(100, 1, 0), {}, "highest modes"),
        (RealZGRQFT(8, 2), Dirichlet(0), {}, "is poor"),
        (RealZGRQFT(8, 2), Dirichlet(0), {"shots": 10**12}, "do not meet the boundaries"),
    ],
)
def test_modes_that_cannot_meet_a_wall_are_warned_of(ansatz, wall, options, cause):
    problem = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 8, (Neumann(0), wall))), 1, (0, 0.1))
    with pytest.raises(FitWarning, match=cause):
        VariationalTimeStepper(ansatz, num_timesteps=5, **options).evolve(problem)


def test_zero_data_between_nonzero_walls_is_no_misfit():
    problem = PDEProblem(
        "u_t = u_xx", Grid(x=Axis(0, 1, 4, (Dirichlet(0), Dirichlet(1)))), 0, (0, 9)
    )
    assert VariationalTimeStepper(num_timesteps=9).evolve(problem).error("x") < 1e-8


def test_one_reflecting_condition_serves_an_intermediate_too():
    truth = "exp(-pi**4*t)*cos(pi*x)"
    problem = PDEProblem(
        ["w = u_xx", "u_t = -w_xx"], Grid(x=Axis(0, 1, 3, Neumann(0))), truth, (0, 0.005)
    )
    assert solve_classically(problem, num_timesteps=150, scheme="rk4").error(truth) < 0.015


@pytest.mark.parametrize(
    ("equations", "boundary", "cause"),
    [
        ("u_t = -u_xxxx", Dirichlet(0), "second boundary condition .* on u_xx"),
        ("u_t = diff(u*u_xx, x)", Dirichlet(0), "Name it"),
        (["w = u_xx", "u_t = -w_xx"], Dirichlet(1), "second boundary condition .* on w"),
        (["p_xx = u", "u_t = p + u_xx"], {"u": Neumann(0)}, "p is differentiated along x"),
    ],
)
def test_a_missing_condition_is_named(equations, boundary, cause):
    problem = PDEProblem(equations, Grid(x=Axis(0, 1, 3, boundary)), "x", (0, 1))
    with pytest.raises(InputError, match=cause):
        VariationalTimeStepper(num_timesteps=1).evolve(problem)


@pytest.mark.parametrize(
    ("ansatz", "boundary", "truth"),
    [
        ("sine", (Dirichlet(1), Dirichlet(3)), "1 + 2*x + exp(-pi**2*t)*sin(pi*x)"),
        ("cosine", (Neumann(0), Neumann(2)), "x**2 + 2*t + exp(-pi**2*t)*cos(pi*x)"),
        ("quarter_wave", (Neumann(1), Dirichlet(1)), "x + exp(-pi**2*t/4)*cos(pi*x/2)"),
        ("quarter_wave_sine", (Dirichlet(1), Neumann(1)), "1 + x + exp(-pi**2*t/4)*sin(pi*x/2)"),
    ],
)
def test_four_modes_suffice_once_boundary_values_are_lifted(ansatz, boundary, truth):
    problem = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 6, boundary)), truth, (0, 0.1))
    stepper = VariationalTimeStepper(
        SpectralAnsatz(6, 2, ansatz), num_timesteps=20, scheme="crank_nicolson"
    )
    assert stepper.evolve(problem).error(truth) < 3e-4


@pytest.mark.parametrize("ansatz", [UniversalLayeredAnsatz(3, 2), SpectralAnsatz(3, 3, "fourier")])
def test_conditions_hold_on_any_ansatz(ansatz):
    axis = Axis(0, 1, 3, (Dirichlet(1), Robin(2, 1, 0)))
    u = 1 - axis.points**2
    problem = PDEProblem("u_t = u_xx", Grid(x=axis), u, (0, 0.01))
    for _ in range(4):
        u = u + 0.0025 * second(padded(u, 1 / 8, (1, 0, 1), (2, 1, 0)), 1 / 8)[1:-1]
    result = VariationalTimeStepper(ansatz, num_timesteps=4, scheme="forward_euler").evolve(problem)
    assert distance(result.values(step=-1), u) < 1e-8


def test_a_mirror_axis_evolves_the_reflected_field_and_shows_its_half():
    axis = Axis(0, np.pi, 3, "mirror")
    u, h = np.cos(np.r_[axis.points, axis.points[::-1]]), axis.spacing
    problem = PDEProblem("u_t = u_xx + u_x", Grid(x=axis), "cos(x)", (0, 0.1))
    for _ in range(5):
        u = u + 0.02 * (second(u, h) + first(u, h))
    result = VariationalTimeStepper(
        RealZGRQFT(4, 2), num_timesteps=5, scheme="forward_euler"
    ).evolve(problem)
    assert result.values(step=-1) == pytest.approx(u[:8])

"""Callables whose parameters are matched by name, and masked arrays."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    PDEResult,
    SteadyProblem,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz

BOX = Grid(x=Axis(0, 1, 1), y=Axis(1, 2, 2), z=Axis(2, 4, 1))
X, Y, Z = np.broadcast_arrays(*BOX.coordinates.values())
RING = Grid(x=Axis(0, 2 * np.pi, 4))
ANGLE, H = RING.coordinates["x"], RING.axes["x"].spacing


def source(function):
    """Return a constant's values at t = 5, from one explicit step of unit length."""
    problem = PDEProblem("u_t = f", BOX, 0, (5, 6), {"f": function})
    return solve_classically(problem, num_timesteps=1, scheme="forward_euler").values(step=1)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.permutations("xyzt"), st.integers(1, 4), st.integers(0, 4))
def test_any_subset_in_any_order_is_matched_by_name(names, count, positional):
    names, weights = names[:count], {"x": 1, "y": 10, "z": 100, "t": 1000}
    parameters = [*names[:positional], *["*"] * (positional < count), *names[positional:]]
    function = eval(
        f"lambda {', '.join(parameters)}: {' + '.join(f'{weights[n]}*{n}' for n in names)}"
    )
    truth = 0 * X + sum(weights[n] * {"x": X, "y": Y, "z": Z, "t": 5}[n] for n in names)
    assert source(function) == pytest.approx(truth)
    assert PDEProblem("u_t = 0", BOX, function, (5, 6)).initial["u"] == pytest.approx(truth)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda a, b, c: a + b / c, X + Y / Z),
        (lambda t, a, b, c: t * a + b / c, 5 * X + Y / Z),
        (lambda z, a, b: a + b / z, X + Y / Z),
        (lambda t, *rest: t * rest[1], 5 * Y),
        (lambda y, scale=3: scale * y, 3 * Y),
        (lambda x, t=2: t * x, 2 * X),
        (partial(lambda x, y, t: x + y * t, y=7), X + 35),
        (np.vectorize(lambda t, y: max(t - 3.5, y)), np.maximum(1.5, Y)),
        (lambda t: math.sqrt(t) if t > 1 else 0, 5**0.5 + 0 * X),
        (lambda t: t * X * Y, 5 * X * Y),
        (lambda y, t: t * y / y.max(), 5 * Y / Y.max()),
    ],
)
def test_other_parameters_go_by_position_or_keep_their_defaults(function, truth):
    assert source(function) == pytest.approx(truth)


def test_time_is_refused_where_it_has_no_clear_meaning():
    with pytest.raises(InputError, match="takes a beside t"):
        source(lambda t, a: t * a)
    with pytest.raises(InputError, match="steady problem has no time"):
        SteadyProblem("u_xx = f", RING, constants={"f": lambda x, t: x * t})


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "rk4"},
        {"ansatz": MatrixProductAnsatz(4, 4)},
        {"ansatz": RealZGRQFT(4, 2), "shots": 10**9, "seed": 1},
    ],
)
def test_a_speed_that_varies_in_time(options):
    problem = PDEProblem("u_t = -v*u_x", RING, "sin(x)", (0, 1), {"v": lambda t: 3 * t**2})
    stepper = VariationalTimeStepper(num_timesteps=16, **{"scheme": "crank_nicolson"} | options)
    # A central difference slows the wave by sin(h)/h.
    truth = np.sin(ANGLE - np.sin(H) / H)
    assert stepper.evolve(problem).values(step=-1) == pytest.approx(truth, abs=6e-3)


def test_a_callable_is_differentiated_in_time_within_the_span():
    def k(x, t):
        assert 1 <= t <= 2
        return np.sin(x) * t**3

    problem = PDEProblem("u_t = k_t", RING, "k", (2, 1), {"k": k})
    result = solve_classically(problem, num_timesteps=2, scheme="rk4")
    assert result.values(step=-1) == pytest.approx(np.sin(ANGLE), abs=1e-7)


def test_a_wall_follows_a_callable_of_time_on_forty_qubits(tmp_path):
    grid = Grid(x=Axis(0, 1, 40, (Dirichlet("g"), Neumann(1))))
    constants = {"g": lambda t: 2 * t}
    problem = PDEProblem("u_t = u_xx + 2", grid, lambda t, x: x + 2 * t, (1, 2), constants)
    result = VariationalTimeStepper(SpectralAnsatz(40, 2, "quarter_wave_sine"), num_timesteps=2)
    result.evolve(problem).save(tmp_path / "run.npz")
    assert PDEResult.load(tmp_path / "run.npz").interpolate(x=0.25) == pytest.approx(4.25)


def plate(speed=1.0):
    grid = Grid(x=Axis(0, 1, 3, Dirichlet("g")), y=Axis(0, 1, 2, Dirichlet("g")))
    constants = {"g": lambda y, t, x: np.sin(x + y - 2**0.5 * speed * t), "c": lambda y: 1 + 0 * y}
    return PDEProblem("u_tt = c*laplace(u)", grid, {"u": "g", "u_t": "g_t"}, (0, 0.3), constants)


def test_data_in_time_is_saved_and_resumed(tmp_path):
    stepper, path = VariationalTimeStepper(num_timesteps=3, scheme="rk4"), tmp_path / "run.npz"

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepper.evolve(plate(), checkpoint=path, callback=interrupt)
    with pytest.raises(InputError, match="another run"):
        stepper.evolve(plate(speed=2), checkpoint=path)
    result = stepper.evolve(plate(), checkpoint=path)
    assert result.error("sin(x + y - sqrt(2)*t)", "u") < 0.02
    PDEResult.load(path).save(path)
    loaded = PDEResult.load(path)
    for field in ("u", "u_t"):
        assert loaded.values(field) == pytest.approx(result.values(field), abs=1e-5)
    assert loaded.to_xarray().g.dims == ("x", "y", "t")
    with pytest.raises(InputError, match="with the callable itself"):
        stepper.evolve(loaded.problem)


def test_a_callable_of_some_axes_is_solved_again_from_its_file(tmp_path):
    problem = PDEProblem("u_t = f", BOX, 0, (0, 1), {"f": lambda y: y**2})
    VariationalTimeStepper(num_timesteps=1).evolve(problem).save(tmp_path / "run.npz")
    loaded = PDEResult.load(tmp_path / "run.npz").problem
    assert solve_classically(loaded, num_timesteps=1).values(step=1) == pytest.approx(Y**2)


MASKED = np.ma.masked_greater(ANGLE, 3)


@pytest.mark.parametrize(
    "data", [MASKED, list(MASKED), np.ma.masked, lambda x: np.ma.masked_greater(x, 3)]
)
def test_a_mask_is_never_dropped(data):
    for initial, constants in ((data, {"k": 1}), (1, {"k": data})):
        with pytest.raises(InputError, match=r"masked .* array\.filled"):
            PDEProblem("u_t = k", RING, initial, (0, 1), constants)


def test_a_mask_is_refused_in_a_reference_and_a_read_in_and_taken_once_filled():
    problem = PDEProblem("u_t = k", RING, np.ma.array(ANGLE), (0, 1), {"k": MASKED.filled(0)})
    result = solve_classically(problem, num_timesteps=1)
    assert result.values(step=1) == pytest.approx(ANGLE * (1 + (ANGLE <= 3)))
    for use in (result.error, RealZGRQFT(4, 2).read_in):
        with pytest.raises(InputError, match="masked"):
            use(MASKED)
